"""A global search: descents from a few good guesses, and then from random jumps off the best points so far.

It ends when many descents in a row have found nothing better. Its draws are seeded, so a problem has one answer.

A jump for prices goes to where a few actions, chosen at random, are off their bounds. That reaches every range in which
somebody responds, however narrow or far off. On roads some of the tolls take new values instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from raidjax.numerics import random
from raidjax.numerics.loops import select_tree

KEPT = 8
"""The most local optima that are remembered."""
_SAME = 1e-3
"""Two points are one optimum if no action differs by more than this share of its range."""
_PROGRESS = 1e-7
"""A gain counts as progress if it is more than this share of the worst optimum's distance from the best."""
_LONGEST = 6
"""A search ends after so many times its patience, whatever it is finding."""


class Optimum(NamedTuple):
    """Where a descent ended."""

    point: Any
    response: Float[Array, " n"]
    """The actions there."""
    cost: Float[Array, ""]
    """Infinite if nothing was found."""
    violation: Float[Array, ""]
    """How far any constraints are broken. It is exactly zero if they are met, and is compared before the cost."""
    finished: Bool[Array, ""]
    """False if the descent was given up, since it was not going to beat the best."""


class Effort(NamedTuple):
    """How hard to search."""

    jumps: Any = True
    """Whether to look beyond the guesses at all."""
    thorough: Any = False
    """Whether to finish the descents to all the optima that are kept, and not only to the best."""
    seed: Any = 0
    """Of the jumps' draws. Short searches that follow each other should not all try the same."""
    following: Any = False
    """Whether any guess is only the answer to a like problem, and not one that has beaten an earlier search."""


class Landscape(NamedTuple):
    """What is to be searched."""

    descend: Callable[[Any, Float[Array, ""]], Optimum]
    """From a point, and given the cost to beat. If that is minus infinity, it only evaluates the point."""
    jump: Callable[[Optimum, Float[Array, " draws"]], Any]
    """A point to descend from, given one that is known and some draws that are uniform on (0, 1)."""
    draws: int
    """How many of those it takes."""
    starts: Any
    """The guesses, stacked."""
    actions: Float[Array, " n"]
    """Stand in for the response until there is one."""
    lengths: Float[Array, " n"]
    """The range of each action."""
    patience: Any
    """The jumps in a row that may find nothing better."""
    floor: Any = -jnp.inf
    """A cost that is known to be the least, to within rounding. The search ends if it gets there."""
    baseline: bool = False
    """Whether the first of the `starts` is only there to be evaluated, for comparison. It need not be allowed."""


class _Search(NamedTuple):
    optima: Optimum
    """Stacked, with the best first."""
    descents: Int[Array, ""]
    last_progress: Int[Array, ""]
    first: Optimum


