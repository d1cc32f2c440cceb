"""Projected semismooth Newton: the solver's fast path."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from raidjax.games.conditions import floor, forces
from raidjax.games.game import Game
from raidjax.numerics import linalg
from raidjax.numerics.lanes import spread


def step(game: Game, incentive: Float[Array, "n *lanes"], x: Float[Array, "n *lanes"]) -> Float[Array, "n *lanes"]:
    """One Newton step on x = clip(x - D·F(x)), where D undoes the Jacobian's diagonal.

    A coordinate that its own force would carry past a bound is put on that bound, and the others
    solve their linearised conditions given that. The result is in the box.
    """
    lower, upper = game.box.bounds(x.ndim - 1)
    force, jacobian = forces(game, incentive, x)
    slope = abs(linalg.diagonal(jacobian))
    at_lower, at_upper = force > slope * (x - lower), force < slope * (x - upper)
    pinned, bound = at_lower | at_upper, jnp.where(at_lower, lower, upper)
    matrix = jnp.where(pinned[:, None], linalg.identity_like(jacobian), jacobian)
    moved = x - linalg.solve(matrix, jnp.where(pinned, x - bound, force))
    # A singular system leaves the point where it is: the game is never asked about a NaN.
    moved = jnp.where(jnp.isfinite(moved), moved, x)
    return jnp.where(pinned, bound, jnp.where(moved < lower, lower, jnp.where(moved > upper, upper, moved)))


def iterate(
    game: Game, incentive: Float[Array, "n *lanes"], x: Float[Array, "n *lanes"], precision: ArrayLike, limit: ArrayLike
) -> tuple[Float[Array, "n *lanes"], Int[Array, ""]]:
    """Step until no lane moves by more than `precision`, or `limit` times. Returns the steps taken too.

    Convergence is quadratic, so a last move of √ε leaves an error of about ε.
    """
    least = spread(floor(game.box), x.ndim - 1)

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, steps, _ = carry
        moved = step(game, incentive, x)
        return moved, steps + 1, (abs(moved - x) > precision * (abs(x) + least)).any()

    x, steps, _ = lax.while_loop(lambda c: c[2] & (c[1] < limit), advance, (x, jnp.int32(0), jnp.bool_(True)))
    return x, steps
