"""The type matrix Θ* of a game, against which estimates are scored."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.games.game import Game
from raidjax.numerics.loops import over_columns
from raidjax.problem.context import under
from raidjax.problem.features import Features, Monomials


def type_matrix(game: Game, features: Features) -> Float[Array, "n D"]:
    """Θ* with G₀(x) = Θ*Φ(x) on the box. All NaN if there is none.

    A game is fitted at fixed points, and the fit must be exact but for rounding. Traceable, and differentiable.
    """
    count = features.count
    if game.theta is not None and isinstance(features, Monomials):
        theta = jnp.asarray(game.theta)
        padded = jnp.pad(theta, ((0, 0), (0, max(0, count - theta.shape[1]))))
        return padded[:, :count] + jnp.where((padded[:, count:] == 0).all(), 0, jnp.nan)
    unit, dtype = features.nodes(), game.box.lower.dtype
    points = over_columns(game.box.from_unit)(jnp.asarray(unit, dtype))
    contexts = game.context and game.context.samples(points.shape[1]).T
    values = over_columns(lambda x, context: under(game, context).pseudo_gradient(x))(points, contexts)
    theta, fitted = features.regress(unit, values)
    # Far from zero, the points themselves are rounded by a fair share of the box.
    box, eps = game.box, float(jnp.finfo(dtype).eps)
    moved = 4 * eps * (abs(box.centre) / box.side).mean() * min(game.n, 1000) * jnp.ptp(values, axis=1)
    exact = (abs(fitted - values).max(1) <= eps ** (2 / 3) * abs(values).max(1) + moved).all()
    return theta + jnp.where(exact, 0, jnp.nan)
