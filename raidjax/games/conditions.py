"""The equilibrium conditions, and how far a point is from meeting them.

At an equilibrium under the incentive p, each coordinate's force Fᵢ = G₀ᵢ(x) + pᵢ is zero, or pushes
it against a bound. For any positive diagonal D this says x = clip(x - D·F).
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.games.game import Game, linearise, linearise_entries
from raidjax.numerics.box import Box
from raidjax.numerics.lanes import Matrix, Vector, each, unpack


def forces(game: Game, incentive: Vector, x: Vector) -> tuple[Vector, Matrix]:
    """F = G₀(x) + p and its Jacobian. A slope that is infinite at a bound, as √x's is, counts as zero."""
    value, jacobian = (linearise_entries if isinstance(x, list) else linearise)(game, x)
    return each(operator.add, value, incentive), each(lambda slope: jnp.where(abs(slope) < jnp.inf, slope, 0), jacobian)


def floor(box: Box) -> Float[Array, " n"]:
    """The size below which an action is judged by absolute error, and not by relative error."""
    return jnp.minimum(box.upper - box.lower, 1)


def row_scales(jacobian: Matrix, sizes: Vector) -> Vector:
    """How much each force can change when every action moves by its entry of `sizes`."""
    if isinstance(jacobian, list):
        return [functools.reduce(operator.add, each(lambda a, b: abs(a) * b, row, sizes)) for row in jacobian]
    return (abs(jacobian) * sizes[None]).sum(1)


def largest(vector: Vector) -> Float[Array, "*lanes"]:
    """The largest entry in each lane."""
    return functools.reduce(jnp.maximum, vector) if isinstance(vector, list) else vector.max(0)


@jax.jit
def typical_scales(game: Game) -> Float[Array, " n"]:
    """`row_scales` at the centre of the box, for moves of the size of `floor`."""
    box = game.box
    return row_scales(forces(game, 0 * box.centre, box.centre)[1], floor(box))


def residual(game: Game, incentive: Float[Array, "n *lanes"], x: Float[Array, "n *lanes"]) -> Float[Array, "*lanes"]:
    """The largest entry of |x - clip(x - D·F)|, free of units.

    D measures each force against the size of its own terms, so that rounding alone leaves a residual
    near the machine's epsilon however the game is scaled. It is NaN if the incentive is not finite.
    """
    box, lanes, tiny = game.box, x.ndim - 1, jnp.finfo(x.dtype).tiny
    lower, upper, least, typical = (unpack(v, lanes) for v in (box.lower, box.upper, floor(box), typical_scales(game)))
    incentive, x = unpack(incentive), unpack(x)
    force, jacobian = forces(game, incentive, x)
    # Close to a bound the slope may be huge, and must not excuse a force that is far from zero.
    absolute = each(jnp.minimum, row_scales(jacobian, least), typical)
    scale = each(lambda p, a, b: abs(p) + a + b + tiny, incentive, row_scales(jacobian, each(abs, x)), absolute)

    def miss(force: Any, scale: Any, x: Any, lower: Any, upper: Any, least: Any) -> Array:
        return jnp.minimum(jnp.where(force > 0, x - lower, upper - x) / (abs(x) + least), abs(force) / scale)

    return largest(each(miss, force, scale, x, lower, upper, least))
