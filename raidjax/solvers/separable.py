"""What each agent can work out alone, where none of its coordinates feels another."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from raidjax.problem.feasible import Box

_MOST_SWEEPS, _MOST_STEPS = 200, 60
_SLOWEST = 0.75
"""Sweeps are left for Newton's method once a move is more than this share of the one before."""


class _Sweeps(NamedTuple):
    """They go in pairs."""

    x: Float[Array, " n"]
    earlier: Float[Array, " n"]
    move: Float[Array, ""]
    """The mean square of the last one's, as a share of the box."""
    earlier_move: Float[Array, ""]
    sweeps: Array


def relax(force: Callable[[Array], Array], slopes: Array, box: Box, start: Array, lengths: Array) -> Float[Array, " n"]:
    """Projected Jacobi sweeps, in which every coordinate answers the others, for as long as those converge quickly.

    On a sparse network a sweep costs a tenth of a Newton step. They may not help at all, so the caller must go on.
    """
    rates, weights = jnp.where(slopes > 0, 1 / slopes, 0), abs(slopes) / (abs(slopes) @ lengths**2)

    def sweep(x: Array) -> Array:
        return lax.optimization_barrier(box.project(x - rates * force(x)))

    def advance(last: _Sweeps) -> _Sweeps:
        moved = sweep(between := sweep(last.x))
        return _Sweeps(moved, last.x, (weights * (moved - between) ** 2).sum(), last.move, last.sweeps + 2)

    def going(last: _Sweeps) -> Array:
        quick = (last.move < _SLOWEST**4 * last.earlier_move) & (last.move > rounding**2)
        return (last.sweeps == 0) | (quick & (last.sweeps < _MOST_SWEEPS))

    unknown, rounding = jnp.full((), jnp.inf, start.dtype), 4 * float(jnp.finfo(start.dtype).eps)
    end = lax.while_loop(going, advance, _Sweeps(start, start, unknown, unknown, jnp.int32(0)))
    return jnp.where(end.move < end.earlier_move, end.x, end.earlier)


class _Bracket(NamedTuple):
    multipliers: Float[Array, " agents"]
    low: Float[Array, " agents"]
    high: Float[Array, " agents"]
    open: Bool[Array, " agents"]
    steps: Array


def own_multipliers(
    box: Box, wanted: Float[Array, "agents m"], yields: Float[Array, "agents m"], start: Float[Array, " agents"]
) -> Float[Array, " agents"]:
    """Those of each agent's one row, if its actions are clip(wanted - yields·multiplier) and it is to meet that.

    The row's excess falls in straight pieces as the multiplier grows, so Newton's method within a bracket is exact.
    """
    rows, eps = box.rows, float(jnp.finfo(start.dtype).eps)
    row, bound, equal = rows.own[:, 0], rows.own_bound[:, 0], rows.split(rows.equal)[0][:, 0]
    lower, upper, zero = box.lower.reshape(rows.shape), box.upper.reshape(rows.shape), jnp.zeros((), start.dtype)
    whole_slope = (row * yields).sum(1)

    def advance(last: _Bracket) -> _Bracket:
        now, low, high = last[:3]
        x = wanted - yields * now[:, None]
        terms, slopes = row * jnp.clip(x, lower, upper), jnp.where((x > lower) & (x < upper), row * yields, 0)
        excess, slope = terms.sum(1) - bound, slopes.sum(1)
        low, high = jnp.where(excess > 0, now, low), jnp.where(excess > 0, high, now)
        # With every action on a bound the excess is flat, and the steps grow until one leaves.
        step = excess / jnp.where(slope > 0, slope, whole_slope / 2 ** last.steps.astype(start.dtype))
        new = jnp.where((now + step > low) & (now + step < high), now + step, (low + high) / 2)
        new = jnp.where(equal | (now + step > 0) | (low >= 0), new, zero)
        met = (abs(excess) <= eps**0.5 * (abs(bound) + slope * abs(now))) | (~equal & (now == 0) & (excess <= 0))
        unmet = last.open & ~met & jnp.isfinite(new)
        return _Bracket(jnp.where(unmet, new, now), low, high, unmet, last.steps + 1)

    def going(last: _Bracket) -> Array:
        return last.open.any() & (last.steps < _MOST_STEPS)

    far = jnp.full_like(start, jnp.inf)
    return lax.while_loop(going, advance, _Bracket(start, -far, far, whole_slope > 0, jnp.int32(0))).multipliers
