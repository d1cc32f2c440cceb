"""The search for the best prices, be the game the true one or a planner's estimate of it.

The social cost is flat wherever nobody responds, and has a local minimum for each group of agents that the prices can
move. So the jumps of the search go to prices at which a few actions, chosen at random, are off their bounds.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.numerics.blocks import apply, orthonormalise
from raidjax.numerics.precision import full_products
from raidjax.problem.directions import Contact, Free
from raidjax.problem.feasible import Box
from raidjax.problem.price_range import Posted
from raidjax.problem.prices import MAX_PRICES
from raidjax.problem.task import Task
from raidjax.solvers.descent import Descent, descend
from raidjax.solvers.multistart import Effort, Landscape, Optimum, multistart

_NEARBY = 0.25
"""The share of the jumps that only shake the prices, by between a hundredth of their scale and all of it."""


class Jumps(NamedTuple):
    """A way to new prices, at any distance from some whose response is known. The fields are a `Landscape`'s."""

    jump: Callable[[Optimum, Array], Posted]
    draws: int


class Found(NamedTuple):
    """What a search has found."""

    optima: Optimum
    """The best local ones that it met, stacked with the best first."""
    unpriced: Float[Array, " n"]
    """The response to no prices, or NaN if none was found."""


@full_products()
def search_prices(problem: Descent, guesses: list[Posted], far: Jumps, patience: int, effort: Effort) -> Found:
    """Search from the `guesses`, from no prices at all, and from wherever the jumps lead. It has no derivative."""
    task, count = problem.task, len(problem.scale)

    def jump(known: Optimum, draws: Array) -> Posted:
        nearby = known.point + 0.01 ** draws[1] * problem.scale * (2 * draws[2 : 2 + count] - 1)
        return jnp.where(draws[0] < _NEARBY, nearby, far.jump(known, draws[2 + count :]))

    landscape = Landscape(
        descend=functools.partial(descend if count <= MAX_PRICES else _descend_among_many, problem),
        jump=jump,
        draws=2 + count + far.draws,
        starts=jnp.stack([task.unpriced, *guesses, task.unpriced]),
        actions=jnp.asarray(task.target),
        lengths=task.lengths,
        patience=patience,
        # Unless the revenue counts, no prices can do better than to bring the target about.
        floor=-jnp.inf if task.values_revenue else task.social_cost(task.target, task.payment),
        baseline=True,
    )
    optima, unpriced = multistart(landscape, effort)
    return Found(optima, unpriced.response)


def _descend_among_many(*arguments: Any) -> Optimum:
    from raidjax.solvers import quasi_newton  # Optax takes a while to import

    return quasi_newton.descend(*arguments)


def responsive_jumps(task: Task, marginal: Callable[[Array], Array], scale: Posted) -> Jumps:
    """Each is the least change in the prices under which some actions would take random values between their bounds.

    They reach every range of prices in which an action responds, however narrow that is and however far off.
    """
    return Jumps(functools.partial(_responsive_jump, task, marginal, scale), 2 + len(scale) + task.box.n)


def _responsive_jump(task: Task, marginal: Any, scale: Posted, known: Optimum, draws: Array) -> Posted:
    box, prices, (posted, x, *_) = task.box, task.prices, known
    count = len(posted)
    chosen, moving, wanted = _responders(box, x, count, draws)
    pointers = jnp.where(moving[:, None], jax.nn.one_hot(chosen, box.n, dtype=x.dtype), 0)
    before, after = jax.vmap(marginal)(jnp.stack([x, wanted]))
    force = before + prices.force(posted)
    if box.has_equations:  # their multipliers balance a part of it
        force = Free.of(box, Contact.always(box))(force)
    rows, change = jax.vmap(prices.gather)(pointers), jnp.nan_to_num(before - after - force, posinf=0, neginf=0)[chosen]
    if (constraints := task.price_range.constraints) is not None:
        kept = jnp.asarray(constraints.own[0], x.dtype)[constraints.equations]
        rows, change = jnp.concatenate([kept, rows]), jnp.append(jnp.zeros_like(kept[:, 0]), change)
    basis, triangle = orthonormalise((rows * scale[None]).T, 1e-6)
    return posted + scale * apply(basis, apply(triangle.T, change))


def _responders(box: Box, x: Array, count: int, draws: Array) -> tuple[Array, Array, Array]:
    """An action for each price, whether it counts, and the values that all the actions are to take.

    In a third of the jumps one action is drawn, and those that are off their bounds stay put as far as they can. In the
    rest several are drawn. The others then stay where they are, or else move too, since they may shift the range.
    """
    (how_many, kind), choices, places = jnp.split(draws, (2, 2 + count))
    drawn, slots = jnp.minimum((choices * box.n).astype(int), box.n - 1), jnp.arange(count)
    exchange, free = kind > 2 / 3, box.active(x) == 0
    moving = slots.astype(x.dtype) < jnp.where(exchange, 1, jnp.floor((2 * count) ** how_many))
    moved = (moving[:, None] & (drawn[:, None] == jnp.arange(box.n)[None])).any(0)
    staying = jnp.argsort(jnp.where(free & ~moved, places, 2))[(slots - 1) % box.n].astype(int)
    wanted = jnp.where(moved | (kind < 1 / 3), box.from_unit(places), x)
    return jnp.where(moving, drawn, staying), moving | (exchange & free[staying]), wanted
