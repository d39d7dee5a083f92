"""Estimates of what a VM is worth at each station, now and over the coming auctions."""
