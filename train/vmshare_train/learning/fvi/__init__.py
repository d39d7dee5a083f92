"""The worth network: it judges what each VM near a holding is worth from now on, and is fitted before PPO."""
