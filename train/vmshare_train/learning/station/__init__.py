"""The station learner: PPO with one network that all stations share."""
