"""The probability distribution over moves that the shared networks act by."""
