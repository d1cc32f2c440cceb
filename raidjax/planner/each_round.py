"""Reading every round by itself, as a planner must whose prices follow a context that differs from round to round.

No price can be held until the response is steady. So the noise is judged from how the responses miss the planned ones,
and those serve as their instrument.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from raidjax.numerics.loops import select_tree
from raidjax.planner.lag import Echoes, Swings, next_pace
from raidjax.planner.probes.tracking import context_terms
from raidjax.planner.protocol import Observation, Request
from raidjax.planner.scale import Scale
from raidjax.problem.directions import Contact, Free
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task

_FEW, _MEMORY = 6, 64
"""The noise is judged from the last sixth of the rounds, and from no more than the second number of them."""

_FLOOR = 1e-3
"""The share of a wild miss that counts as noise, so that noise which sets in late is found."""

_CLEAR = 5.0
"""A miss of so many standard errors is no noise."""

_SETTLED = 3.0
"""Agents take this over their pace to settle, in rounds."""
_SLUGGISH = 0.2
"""Below this pace, wide swings are put down to the planner's own prices."""


class RoundMemory(NamedTuple):
    """The open round, and what earlier ones have shown."""

    probing: Bool[Array, ""]
    expected: Float[Array, " n"]
    """The response that the best guess is meant to bring about."""
    effect: Float[Array, " n"]
    """About what the open probe adds to that."""
    reach: Float[Array, " n"]
    """About how far a probe moves each action."""
    miss: Float[Array, " n"]
    """That of the last round that was no probe."""
    variance: Float[Array, " n"]
    """Of a miss. It has the noise, and whatever the prices don't yet make up for of the context."""
    samples: Float[Array, ""]
    """The misses so far."""
    bias: Float[Array, " n"]
    """The recent mean of the misses."""
    echoes: Echoes
    swings: Swings
    pace: Float[Array, ""]
    """See `next_pace`."""
    probes: Int[Array, ""]
    in_a_row: Int[Array, ""]
    """The probes since the last round that was none."""


class EachRound(eqx.Module):
    """It stands in for `SteadyState` where there is a context.

    Attributes:
        least_wait: The rounds that the agents are said to need to settle, however prompt they seem.
    """

    least_wait: Any = 0

    def init(self, task: Task) -> RoundMemory:
        """The memory before round 1."""
        x, zero, no = jnp.asarray(task.target), jnp.zeros((), int), jnp.bool_(False)
        lag = Echoes.none(x), Swings.none(x, context_terms(task)[0]), 0 * x[0] + 1
        return RoundMemory(no, x, 0 * x, 0 * x, 0 * x, 0 * x, 0 * x[0], 0 * x, *lag, zero, zero)

    def begin(
        self, memory: RoundMemory, request: Request, guess: Posted, expected: Array, scale: Scale, task: Task
    ) -> RoundMemory:
        """Open a round, given the response that is `expected` to the best `guess`."""
        away = task.prices.force(task.price_range.clip(request.incentive) - guess) / scale.forces(task)
        return memory._replace(
            probing=request.probing,
            expected=expected,
            effect=-away * scale.reach,
            reach=scale.reach,
        )

    def tell(
        self, memory: RoundMemory, seen: Observation, unexplained: Float[Array, " n"], task: Task
    ) -> tuple[RoundMemory, Observation]:
        """The memory after the open round, and its reading.

        The noise is no more than the model leaves `unexplained`, in the units of the actions.
        """
        echoes, lag = memory.echoes, memory.echoes.lag
        memory = self._with_lag(memory, seen.response[0], task)
        # This is the equilibrium, if in each round they go the same share of the way there.
        x, box = seen.response + lag / (1 - lag) * (seen.response - echoes.response[None]), task.box
        seen = seen._replace(response=x if box.obscured else jnp.where(lag > 0, jax.vmap(box.project)(x), x))
        reading, miss = _reading(memory, seen, unexplained, task), seen.response[0] - memory.expected
        told = _with_miss(memory, miss)._replace(in_a_row=0 * memory.in_a_row)
        drifting = abs(told.bias) > _CLEAR * reading.error / (2 * _MEMORY) ** 0.5
        told = told._replace(bias=jnp.where(drifting, 0, told.bias))
        probed = memory._replace(probes=memory.probes + 1, in_a_row=memory.in_a_row + 1)
        return select_tree(memory.probing, probed, told), reading._replace(drifting=drifting & ~memory.probing)

    def _with_lag(self, memory: RoundMemory, x: Float[Array, " n"], task: Task) -> RoundMemory:
        side, effect = task.box.side, jnp.where(memory.probing, memory.effect, 0)
        usual = jnp.hypot((1 - memory.echoes.lag) * jnp.sqrt(memory.variance), memory.reach)
        echoes, miss = memory.echoes.after(x, memory.expected, effect, usual, side), (x - memory.expected) / side
        swings = memory.swings.after(miss, context_terms(task)[0])
        pace = next_pace(memory.pace, echoes, swings, (memory.echoes.effect != 0).any(), miss)
        said = _SETTLED / (_SETTLED + jnp.asarray(self.least_wait, x.dtype))
        return memory._replace(echoes=echoes, swings=swings, pace=jnp.minimum(pace, said))


def _with_miss(memory: RoundMemory, miss: Float[Array, " n"]) -> RoundMemory:
    """A miss that lasts is no noise, so it is the changes in the miss that count. The first ones soon give way."""
    samples, square = memory.samples + 1, (miss - memory.miss) ** 2 / 2
    square = jnp.where(samples > _FEW, jnp.minimum(square, _CLEAR**2 * memory.variance + _FLOOR * square), square)
    weight = jnp.clip(_FEW / samples, 1 / _MEMORY, 1 / 2)
    weight = jnp.where(square < 1e-6 * memory.variance, 1 / 2, weight)
    variance = memory.variance + jnp.where(samples > 1, weight * (square - memory.variance), 0)
    margin = _CLEAR * jnp.sqrt(variance)
    bias = memory.bias + (jnp.clip(miss, -margin, margin) - memory.bias) / _MEMORY
    return memory._replace(miss=miss, variance=variance, samples=samples, bias=bias)


def _reading(memory: RoundMemory, seen: Observation, unexplained: Array, task: Task) -> Observation:
    """A response that is far from the expected one, next to the noise, is its own instrument."""
    box, x, error = task.box, seen.response[0], jnp.sqrt(memory.variance + (task.rounding / 1e3) ** 2)
    noise = jnp.minimum(error, jnp.nan_to_num(unexplained, posinf=0))
    margin = _CLEAR * noise + jnp.where(memory.probing, jnp.minimum(2 * memory.reach, 20 * noise), 0)
    instrument = jnp.where(abs(x - memory.expected - memory.effect) > margin, x, memory.expected + memory.effect)
    near = jnp.clip(jnp.where(memory.samples < _FEW, jnp.inf, 3 * error), task.rounding, box.side / 10)
    contact = Contact.at(box, x, near, seen.free.contact.support)
    return seen._replace(
        incentive=jnp.tile(seen.posted, (len(seen.incentive), 1)),
        free=Free.of(box, contact) if contact.support is None else seen.free,
        error=error,
        probing=memory.probing,
        expected=memory.expected,
        promptness=jnp.minimum(memory.pace / (1 - memory.echoes.lag), 1),
        swinging=memory.swings.wide & (memory.pace < _SLUGGISH),
        instrument=box.project(instrument),
    )
