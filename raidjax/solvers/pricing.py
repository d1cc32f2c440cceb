"""The best that some prices can do: a local search for the least Ψ(x*(Bp)).

Each step minimises Ψ along the linearised response, with the damping of Levenberg and Marquardt. The goal's
constraints enter through an augmented Lagrangian.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from raidjax.numerics import linalg
from raidjax.numerics.blocks import apply
from raidjax.numerics.loops import select_tree
from raidjax.numerics.precision import full_products
from raidjax.problem.goal import Task
from raidjax.problem.prices import Posted

Respond = Callable[[Posted], tuple[Float[Array, " n"], Bool[Array, ""]]]
"""The equilibrium under some prices, which has derivatives, and whether it was found."""

_STIFFENINGS = 12


class Priced(NamedTuple):
    """Prices and what they bring about."""

    prices: Posted
    response: Float[Array, " n"]
    merit: Float[Array, ""]
    """The social cost, with a penalty for any broken constraint. Infinite if no equilibrium was found."""


class _Search(NamedTuple):
    best: Priced
    slopes: Float[Array, "n prices"]
    trial: Posted
    damping: Array
    shifts: Array
    """The goal's multipliers, over their weights."""
    stiffenings: Array
    gained: Array
    steps: Array
    done: Array


@full_products()
def best_prices(
    respond: Respond, task: Task, start: Posted, limits: tuple[Any, Any], scale: Posted, tolerance: float, steps: int
) -> Priced:
    """Search from `start`, within `limits`, until a step promises under `tolerance` of the gain. It has no derivative.

    `scale` is a change in each price that would move the responses a good deal.
    """
    dtype, side, rows = start.dtype, task.box.upper - task.box.lower, task.limits
    eps, ranges = jnp.finfo(dtype).eps, jnp.zeros(0, dtype) if rows is None else rows.entrywise(abs).times(side)
    corners = (task.social_cost(x, task.payment) for x in (task.box.lower, task.box.upper))
    span = jnp.nan_to_num(
        sum(abs(cost - task.social_cost(task.target, task.payment)) for cost in corners), nan=1, posinf=1
    )

    def excess(x: Array, shifts: Array) -> Array:
        if rows is None:
            return shifts
        shifted = (rows.times(x) - rows.bound) / jnp.where(ranges > 0, ranges, 1) + shifts
        return jnp.where(rows.equal, shifted, jnp.maximum(shifted, 0))

    def merit(search: _Search, prices: Posted, x: Array) -> Array:
        weight = span / max(len(ranges), 1) * 4 ** search.stiffenings.astype(dtype)
        return task.social_cost(x, task.payments(x, prices)) + weight * (excess(x, search.shifts) ** 2).sum()

    def try_prices(search: _Search) -> _Search:
        def response(prices: Posted) -> tuple[Array, Any]:
            found = respond(prices)
            return found[0], found

        slopes, (x, found) = jax.jacfwd(response, has_aux=True)(search.trial)
        value = merit(search, search.trial, x)
        better = found & (value < search.best.merit) & jnp.isfinite(slopes).all()
        best, slopes = select_tree(better, (Priced(search.trial, x, value), slopes), (search.best, search.slopes))
        damping = jnp.where(better, jnp.maximum(search.damping / 8, 1e-9), jnp.maximum(search.damping * 6, 1e-2))
        return search._replace(best=best, slopes=slopes, damping=damping, steps=search.steps + 1)

    def propose(search: _Search) -> tuple[Posted, Array]:
        """The next prices to try, and the gain that they promise."""
        prices, x, _ = search.best

        def model(move: Array) -> Array:
            return merit(search, prices + scale * move, x + apply(search.slopes, scale * move))

        gradient, hessian = jax.grad(model)(0 * prices), jax.hessian(model)(0 * prices)
        free = ~jnp.where(gradient > 0, prices <= limits[0], prices >= limits[1])
        size = abs(linalg.diagonal(hessian)).mean() + abs(gradient).max() + jnp.finfo(dtype).tiny ** 0.5
        matrix = jnp.where(free[:, None] & free[None], hessian, 0) + search.damping * size * jnp.eye(
            len(prices), dtype=dtype
        )
        move = jnp.nan_to_num(linalg.solve(matrix, jnp.where(free, -gradient, 0), pivot=True))
        return jnp.clip(prices + scale * move, *limits), abs(gradient @ move)

    def advance(search: _Search) -> _Search:
        search = try_prices(search)
        trial, promise = propose(search)
        gained = jnp.maximum(search.gained, promise)
        settled = ~(promise > tolerance * gained + 8 * eps * abs(search.best.merit))
        search = search._replace(trial=trial, gained=gained, done=settled)
        if rows is None:
            return search
        prices, x, value = search.best
        shifts = excess(x, search.shifts)
        met = (abs(shifts - search.shifts).max() <= tolerance**0.5 / 30) | (search.stiffenings >= _STIFFENINGS)
        stiffer = search._replace(shifts=shifts / 4, stiffenings=search.stiffenings + 1, damping=first.damping)
        stiffer = stiffer._replace(best=Priced(prices, x, merit(stiffer, prices, x)), done=jnp.bool_(False))
        return select_tree(settled & ~met & jnp.isfinite(value), stiffer._replace(trial=propose(stiffer)[0]), search)

    zero, start = jnp.zeros((), dtype), jnp.clip(start, *limits)
    unknown, count = Priced(start, task.target, zero + jnp.inf), jnp.int32(0)
    slopes = jnp.zeros((task.box.n, len(start)), dtype)
    first = _Search(unknown, slopes, start, zero + 1e-3, 0 * ranges, count, zero, count, jnp.bool_(False))
    most = steps * (1 if rows is None else 4)
    return lax.while_loop(lambda search: ~search.done & (search.steps < most), advance, first).best
