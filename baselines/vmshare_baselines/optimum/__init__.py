"""The most that can be earned: by one placement, and over an episode in hindsight."""
