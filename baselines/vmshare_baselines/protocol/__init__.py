"""Which episodes are played for which purpose, and the one loop that plays them."""
