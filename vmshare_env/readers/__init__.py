"""Readers of users' files: bids, traffic and positions, over one table reader."""
