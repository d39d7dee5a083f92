"""Readers of users' files: bids, positions, traffic and sessions, over one table reader."""
