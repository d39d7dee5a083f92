"""The `Agent` base class and the built-in agents."""