def multistart(landscape: Landscape, effort: Effort) -> tuple[Optimum, Optimum]:
    """The best `KEPT` optima that were met, stacked with the best first, and any baseline. It has no derivative."""
    guesses = len(jax.tree.leaves(landscape.starts)[0])
    patience = jnp.where(effort.jumps, landscape.patience, 0).astype(jnp.int32)

    def exploring(search: _Search) -> Array:
        best = _row(search.optima, 0)
        perfect = (best.violation == 0) & (abs(best.cost - landscape.floor) <= _rounding(best.cost))
        idle, jumps = search.descents - jnp.maximum(search.last_progress, guesses), search.descents - guesses
        return ~perfect & (idle < patience) & (jumps < _LONGEST * patience)

    def new_start(optima: Optimum, number: Array) -> Any:
        draws = unit_draws(number + 4096 * jnp.asarray(effort.seed, jnp.int32), landscape.draws + 1, optima.cost.dtype)
        # Half of the jumps are from the best point, and the others from any that is kept.
        rank = jnp.maximum(2 * draws[0] - 1, 0) * jnp.isfinite(optima.cost).sum().astype(draws.dtype)
        guess = _row(landscape.starts, jnp.minimum(number, guesses - 1))
        return select_tree(number < guesses, guess, landscape.jump(_row(optima, rank.astype(int)), draws[1:]))

    def advance(search: _Search) -> _Search:
        """One descent: from a new start, or else on from an optimum whose own was given up."""
        optima, fresh, best = search.optima, exploring(search), _row(search.optima, 0)
        resumed, baseline = optima.finished.argmin(), landscape.baseline & (search.descents == 0)
        start = select_tree(fresh, new_start(optima, search.descents), _row(optima.point, resumed))
        to_beat = jnp.where(baseline, -jnp.inf, jnp.where(fresh & (best.violation == 0), best.cost, jnp.inf))
        found = landscape.descend(start, to_beat)
        optima = _without(optima, ~fresh & (jnp.arange(KEPT) == resumed))
        optima = _with(optima, _without(found, baseline | ~jnp.isfinite(found.cost)), landscape.lengths)
        progress = jnp.where(fresh & _gains(optima, best), search.descents + 1, search.last_progress)
        return _Search(optima, search.descents + 1, progress, select_tree(baseline, found, search.first))

    def going(search: _Search) -> Array:
        return exploring(search) | (effort.thorough & ~search.optima.finished.all())

    nothing = jnp.full((), jnp.inf, landscape.actions.dtype)
    blank = Optimum(_row(landscape.starts, 0), landscape.actions, nothing, nothing, jnp.bool_(True))
    optima = jax.tree.map(lambda array: lax.broadcast(array, (KEPT,)), blank)
    end = lax.while_loop(going, advance, _Search(optima, jnp.int32(0), jnp.int32(0), blank))
    return end.optima, end.first


def unit_draws(number: Int[Array, ""], count: int, dtype: Any) -> Float[Array, " count"]:
    """Fixed draws that are uniform on (0, 1), and others for each number."""
    return (1 + random.uniform(random.Stream(jnp.uint32(0), jnp.uint32(0)).key(number), count, dtype)) / 2


def some_of(draws: Float[Array, " count"], how_many: Float[Array, ""]) -> Bool[Array, " count"]:
    """A random choice of between one and all of some places. Each order of magnitude is as likely as any other."""
    return draws <= jnp.maximum((2 * len(draws)) ** how_many / len(draws), draws.min())


def _row(stacked: Any, index: Any) -> Any:
    return jax.tree.map(lambda rows: rows[index], stacked)


def _rounding(cost: Array) -> Array:
    return jnp.where(jnp.isfinite(cost), 500 * jnp.finfo(cost.dtype).eps * abs(cost), 0)


def _without(optima: Optimum, dropped: Bool[Array, "*rows"]) -> Optimum:
    cost, violation = (jnp.where(dropped, jnp.inf, each) for each in (optima.cost, optima.violation))
    return optima._replace(cost=cost, violation=violation, finished=optima.finished | dropped)


def _with(optima: Optimum, new: Optimum, lengths: Array) -> Optimum:
    """The best of them all, each once. Where costs tie, as they do on a plateau, the point found first stays."""
    as_broken = abs(optima.violation - new.violation) <= 1e-6 * new.violation
    ahead = jnp.where(as_broken, optima.cost <= new.cost + _rounding(new.cost), optima.violation < new.violation)
    alike = (abs(optima.response - new.response[None]) <= _SAME * lengths[None]).all(1)
    kept = ~(alike & ~ahead) & jnp.isfinite(optima.cost)
    welcome = ~(alike & ahead).any() & jnp.isfinite(new.cost)
    both = jax.tree.map(lambda rows, row: jnp.concatenate([rows, row[None]]), optima, new)
    places = jnp.append(jnp.where(kept, jnp.where(ahead, 0, 2), 3), jnp.where(welcome, 1, 4))
    return _row(_without(both, places > 2), jnp.argsort(places)[:KEPT])


def _gains(optima: Optimum, before: Optimum) -> Array:
    best, worst = optima.cost[0], jnp.where(jnp.isfinite(optima.cost), optima.cost, -jnp.inf).max()
    return (optima.violation[0] < 0.999 * before.violation) | (before.cost - best > _PROGRESS * (worst - best))
