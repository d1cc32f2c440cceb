"""The monotonicity of a large population, from products with its Jacobian alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.games.game import Game
from raidjax.numerics import blocks
from raidjax.numerics.compilation import computed, kernel
from raidjax.numerics.precision import cast, float64
from raidjax.numerics.sampling import cube_points

_TOLERANCE = 1e-3
"""The error that is allowed in an eigenvalue, as a share of the largest slope."""


def _product(game: Game, x: Array, vector: Array, transposed: bool) -> Array:
    """Jv, or Jᵀv."""
    jacobian, shape = game.jacobian(x), game.box.rows.shape

    def times(vector: Array) -> Array:
        return jacobian(vector.reshape(shape)).ravel()

    return jax.linear_transpose(times, x)(vector)[0] if transposed else times(vector)


def _couplings(game: Game, x: Array) -> Array:
    """How much each coordinate feels itself, the total and its neighbours, so far as the game has those."""
    jacobian, ones = game.jacobian(x), jnp.ones(game.box.rows.shape)
    felt = [jacobian.diagonal, *([] if jacobian.total is None else [blocks.diagonal(jacobian.total)])]
    if jacobian.rest is not None:
        felt.append(jacobian.rest(ones) / game.box.scope.population.network(ones))  # type: ignore[misc, union-attr]
    return abs(jnp.stack(felt)).reshape(len(felt), -1)


def _extremes(game: Game, x: Array, weights: np.ndarray) -> tuple[float, float]:
    """The least eigenvalue of Sym(RJ) at a point, and the norm of J."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    start, product = np.random.default_rng(0).normal(size=game.n), kernel(_product)

    def times(vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        return np.asarray(product(game, x, vector, transposed=transposed))

    def largest(operator: Callable[[np.ndarray], np.ndarray]) -> float:
        matrix = LinearOperator((game.n, game.n), operator, dtype=float)
        return float(eigsh(matrix, 1, which="LA", v0=start, tol=_TOLERANCE, return_eigenvectors=False)[0])

    if not times(start).any():  # which ARPACK takes for an error
        return 0.0, 0.0
    norm = largest(lambda vector: times(times(vector), True)) ** 0.5
    # ARPACK's tolerance is relative to the eigenvalue that it seeks, so that one is first moved away from zero.
    shifted = largest(lambda v: 2 * norm * v - (weights * times(v) + times(weights * v, True)) / 2)
    return 2 * norm - shifted, norm


class Curvature(NamedTuple):
    """Its fields are those of a `Monotonicity`."""

    m: float
    weights: np.ndarray
    point: np.ndarray
    largest_slope: float


def least_curvature(game: Game, samples: int) -> Curvature:
    """The least over so many points, under the first weights that make it positive, or else under none."""
    with float64():
        box, game = game.host_box(), cast(game, float)
        points = [box.from_unit(unit) for unit in cube_points(game.n, samples).T]

        def under(weights: np.ndarray) -> Curvature:
            least, slopes = np.transpose([_extremes(game, x, weights) for x in points])
            m = 2 * least.min() * (abs(least.min()) > 1e-12 * slopes.max())
            return Curvature(float(m), weights, np.asarray(points[least.argmin()]), float(slopes.max()))

        plain = under(np.ones(game.n))
        # Dividing each row by how much it feels the others makes the coupling symmetric.
        for sizes in [] if plain.m > 0 else computed(_couplings, game, plain.point)[::-1]:
            usable = sizes > 0
            sizes = np.where(usable, sizes, np.median(sizes[usable]) if usable.any() else 1)
            if (weighted := under(sizes.min() / sizes)).m > 0:
                return weighted
    return plain
