"""Experiments, and running them as Monte Carlo studies."""
