"""Equilibria and optima under constraints. They know no game, so a planner may use them on its own model."""
