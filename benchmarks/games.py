"""Random games."""

import math

import numpy as np

import raidjax as rx


def random_monotone(seed):
    """The `cubic` preset with another game and target: two to four agents, quadratic forces and a skew part."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 5))
    while True:
        theta, coupling = 0.3 * rng.normal(size=(n, math.comb(n + 2, 2))), rng.normal(size=(n, n))
        theta[:, 0] = 2 * rng.normal(size=n)
        theta[:, 1 : n + 1] = np.diag(rng.uniform(3, 8, n)) + 1.3 * coupling - coupling.T
        if rx.check_monotonicity(game := rx.Game.from_theta(theta, -1, 1)).holds:
            return rx.load("cubic", {"game": game, "goal.target": rng.uniform(-0.6, 0.6, n)})
