"""Finding where the prices lie, and how far to vary them, from responses alone.

Each price has a signal: how far the actions that it bears on are above their aim, as a share of the box. It first
searches for the signal's zero. It is then probed at random, with a spread that is adjusted as it goes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.numerics.loops import select_tree
from raidjax.problem.goal import Task
from raidjax.problem.prices import Posted

REACH = 0.1
"""The spread settles where a price moves its own actions by about one and a half times this share of the box."""
_NEAR = 0.2
_LONGEST_SEARCH = 150
_SETTLED = 100
"""After so many probes the spread changes ever more slowly, since a chance run of wide probes costs much regret."""
_LOST = 8
"""So many responses in a row on the same bound start the search again."""


class Scale(NamedTuple):
    """What is known of each price."""

    anchor: Posted
    spread: Posted
    """Of the probes, or the size of a search's step."""
    searching: Bool[Array, " prices"]
    level: Posted
    """The signal: its last value in a search, and else its running mean."""
    trend: Posted
    """In a search, 1 once the signal has changed its sign. Otherwise how steadily the spread has been moving."""
    streak: Posted
    """The rounds of a search. Otherwise the responses in a row on one bound, with that bound's sign."""

    @classmethod
    def unknown(cls, start: Posted) -> "Scale":
        """Before any response."""
        zero = jnp.zeros_like(start)
        return cls(start, zero + 1, zero == 0, zero, zero, zero)


def signal(task: Task, x: Float[Array, " n"]) -> Posted:
    """The aim is a little inside of the target, so that some finite prices bring it about, and others pass it."""
    box, prices = task.box, task.prices
    aim = 0.8 * task.target + 0.2 * (box.centre if task.inside is None else task.inside)
    return prices.gather(x - aim) / prices.unsigned.gather(box.upper - box.lower)


def adapt(
    scale: Scale, seen: Posted, draw: Posted, freedom: Posted, side: Posted, limits: tuple[Any, Any], probes: Array
) -> Scale:
    """The scale after a signal was `seen`.

    Args:
        scale: The one before.
        seen: The signal.
        draw: The probe's distance from its centre, in spreads.
        freedom: The share of each price's coordinates that were free.
        side: The bound that its coordinate was on, where a long stay there is a reason to search again.
        limits: On the prices.
        probes: Those so far.
    """
    pace = jnp.sqrt(_SETTLED / jnp.maximum(probes, _SETTLED))
    after = select_tree(
        scale.searching, _search(scale, seen, freedom, limits), _probe(scale, seen, draw, freedom, side, pace)
    )
    spread = jnp.clip(after.spread, 1e-30, jnp.minimum((limits[1] - limits[0]) / 3, 1e30))
    return after._replace(anchor=jnp.clip(after.anchor, *limits), spread=spread)


def _search(scale: Scale, seen: Posted, freedom: Posted, limits: tuple[Any, Any]) -> Scale:
    """Double the step until the sign first changes. Then halve it at each change, and else let it grow a little."""
    changed = seen * scale.level < 0
    bracketed = changed | (scale.trend > 0)
    step = scale.spread * jnp.where(changed, 0.5, jnp.where(bracketed, 1.2, 2))
    near = bracketed & (abs(seen) < _NEAR) & (abs(seen - scale.level) < 2 * _NEAR) & (freedom > 0.05)
    blocked = jnp.where(seen > 0, scale.anchor >= limits[1], scale.anchor <= limits[0])
    going = ~(near | blocked | (abs(seen) < 1e-9) | (scale.streak >= _LONGEST_SEARCH))
    moved = Scale(
        scale.anchor + jnp.sign(seen) * step, step, going, seen, bracketed.astype(seen.dtype), scale.streak + 1
    )
    return select_tree(going, moved, Scale(scale.anchor, step, going, seen, 0 * seen, 0 * seen))


def _probe(scale: Scale, seen: Posted, draw: Posted, freedom: Posted, side: Posted, pace: Array) -> Scale:
    """Widen the spread while a price's own effect is too small. Actions that are pinned can only narrow it."""
    wanting = jnp.clip(freedom + draw * (seen - scale.level) / REACH, -1, 1)
    trend = scale.trend + (wanting - scale.trend) / 5
    streak = jnp.where(side * scale.streak > 0, scale.streak + side, side)
    lost = abs(streak) >= _LOST
    return Scale(
        anchor=scale.anchor + scale.spread * jnp.clip(seen / REACH, -1, 1) / 10,
        spread=scale.spread * jnp.exp(pace * (0.03 + 0.7 * scale.trend**2) * wanting),
        searching=lost,
        level=scale.level + (seen - scale.level) / 5,
        trend=jnp.where(lost, 0, trend),
        streak=jnp.where(lost, 0, streak),
    )
