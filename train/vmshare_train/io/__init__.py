"""Files, locks, signals and the terminal."""
