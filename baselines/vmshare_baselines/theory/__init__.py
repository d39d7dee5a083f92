"""The paper's Markov chain, its target law, and what errors do to it."""
