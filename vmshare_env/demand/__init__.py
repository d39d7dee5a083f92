"""The ways to fill an episode's table of users."""
