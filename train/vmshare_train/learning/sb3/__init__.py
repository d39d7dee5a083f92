"""Stable-Baselines3's own MLP policies, as built-in learners."""
