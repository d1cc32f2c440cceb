"""The projection on a polyhedron, against its conditions of optimality."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from raidjax.numerics.polyhedra import project
from tests.support import differences


def polyhedra(count, m, k):
    """Each has an equation, a repeated row, a row of zeros, an infinite bound, and many rows through one point."""
    rng = np.random.default_rng(m)
    rows = rng.normal(size=(count, k, m)) * 10 ** rng.uniform(-4, 4, (count, k, 1))
    rows[:, 1], rows[:, 3], rows[:, 4] = -rows[:, 0], 2 * rows[:, 2], 0
    slack = rng.random((count, k)) * rng.integers(0, 2, (count, k)) * (np.arange(k) > 1)
    bounds = (rows * rng.normal(size=(count, 1, m))).sum(2) + slack * abs(rows).max(2)
    bounds[:, 5] = np.inf
    return 5 * rng.normal(size=(count, m)), rows, bounds


@pytest.mark.parametrize(("m", "k"), [(2, 9), (12, 40)])
def test_the_point_is_feasible_and_its_multipliers_prove_it_the_nearest(x64, m, k):
    points, rows, bounds = polyhedra(500, m, k)
    found, multipliers = map(np.asarray, jax.jit(jax.vmap(project))(points, rows, bounds))
    sizes = abs(rows).max(2) + 1e-300
    excess = np.where(np.isfinite(bounds), (rows * found[:, None]).sum(2) - bounds, -sizes) / sizes
    assert excess.max() < 1e-10
    assert multipliers.min() >= 0
    assert abs(excess[multipliers > 0]).max() < 1e-10
    assert_allclose(points - found, (rows * multipliers[..., None]).sum(1), atol=1e-8)


def test_it_has_derivatives_in_the_point_the_rows_and_the_bounds(x64):
    @jax.jit
    def nearest(numbers):
        return project(numbers[:3], numbers[3:12].reshape(3, 3), numbers[12:]).point

    numbers = np.array([3, 2, 1, 1, 1, 1, 1, -1, 0.5, 0, 0, 1, 1, 0, 9.0])
    assert_allclose(jax.jacrev(nearest)(numbers), differences(nearest, numbers), atol=1e-8)
