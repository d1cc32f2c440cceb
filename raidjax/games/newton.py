"""Projected semismooth Newton: the solver's fast path."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from raidjax.games.conditions import floor, forces
from raidjax.games.game import Game
from raidjax.numerics import linalg
from raidjax.numerics.lanes import Vector, each, spread, unpack


def step(game: Game, incentive: Vector, x: Vector, lower: Vector, upper: Vector) -> Vector:
    """One Newton step on x = clip(x - D·F(x)), where D undoes the Jacobian's diagonal.

    A coordinate that its own force would carry past a bound is put on that bound, and the others
    solve their linearised conditions given that. The result is in the box.
    """
    force, jacobian = forces(game, incentive, x)
    slope = each(abs, linalg.diagonal(jacobian))
    bound = each(lambda force, lower, upper: jnp.where(force > 0, lower, upper), force, lower, upper)
    pinned = each(lambda force, slope, x, bound: abs(force) > slope * abs(x - bound), force, slope, x, bound)
    rhs = each(lambda pinned, x, bound, force: jnp.where(pinned, x - bound, force), pinned, x, bound, force)
    change = linalg.solve(linalg.with_unit_rows(jacobian, pinned), rhs)
    # Fused with the projection and the stacking that follow, the elimination takes twice as long.
    return each(_project, x, each(lax.optimization_barrier, change), pinned, bound, lower, upper)


def _project(x: Array, change: Array, pinned: Array, bound: Array, lower: Array, upper: Array) -> Array:
    # A singular system leaves the point where it is: the game is never asked about a NaN.
    moved = jnp.where(abs(change) < jnp.inf, x - change, x)
    return jnp.where(pinned, bound, jnp.where(moved < lower, lower, jnp.where(moved > upper, upper, moved)))


def iterate(
    game: Game, incentive: Float[Array, "n *lanes"], x: Float[Array, "n *lanes"], precision: ArrayLike, limit: int
) -> tuple[Float[Array, "n *lanes"], Int[Array, ""]]:
    """Step until no lane moves by more than `precision`, or `limit` times. Returns the steps taken too.

    Convergence is quadratic, so a last move of √ε leaves an error of about ε.
    """
    box, lanes = game.box, x.ndim - 1
    lower, upper, least = unpack(box.lower, lanes), unpack(box.upper, lanes), spread(floor(box), lanes)

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, steps, _ = carry
        moved = jnp.asarray(step(game, unpack(incentive), unpack(x), lower, upper))
        return moved, steps + 1, (abs(moved - x) > precision * (abs(x) + least)).any()

    x, steps, _ = lax.while_loop(lambda c: c[2] & (c[1] < limit), advance, (x, jnp.int32(0), jnp.bool_(True)))
    return x, steps
