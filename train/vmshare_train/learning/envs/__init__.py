"""The Stable-Baselines3 vector environments that learners train on."""
