"""An upper bound on the score of agents that cannot see the future. Only `fitting` needs torch."""
