"""The `Agent` base class, the built-in agents, and their tuning."""
