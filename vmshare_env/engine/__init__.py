"""Markets in play, and episodes apart from any play."""
