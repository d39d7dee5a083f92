"""Episodes played one at a time, to watch or to record."""
