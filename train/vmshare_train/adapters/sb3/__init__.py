"""What Stable-Baselines3's models need to be loaded and played. These modules need torch."""
