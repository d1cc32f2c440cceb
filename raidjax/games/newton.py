"""Projected semismooth Newton: the solver's fast path."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from raidjax.fusion import unrolled
from raidjax.games.conditions import Solvable, forces
from raidjax.numerics import linalg
from raidjax.numerics.loops import rare_cond
from raidjax.numerics.precision import cast

SINGLE_ROUNDING = 2.0**-22


def step(game: Solvable, incentive: Float[Array, " n"], x: Float[Array, " n"]) -> Float[Array, " n"]:
    """One Newton step on x = clip(x - D·F(x)), where D undoes the Jacobian's diagonal.

    A coordinate that its own force would carry past a bound is put on that bound, and the others
    solve their linearised conditions given that. The result is in the box.
    """
    box, (force, jacobian) = game.box, forces(game, incentive, x)
    bound = jnp.where(force > 0, box.lower, box.upper)
    pinned = abs(force) > abs(linalg.diagonal(jacobian) * (x - bound))
    matrix = jnp.where(pinned[:, None], jnp.eye(len(x), dtype=x.dtype), jacobian)
    change = linalg.solve(matrix, jnp.where(pinned, x - bound, force))
    # A singular system leaves the point where it is: the game is never asked about a NaN.
    return jnp.where(pinned, bound, box.project(x - jnp.where(jnp.isfinite(change), change, 0)))


class _Iteration(NamedTuple):
    x: Float[Array, " n"]
    steps: Int[Array, ""]
    moving: Array


def iterate(
    game: Solvable,
    incentive: Float[Array, " n"],
    x: Float[Array, " n"],
    precision: ArrayLike,
    limit: int,
    usual: int = 0,
) -> tuple[Float[Array, " n"], Int[Array, ""]]:
    """Step until x moves by no more than `precision`, or `limit` times. Returns the steps taken too.

    Convergence is quadratic, so a last move of √ε leaves an error of about ε. The `usual` steps are unrolled, with no
    test between them, and only the problems that need more go on.
    """

    zero = game.box.origin
    least = precision * game.box.floor + 2 * jnp.finfo(x.dtype).eps * abs(zero)

    def advance(last: _Iteration) -> _Iteration:
        moved = unrolled(lambda: step(game, incentive, last.x))
        moving = (abs(moved - last.x) > precision * abs(last.x - zero) + least).any()
        return _Iteration(moved, last.steps + last.moving.astype(last.steps.dtype), moving)

    def unsettled(last: _Iteration) -> Array:
        return last.moving & (last.steps < limit)

    first = _Iteration(x, jnp.int32(0), jnp.bool_(True))
    if usual:
        early = lax.fori_loop(0, min(usual, limit), lambda _, last: advance(last), first, unroll=True)
        end = rare_cond(
            unsettled(early), lambda: lax.fori_loop(usual, limit, lambda _, last: advance(last), early), early
        )
    else:
        end = lax.while_loop(unsettled, advance, first)
    return end.x, end.steps


def approach(game: Solvable, incentive: Float[Array, " n"], x: Float[Array, " n"], limit: int) -> Float[Array, " n"]:
    """A point of the box from `iterate` in float32, or x itself if that finds none."""
    near = iterate(*cast((game, incentive, x), jnp.float32), SINGLE_ROUNDING**0.5, limit)[0].astype(x.dtype)
    return game.box.project(jnp.where(jnp.isfinite(near), near, x))
