"""Load users' agents, and play them as they were trained."""
