"""The default learner: a value function of each station's VMs, trained by fitted value iteration."""
