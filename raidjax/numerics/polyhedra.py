"""The nearest point of a small polyhedron, by the dual active set method of Goldfarb and Idnani (1983).

It is exact, takes no step at all if the point is inside, and is plain enough for a fused kernel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from raidjax.numerics.blocks import apply
from raidjax.numerics.loops import select_tree


class Projection(NamedTuple):
    """The nearest point, which is the given one less `rows.T @ multipliers`."""

    point: Float[Array, " m"]
    multipliers: Float[Array, " rows"]


class _ActiveSet(NamedTuple):
    """The nearest point that meets some of the rows. Each of those has a slot."""

    point: Float[Array, " m"]
    active: Int[Array, " slots"]
    """The row in each slot, or -1."""
    multipliers: Float[Array, " slots"]
    duals: Float[Array, "slots m"]
    """The dual basis of the active rows: each has a product of one with its own row, and of zero with the others."""
    entering: Int[Array, ""]
    """The broken row that is to be met next, or -1 if there is none."""
    pending: Float[Array, ""]
    """Its multiplier so far."""
    steps: Int[Array, ""]


def project(point: Float[Array, " m"], rows: Float[Array, "rows m"], bounds: Float[Array, " rows"]) -> Projection:
    """The nearest point with `rows @ x <= bounds`, and its derivatives. Write an equation as two rows.

    If there is none, the result breaks a row.
    """
    squares = (rows**2).sum(1)
    lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    finite = jnp.isfinite(bounds)
    rows, bounds = jnp.where(finite[:, None], rows, 0) / lengths[:, None], jnp.where(finite, bounds, 0) / lengths
    found = _search(*lax.stop_gradient((point, rows, bounds)))
    chosen = (found.active[:, None] == jnp.arange(len(rows), dtype=jnp.int32)[None]).astype(point.dtype)
    multipliers = apply(chosen.T, found.multipliers)
    # One step of Newton's method removes the rounding that has built up, and has the right derivative.
    rough = point - apply(rows.T, multipliers)
    return Projection(rough - apply(found.duals.T, apply(chosen, apply(rows, rough) - bounds)), multipliers / lengths)


def _search(point: Array, rows: Array, bounds: Array) -> _ActiveSet:
    """Each row has a length of one, or of zero."""
    slots, eps = min(rows.shape), float(jnp.finfo(point.dtype).eps)

    def most_broken(x: Array) -> Array:
        excess = apply(rows, x) - bounds - 8 * eps * (apply(abs(rows), abs(x) + abs(point)) + abs(bounds))
        return jnp.where(excess.max() > 0, excess.argmax(), -1).astype(jnp.int32)

    def advance(last: _ActiveSet) -> _ActiveSet:
        """Move towards the entering row, until it is met or an active one loses its multiplier."""
        normal, used = rows[last.entering], last.active >= 0
        held = jnp.where(used[:, None], rows[jnp.maximum(last.active, 0)], 0)
        shares, direction = jnp.zeros_like(last.multipliers), normal
        for _ in range(2):  # the second pass removes the first one's rounding
            more = apply(last.duals, direction)
            shares, direction = shares + more, direction - apply(held.T, more)
        square = direction @ direction
        independent = (square > eps**0.9) & ~used.all()
        to_meet = jnp.where(independent, (normal @ last.point - bounds[last.entering]) / square, jnp.inf)
        to_release = jnp.where(shares > eps**0.75, last.multipliers / shares, jnp.inf)
        length = jnp.minimum(to_meet, to_release.min())
        moved = last._replace(
            point=last.point - jnp.where(independent, length, 0) * direction,
            multipliers=jnp.maximum(last.multipliers - length * shares, 0),
            pending=last.pending + length,
            steps=last.steps + 1,
        )
        added = _with_entering(moved, shares, direction / square)._replace(entering=most_broken(moved.point))
        moved = select_tree(to_meet <= length, added, _without(moved, to_release.argmin()))
        return select_tree(jnp.isfinite(length), moved, last._replace(entering=jnp.int32(-1)))

    zeros, empty = jnp.zeros(slots, point.dtype), jnp.full(slots, -1, jnp.int32)
    duals = jnp.zeros((slots, len(point)), point.dtype)
    first = _ActiveSet(point, empty, zeros, duals, most_broken(point), zeros[0], jnp.int32(0))
    return lax.while_loop(lambda last: (last.entering >= 0) & (last.steps < 8 * slots + 20), advance, first)


def _with_entering(last: _ActiveSet, shares: Array, dual: Array) -> _ActiveSet:
    slot = jnp.arange(len(shares)) == last.active.argmin()
    return last._replace(
        active=jnp.where(slot, last.entering, last.active),
        multipliers=jnp.where(slot, last.pending, last.multipliers),
        duals=jnp.where(slot[:, None], dual[None], last.duals - jnp.outer(shares, dual)),
        pending=jnp.zeros_like(last.pending),
    )


def _without(last: _ActiveSet, leaving: Array) -> _ActiveSet:
    slot, dual = jnp.arange(len(last.active)) == leaving, last.duals[leaving]
    duals = last.duals - jnp.outer(apply(last.duals, dual), dual / (dual @ dual))
    return last._replace(
        active=jnp.where(slot, -1, last.active),
        multipliers=jnp.where(slot, 0, last.multipliers),
        duals=jnp.where(slot[:, None], 0, duals),
    )
