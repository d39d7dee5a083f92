"""Load any agent, and play it as it was trained: scored, live, watched or recorded. The `sb3_` modules need torch."""
