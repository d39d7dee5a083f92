"""Distributions of bids."""
