"""The simulator: markets in play, their episodes, and the sales that they made."""
