"""The compiled auctions: books of bids, revenue curves and sales."""
