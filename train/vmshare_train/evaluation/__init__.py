"""Evaluate agents on shared test episodes, and compute the statistics of their results."""
