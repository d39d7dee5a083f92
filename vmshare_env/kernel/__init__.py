"""The compiled core. Nothing here checks its input: callers validate first."""
