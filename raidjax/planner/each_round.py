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
from raidjax.planner.lag import LagMemory
from raidjax.planner.probes.signals import signal
from raidjax.planner.probes.tracking import context_terms
from raidjax.planner.protocol import Lag, Observation, Request
from raidjax.planner.scale import Scale
from raidjax.problem.directions import Contact, Free
from raidjax.problem.feasible import Box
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
_MAGNIFIED = 0.05
"""Undoing the lag magnifies the noise. It is undone only until the noise is about this share of the box."""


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
    lag: LagMemory
    response: Float[Array, " n"]
    """That of the last round, as it was read."""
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
        lag = LagMemory.none(context_terms(task)[0], task.unpriced)
        return RoundMemory(no, x, 0 * x, 0 * x, 0 * x, 0 * x, 0 * x[0], 0 * x, lag, x, zero, zero)

    def begin(
        self, memory: RoundMemory, request: Request, guess: Posted, expected: Array, scale: Scale, task: Task
    ) -> RoundMemory:
        """Open a round, given the response that is `expected` to the best `guess`.

        A `scale` that has to be searched for anew may be a sign that the agents have begun to lag.
        """
        away = task.prices.force(task.price_range.clip(request.incentive) - guess) / scale.forces(task)
        return memory._replace(
            probing=request.probing,
            expected=expected,
            effect=-away * scale.reach,
            reach=scale.reach,
            lag=memory.lag._replace(prompt=memory.lag.prompt & scale.found),
        )

    def tell(
        self, memory: RoundMemory, seen: Observation, unexplained: Float[Array, " n"], task: Task
    ) -> tuple[RoundMemory, Observation]:
        """The memory after the open round, and its reading.

        The noise is no more than the model leaves `unexplained`, in the units of the actions.
        """
        counted, lag = self._lag(memory, seen, task)
        memory, seen = _without_lag(memory._replace(lag=counted), seen, lag, task.box)
        reading, miss = _reading(memory, seen, unexplained, task), seen.response[0] - memory.expected
        told = _with_miss(memory, miss)._replace(in_a_row=0 * memory.in_a_row)
        drifting = abs(told.bias) > _CLEAR * reading.error / (2 * _MEMORY) ** 0.5
        told = told._replace(bias=jnp.where(drifting, 0, told.bias))
        probed = memory._replace(probes=memory.probes + 1, in_a_row=memory.in_a_row + 1)
        return select_tree(memory.probing, probed, told), reading._replace(drifting=drifting & ~memory.probing)

    def _lag(self, memory: RoundMemory, seen: Observation, task: Task) -> tuple[LagMemory, Lag]:
        """A round counts by the share of the actions that are clear of their bounds, since no others show any lag."""
        box, x = task.box, seen.response[0]
        near = jnp.where(memory.samples < _FEW, jnp.inf, 4 * jnp.sqrt(memory.variance))
        inside = jnp.minimum(x - box.lower, box.upper - x) > jnp.clip(near, task.rounding, box.side / 20)
        said = _SETTLED / (_SETTLED + jnp.asarray(self.least_wait, x.dtype))
        return memory.lag.after(context_terms(task)[0], seen.posted, signal(x, task), inside.mean(dtype=x.dtype), said)


def _without_lag(memory: RoundMemory, seen: Observation, lag: Lag, box: Box) -> tuple[RoundMemory, Observation]:
    """Prices and a response that go together as they would for prompt agents.

    The actions as read go with the prices that have been felt, and the equilibrium that they head for goes with the
    posted ones. So does any mixture of those pairs. The second is true to the round's context, but is far noisier.
    """
    noise = lag.noise.mean() * (box.n / box.price_count) ** 0.5
    share = _MAGNIFIED * lag.pace / jnp.maximum(noise, _MAGNIFIED * lag.pace)
    share = jnp.where(lag.pace < 1, share, 1)
    x = seen.response + share * (1 / lag.pace - 1) * (seen.response - memory.response[None])
    x = x if box.obscured else jnp.where(lag.pace < 1, jax.vmap(box.project)(x), x)
    memory = memory._replace(effect=(share + (1 - share) * lag.pace) * memory.effect, response=seen.response[0])
    return memory, seen._replace(response=x, posted=share * seen.posted + (1 - share) * lag.posted, lag=lag)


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
    """A response that is far from the expected one, next to the noise, is its own instrument.

    Magnified noise can flatten a model until it seems to leave nothing `unexplained`, so that counts less under lag.
    """
    box, x, error = task.box, seen.response[0], jnp.sqrt(memory.variance + (task.rounding / 1e3) ** 2)
    noise = jnp.minimum(error, jnp.nan_to_num(unexplained, posinf=0) / seen.lag.pace**2)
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
        instrument=box.project(instrument),
    )
