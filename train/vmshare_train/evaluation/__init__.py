"""The exam, those who sit it, and the statistics of its results."""
