"""The type matrix Θ* of a game, against which estimates are scored."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from raidjax.games.game import Game
from raidjax.numerics.features import Legendre, exponents
from raidjax.numerics.loops import over_columns
from raidjax.numerics.sampling import cube_points


def type_matrix(game: Game, degree: int) -> Float[Array, "n D"]:
    """Θ* with G₀(x) = Θ*Φ(x) on the box, in the monomials up to `degree`. All NaN if there is none.

    A game given by costs is fitted at fixed points, and the fit must be exact but for rounding.
    Traceable, and differentiable in the game.
    """
    n, count = game.n, math.comb(game.n + degree, degree)
    if game.theta is not None:
        theta = jnp.asarray(game.theta)
        padded = jnp.pad(theta, ((0, 0), (0, max(0, count - theta.shape[1]))))
        return padded[:, :count] + jnp.where((padded[:, count:] == 0).all(), 0, jnp.nan)
    # Chebyshev spacing keeps the fit well conditioned. Half a step inwards avoids singular faces.
    unit = (1 - 0.999 * np.cos(np.pi * cube_points(n, 4 * count + 256))) / 2
    design = _legendre_design(unit, degree)
    dtype = game.box.lower.dtype
    values = over_columns(game.pseudo_gradient)(game.box.from_unit(jnp.asarray(unit, dtype)))
    coefficients = values @ jnp.asarray(np.linalg.pinv(design), dtype)
    misfit = abs(coefficients @ jnp.asarray(design, dtype) - values).max(1)
    exact = (misfit <= float(jnp.finfo(dtype).eps) ** (2 / 3) * abs(values).max(1)).all()
    return Legendre(game.box, degree).to_monomials(coefficients) + jnp.where(exact, 0, jnp.nan)


def _legendre_design(unit: np.ndarray, degree: int) -> np.ndarray:
    """The Legendre features at points of the unit cube. They are the same for every box."""
    single = np.polynomial.legendre.legvander(2 * unit - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)
    return np.array([math.prod(single[i, :, k] for i, k in enumerate(row)) for row in exponents(len(unit), degree)])
