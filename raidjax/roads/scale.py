"""Finding how far to vary the tolls, from how much the flows move. There are no known flows to search for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.numerics import random
from raidjax.planner.probes.base import ScaleSearch
from raidjax.planner.protocol import Observation
from raidjax.planner.scale import Scale
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task
from raidjax.roads.tolls import at_will

_REACH = 0.2
"""The spread settles where the probes move the flows on the tolled links by about this share."""
_STEADY, _LONGEST_SEARCH = 0.6, 60
"""The spread counts as found once its trend is below the first, or after so many probes."""
_FAR_SHARE, _FAR = 0.2, 3.0
"""This share of the probes go so many times as far, to find routes not yet seen."""
_NEAR_SHARE, _EXPLORING = 0.75, 50
"""Where every link may have any toll, up to this share of the probes vary each toll by only a part of itself.

The share is half way there after so many observations. Such probes cost little, and they meet the ties between routes
that show the delays which matter.
"""


class FlowScaleState(NamedTuple):
    """What the responses have shown of the network, without any model."""

    spread: Float[Array, ""]
    """Of the probes. All tolls share it."""
    trend: Float[Array, ""]
    """How steadily the spread has been moving, from -1 to 1."""
    usual: Float[Array, " links"]
    """The running mean of the flows."""
    moved: Bool[Array, " links"]
    """Whether a link's flow has ever changed."""
    freedom: Float[Array, ""]
    """The most directions that have been free at once."""
    reach: Float[Array, ""]
    """The size of the open probe, in spreads. Zero if none of this search's is open."""
    observations: Float[Array, ""]


class FlowScale(ScaleSearch):
    """It widens the spread while the flows move too little, and narrows it if that leaves most trips no choice."""

    def init(self, task: Task) -> FlowScaleState:
        zero = task.unpriced[0]
        return FlowScaleState(zero + 1, zero, jnp.asarray(task.target), jnp.zeros(task.box.n, bool), zero, zero, zero)

    def scale(self, state: FlowScaleState, task: Task) -> Scale:
        found = (abs(state.trend) < _STEADY) | (state.observations > _LONGEST_SEARCH)
        reach = _REACH * jnp.maximum(state.usual, state.usual.mean())
        return Scale(task.price_range.clip(task.unpriced), state.spread + task.unpriced, reach, found)

    def ask(
        self, state: FlowScaleState, guess: Posted, draw: Posted, probing: Array, key: Array, task: Task
    ) -> tuple[FlowScaleState, Posted]:
        coins = abs(random.uniform(jax.random.fold_in(key, 1), 3, guess.dtype))
        far = coins[0] < _FAR_SHARE
        near = coins[1] < _NEAR_SHARE * state.observations / (state.observations + _EXPLORING)
        near &= probing & (guess != 0).any() & at_will(task.box.domain.roads, task)  # type: ignore[attr-defined]
        # The first probe is the guess itself, which shows the usual flows.
        reach = jnp.where(probing & (state.observations > 0), jnp.where(far, _FAR, 1), 0).astype(guess.dtype)
        size = jnp.where(near, 0.1 ** coins[2] * abs(guess), reach * state.spread)
        return state._replace(reach=jnp.where(near, 0, reach)), guess + size * draw

    def tell(self, state: FlowScaleState, observation: Observation, task: Task) -> FlowScaleState:
        x, freedom = observation.response[0], observation.free.shares.sum()
        usual = jnp.where(state.observations == 0, x, state.usual)
        moved = state.moved | (abs(x - usual) > jnp.finfo(x.dtype).eps ** 0.3 * x.max())
        watched = task.prices.gather if task.box.meters is None else task.box.meters.sizes
        noise = 0 if observation.error is None or task.box.meters is None else 2 * observation.error
        change = watched(jnp.maximum(abs(x - usual) - noise, 0)).sum()
        size = watched(jnp.where(moved, (x + usual) / 2, 0)).sum()
        shortfall = jnp.where(size > 0, jnp.clip(jnp.log(_REACH * state.reach * size / change), -1, 1), 1)
        shortfall = jnp.where(state.reach == 0, 0, jnp.where(freedom < state.freedom / 4, -1, shortfall))
        trend = state.trend + (shortfall - state.trend) / 3
        widest = jnp.max(task.price_range.widths(task.unpriced)) / 3
        return FlowScaleState(
            spread=jnp.clip(
                state.spread * jnp.exp((0.05 + 1.2 * trend**2) * shortfall), 1e-15, jnp.minimum(widest, 1e15)
            ),
            trend=trend,
            usual=usual + (x - usual) / 5,
            moved=moved,
            freedom=jnp.maximum(state.freedom, freedom),
            reach=0 * state.reach,
            observations=state.observations + 1,
        )

    def after_log(self, state: FlowScaleState, prices: Array, responses: Array, task: Task) -> FlowScaleState:
        """The spread is then that of the logged tolls."""
        spread, moved = prices.std(0).mean(), jnp.ptp(responses, axis=0) > 0
        state = state._replace(usual=responses.mean(0), moved=moved, observations=state.observations + len(prices))
        return state._replace(spread=jnp.where(spread > 0, spread, state.spread))
