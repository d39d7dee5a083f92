"""Random numbers, and the users and start placements that are drawn from them."""
