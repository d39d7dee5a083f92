"""What a bidder gains by lying: the bidders, their lies, the replays and the regret."""
