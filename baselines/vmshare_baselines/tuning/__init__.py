"""The search for an agent's best settings, on tuning episodes."""
