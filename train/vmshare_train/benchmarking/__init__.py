"""Run a benchmark as jobs, one for each scenario, agent and training seed, so that it can be resumed."""
