"""The reader of sessions, fixes and trips, and its stages."""
