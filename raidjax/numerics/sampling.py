"""Fixed sample points of the unit cube."""

import itertools

import numpy as np


def cube_points(n: int, count: int) -> np.ndarray:
    """`count` points of the closed cube, as columns. Up to half are corners, where extremes often lie."""
    rng = np.random.default_rng(0)
    if 2**n <= count // 2:
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=n))).T
    else:
        corners = rng.integers(0, 2, (n, count // 2)).astype(float)
        corners[:, :2] = np.arange(2)[: count // 2]
    return np.hstack([corners, rng.random((n, count - corners.shape[1]))])
