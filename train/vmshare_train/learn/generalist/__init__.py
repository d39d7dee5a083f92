"""The generalist: one value network for any market. It trains with torch, and plays in NumPy."""
