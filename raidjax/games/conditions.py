"""The equilibrium conditions, and how far a point is from meeting them.

At an equilibrium under the incentive p, each coordinate's force Fᵢ = G₀ᵢ(x) + pᵢ is zero, or pushes
it against a bound. For any positive diagonal D this says x = clip(x - D·F).
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.games.game import Game
from raidjax.numerics.box import Box
from raidjax.numerics.lanes import UNROLL, spread, total


def forces(game: Game, incentive: Float[Array, "n *lanes"], x: Float[Array, "n *lanes"]) -> tuple[Array, Array]:
    """F = G₀(x) + p and its Jacobian. A slope that is infinite at a bound, as √x's is, counts as zero."""
    value, jacobian = game.linearise(x)
    return value + incentive, jnp.where(jnp.isfinite(jacobian), jacobian, 0)


def floor(box: Box) -> Float[Array, " n"]:
    """The size below which an action is judged by absolute error, and not by relative error."""
    return jnp.minimum(box.upper - box.lower, 1)


def row_scales(jacobian: Float[Array, "n n *lanes"], sizes: Float[Array, "n *lanes"]) -> Float[Array, "n *lanes"]:
    """How much each force can change when every action moves by its entry of `sizes`."""
    if len(sizes) <= UNROLL:
        return jnp.stack([total(abs(row) * sizes) for row in jacobian])
    return (abs(jacobian) * sizes[None]).sum(1)


def residual(game: Game, incentive: Float[Array, "n *lanes"], x: Float[Array, "n *lanes"]) -> Float[Array, "*lanes"]:
    """The largest entry of |x - clip(x - D·F)|, free of units.

    D measures each force against the size of its own terms, so that rounding alone leaves a residual
    near the machine's epsilon however the game is scaled. It is NaN if the incentive is not finite.
    """
    box, lanes = game.box, x.ndim - 1
    lower, upper = box.bounds(lanes)
    least = spread(floor(box), lanes)
    force, jacobian = forces(game, incentive, x)
    # Close to a bound the slope may be huge, and must not excuse a force that is far from zero.
    typical = spread(row_scales(forces(game, 0 * box.centre, box.centre)[1], floor(box)), lanes)
    scale = abs(incentive) + row_scales(jacobian, abs(x)) + jnp.minimum(row_scales(jacobian, least), typical)
    room = jnp.where(force > 0, x - lower, upper - x) / (abs(x) + least)
    misses = jnp.minimum(room, abs(force) / (scale + jnp.finfo(x.dtype).tiny))
    return misses.max(0)
