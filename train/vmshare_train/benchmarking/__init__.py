"""Scenarios × agents × training seeds, as jobs that survive a kill."""
