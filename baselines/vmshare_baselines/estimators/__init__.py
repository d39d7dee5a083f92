"""Estimates of a VM's marginal revenue at each station, now and over the coming auctions."""
