"""The rules of a market: its settings, its network, and what an agent sees and does."""
