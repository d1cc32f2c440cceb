"""The monotonicity of a large population, from products with its Jacobian alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from raidjax.games.game import Game
from raidjax.numerics import blocks
from raidjax.numerics.precision import float64, kernel
from raidjax.numerics.sampling import cube_points

_STEPS = 48


def _extremes(operator: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """The least and the greatest eigenvalue of a symmetric operator, by Lanczos's method. Both lie within the truth."""

    def step(carry: tuple[Array, Array, Array], _: None) -> tuple[Any, Any]:
        earlier, vector, beta = carry
        image = operator(vector) - beta * earlier
        image -= (alpha := vector @ image) * vector
        norm = jnp.linalg.norm(image)
        norm = jnp.where(norm > 1e-10 * abs(alpha), norm, 0)  # once it has found them all, it repeats itself
        return (vector, jnp.where(norm > 0, image / norm, start), norm), (alpha, norm)

    start = start / jnp.linalg.norm(start)
    _, (alphas, betas) = lax.scan(step, (0 * start, start, jnp.zeros(())), length=_STEPS)
    values = jnp.linalg.eigvalsh(jnp.diag(alphas) + jnp.diag(betas[:-1], 1) + jnp.diag(betas[:-1], -1))
    return values[0], values[-1]


def _at(game: Game, unit: Array, weights: Array, start: Array) -> tuple[Array, Array, Array, Array]:
    """A point, the least eigenvalue of Sym(RJ) and the norm of J there, and some weights R that may do better."""
    x = game.box.from_unit(unit)
    jacobian, shape = game.jacobian(x), game.box.rows.shape

    def forward(vector: Array) -> Array:
        return jacobian(vector.reshape(shape)).ravel()

    def backward(vector: Array) -> Array:
        return jax.linear_transpose(forward, x)(vector)[0]

    least = _extremes(lambda vector: (weights * forward(vector) + backward(weights * vector)) / 2, start)[0]
    largest = _extremes(lambda vector: backward(forward(vector)), start)[1] ** 0.5
    # Dividing each row by how much it feels the others makes the coupling symmetric.
    ones = jnp.ones(shape)
    felt = [jacobian.diagonal, *([] if jacobian.total is None else [blocks.diagonal(jacobian.total)])]
    if jacobian.rest is not None:
        felt.append(jacobian.rest(ones) / game.box.scope.crowd.network(ones))  # type: ignore[misc, union-attr]
    return x, least, largest, abs(jnp.stack(felt)).reshape(len(felt), -1)


def least_curvature(game: Game, samples: int) -> tuple[float, np.ndarray, np.ndarray, float]:
    """The m, the weights, the point and the largest slope of a `Monotonicity`, over so many points."""
    points, start = cube_points(game.n, samples).T, np.random.default_rng(0).normal(size=game.n)

    def under(weights: np.ndarray) -> tuple[tuple[float, np.ndarray, np.ndarray, float], np.ndarray]:
        with float64():
            found = [jax.device_get(kernel(_at)(game, unit, weights, start)) for unit in points]
        x, least, _, felt = min(found, key=lambda each: np.nan_to_num(each[1], nan=np.inf))
        slope = float(np.nanmax([each[2] for each in found]))
        return (2 * float(least) * (abs(least) > 1e-12 * slope), weights, x, slope), felt

    plain, felt = under(np.ones(game.n))
    for sizes in [] if plain[0] > 0 else felt[::-1]:
        usable = sizes > 0
        sizes = np.where(usable, sizes, np.median(sizes[usable]) if usable.any() else 1)
        if (weighted := under(sizes.min() / sizes)[0])[0] > 0:
            return weighted
    return plain
