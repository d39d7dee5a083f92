"""From the stations' scores to a move."""
