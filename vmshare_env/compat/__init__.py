"""The names under which released pickles, such as Stable-Baselines3 zips, look for our classes and functions."""
