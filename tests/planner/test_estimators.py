"""Least squares along the free directions, against NumPy's on the same equations."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import raidjax as rx
from raidjax.extend import BlockLeastSquares, Monomials, Observation
from raidjax.studies.preparation import prepare
from tests.support import assert_unit_squares

GAME = rx.Game.from_pseudo_gradient(["x1", "x2", "x3"], 0, 1, constraints=["x1 + x2 <= 1"])


@pytest.fixture(scope="module")
def task():
    return prepare(rx.Experiment(GAME, {"target": 0.3})).task


def rounds(seed, count=60):
    """Responses of which some are on a bound or on the constraint, and any prices."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-0.2, 1.2, (count, 3)).clip(0, 1)
    x[:, :2] /= np.maximum(x[:, :2].sum(1, keepdims=True), 1)
    return x, rng.normal(size=x.shape)


def equations(x, prices):
    """Rows in the twelve unknowns, along a basis of the directions that each response leaves free."""
    rows, forces = [], []
    for point, price in zip(x, prices, strict=True):
        normals = [*np.eye(3)[(point == 0) | (point == 1)], *[[1, 1, 0]] * int(point[:2].sum() > 1 - 1e-12), [0, 0, 0]]
        free = null_space(np.array(normals, float)).T
        rows.append(free @ np.kron(np.eye(3), [1, *point]))
        forces.append(free @ price)
    return np.vstack(rows), np.concatenate(forces)


@jax.jit
def learn(estimator, task, x, prices):
    def tell(state, row):
        seen = Observation(row[0][None], row[1][None], np.ones(1, bool), np.ones(1, bool)).with_directions(task, False)
        return estimator.update(state, estimator.sample(seen)), None

    return jax.lax.scan(tell, estimator.init(), (x, prices))[0]


@pytest.mark.parametrize("seed", range(5))
def test_it_is_ridge_regression_about_its_initial_estimate(task, seed, x64):
    initial, (x, prices) = np.random.default_rng(seed).normal(size=(3, 4)), rounds(seed)
    estimator, (rows, forces) = BlockLeastSquares(Monomials(task.box, 1), initial, 0.5), equations(x, prices)
    expected = np.linalg.solve(rows.T @ rows + 2 * np.eye(12), 2 * initial.ravel() - rows.T @ forces)
    assert_allclose(estimator.estimate(learn(estimator, task, x, prices)).ravel(), expected, atol=1e-8)


def test_its_draws_have_the_posteriors_covariance(task, x64):
    estimator, (x, prices) = BlockLeastSquares(Monomials(task.box, 1), np.zeros((3, 4)), 1e12), rounds(0)
    state, rows = learn(estimator, task, x, prices), equations(x, prices)[0]

    def shift(key):
        return estimator.estimate(estimator.draw(state, key)) - estimator.estimate(state)

    shifts = jax.jit(jax.vmap(shift))(jax.random.split(jax.random.key(0), 2000)).reshape(2000, 12)
    whitened = np.asarray(shifts) @ np.linalg.cholesky(rows.T @ rows) / np.sqrt(estimator.noise_variance(state)[0])
    for direction in np.asarray(whitened).T:
        assert_unit_squares(direction)
