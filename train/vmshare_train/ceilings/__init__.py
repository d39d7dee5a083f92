"""The most that an agent can expect without knowing the future. Only `network` and `fitting` need torch."""
