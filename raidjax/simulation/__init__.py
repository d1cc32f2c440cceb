"""Experiments, the simulated agents, and the two engines that run a policy against them."""
