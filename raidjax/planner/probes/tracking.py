"""Steering the responses to their aim with no model, where a context moves them in every round.

Two rounds can't then be compared, as `Bracketing` compares them. The probes are random, though, so whatever goes with
them is their own effect. That gives each price a slope, and so each round shows the price that would have hit the aim.
A running regression of those on the context gives the next price.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.numerics.blocks import apply, definite_inverse
from raidjax.planner.probes.base import ScaleSearch
from raidjax.planner.probes.signals import Logged, aimed, effective_shares, signal
from raidjax.planner.protocol import Observation
from raidjax.planner.scale import Scale
from raidjax.problem.feasible import Box
from raidjax.problem.features import Legendre
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task
from raidjax.problem.terms import CONTEXT_DEGREE

_WIDEST_REACH = 0.1

_SHORTEST_SEARCH, _LONGEST_SEARCH = 12, 300
_STEADY, _UNSTEADY = 0.3, 0.6
"""The scale counts as found once its trend is below the first, and until that is above the second."""

_BRAKE = 0.02
"""The share by which a slope falls in each round in which it makes the actions swing."""

_RIDGES = 0.3, 3.0, 30.0, 100.0
"""In rounds, for each power. A price that is far off is then mended by its level, and not by its bends."""


class TrackingState(NamedTuple):
    """What is known of each price."""

    weights: Float[Array, "prices terms"]
    """The price that hits the aim, as a polynomial in the context."""
    momentum: Float[Array, "prices terms"]
    """The recent steps in those."""
    gram: Float[Array, "prices terms terms"]
    """Of the contexts that this rests on, each with its weight."""
    slope: Posted
    """The change in it that would move its signal by one."""
    trend: Posted
    """How steadily the probes have been changing that."""
    level: Posted
    """The recent signal, less the effect of the probes."""
    variance: Posted
    """Of the signal about that."""
    draw: Posted
    """The open probe's distance from the guess, in spreads. Zero if there is none."""
    accuracy: Posted
    """The logarithm of its usual error, when its regression last had to start afresh."""
    age: Posted
    """About the rounds since then."""
    found: Bool[Array, ""]
    observations: Float[Array, ""]


def context_terms(task: Task) -> tuple[Float[Array, " terms"], Float[Array, " terms"]]:
    """Legendre's polynomials over each series' usual range, and their ridges."""
    context, dtype = task.context, task.target.dtype
    assert context is not None
    series = Legendre(Box(context.lower, context.upper, (1,) * len(context.names)), CONTEXT_DEGREE)
    polynomials, powers = series.polynomials(jnp.asarray(context.values)), context.powers(CONTEXT_DEGREE).values()
    terms = jnp.stack([polynomials[power - 1][k] for k, power in powers]).astype(dtype)
    return jnp.append(jnp.ones(1, dtype), terms), jnp.array(
        [_RIDGES[0], *(_RIDGES[power] for _, power in powers)], dtype
    )


class Tracking(ScaleSearch):
    """Each price has a `signal`, as in `Bracketing`.

    Attributes:
        reach: The least share of the box by which a probe moves a signal. Whatever else moves that widens it.
    """

    reach: Any

    def init(self, task: Task) -> TrackingState:
        zero, count = task.unpriced, len(context_terms(task)[0])
        weights, gram = (jnp.zeros((len(zero), *[count] * rank), zero.dtype) for rank in (1, 2))
        first = zero + 10, zero + 0.4, zero, zero + 0.1**2, zero, zero, zero
        return TrackingState(
            weights.at[:, 0].set(task.price_range.clip(zero)), weights, gram, *first, jnp.bool_(False), zero[0]
        )

    def _reach(self, state: TrackingState, task: Task) -> Float[Array, ""]:
        """A pricer that goes by the slopes of a model needs them more exactly."""
        times_noise = 4 if task.box.searched or task.box.obscured else 2
        return jnp.clip(times_noise * jnp.sqrt(state.variance.mean()), self.reach, _WIDEST_REACH)

    def scale(self, state: TrackingState, task: Task) -> Scale:
        centre, reach = task.price_range.clip(context_terms(task)[0] @ state.weights.T), self._reach(state, task)
        return Scale(centre, state.slope * reach, reach * task.box.side, state.found)

    def ask(
        self, state: TrackingState, guess: Posted, draw: Posted, probing: Array, key: Array, task: Task
    ) -> tuple[TrackingState, Posted]:
        spread = self.scale(state, task).spread
        draw = jnp.where(probing, task.price_range.allowed_part(guess, spread * draw) / spread, 0)
        return state._replace(draw=draw), guess + spread * draw

    def tell(self, state: TrackingState, observation: Observation, task: Task) -> TrackingState:
        seen, aim = signal(observation.response[0], task), aimed(task)
        # Once a pricer steers, it is from the response that it plans that a probe moves the signal.
        planned = aim if observation.expected is None else signal(observation.expected, task)
        reach = self._reach(state, task)
        pinned = (task.prices.average(observation.free.shares) < 0.05) & (abs(seen - aim) > reach)
        prompt = 1 if observation.promptness is None else observation.promptness
        state = _with_probe(state, seen - planned, pinned, prompt * reach, prompt, task)
        state = _with_price(state, observation, seen - aim, pinned, task)
        if observation.swinging is not None:
            state = _calmed(state, task.prices.average(observation.swinging.astype(reach.dtype)))
        widest = jnp.minimum(task.price_range.widths(state.slope) / 3 / reach, 1e30)
        state = state._replace(slope=jnp.clip(state.slope, 1e-30, widest))
        return state._replace(draw=task.unpriced, observations=state.observations + 1)

    def after_log(self, state: TrackingState, prices: Array, responses: Array, task: Task) -> TrackingState:
        slope, known = Logged.of(prices, responses, task)
        weights = state.weights.at[:, 0].set(prices.mean(0))
        return state._replace(weights=weights, slope=jnp.where(known, slope, state.slope), found=known.all())


def _with_probe(
    state: TrackingState, moved: Posted, pinned: Array, reach: Array, prompt: Any, task: Task
) -> TrackingState:
    """Raise the slope while a probe's own effect is too small. That can't be seen where the actions are `pinned`.

    Agents who are not `prompt` go on from wherever the last round has left them.
    """
    probed, level = (state.draw != 0).any(), jnp.where(state.observations == 0, moved, state.level)
    surprise = moved - level + reach * effective_shares(task) * state.draw
    shortfall = jnp.clip(state.draw * surprise / jnp.sqrt(reach**2 + state.variance), -2, 2)
    shortfall = jnp.where(pinned, 0, shortfall)
    trend = jnp.where(probed, state.trend + (shortfall - state.trend) / 8, state.trend)
    gain = 0.4 / jnp.sqrt(16 + state.observations) + jnp.minimum(trend**2, 0.35)
    # What a probe does beyond its own signal is no noise, so it counts only while there is little else to go by.
    weight = jnp.where(probed & state.found, 0, jnp.clip(8 / (state.observations + 1), 1 / 64, 1 / 4))
    steady = abs(trend.mean()) + abs(trend).mean() < 2 * jnp.where(state.found, _UNSTEADY, _STEADY)
    return state._replace(
        slope=state.slope * jnp.exp(gain * shortfall),
        trend=trend,
        level=prompt * (level + surprise / 4) + (1 - prompt) * moved,
        variance=state.variance + weight * (surprise**2 - state.variance),
        found=(state.found | (state.observations >= _SHORTEST_SEARCH)) & steady
        | (state.observations > _LONGEST_SEARCH),
    )


def _calmed(state: TrackingState, swinging: Posted) -> TrackingState:
    """Lower a slope that makes slow agents swing. The context's part was fitted to those swings, and so goes too."""
    factor = jnp.exp(-_BRAKE * swinging)
    weights = jnp.concatenate([state.weights[:, :1], factor[:, None] ** 2 * state.weights[:, 1:]], 1)
    return state._replace(slope=factor * state.slope, weights=weights)


def _with_price(
    state: TrackingState, observation: Observation, miss: Posted, pinned: Array, task: Task
) -> TrackingState:
    """Round k counts as k², or less if the errors have since grown or shrunk. A drift loosens the level.

    Where the actions are `pinned`, the slope rises while the steps keep their direction, and else falls. If it is
    small next to the context's part in the prices, it tends to rise, since its steps could never mend that part.
    """
    (terms, ridges), accuracy = context_terms(task), jnp.log(state.slope) + jnp.log(state.variance + 1e-30) / 2
    afresh = abs(accuracy - state.accuracy) > 0.7
    age = jnp.where(afresh, state.age / 4, state.age) + 1
    kept = jnp.outer(jnp.where(afresh, 0.5, 1) * age / (age + 1), jnp.ones_like(terms))
    if observation.drifting is not None:
        kept = kept.at[:, 0].multiply(1 - 0.7 * task.prices.average(observation.drifting.astype(kept.dtype)))
    gram = kept[..., None] * state.gram * kept[:, None] + jnp.outer(terms, terms)[None]
    gain = apply(definite_inverse(gram + jnp.diag(ridges)[None]), terms[None])
    change = task.price_range.clip(observation.posted + state.slope * miss) - terms @ state.weights.T
    step, onwards = change[:, None] * gain, jnp.sign(change * (terms @ state.momentum.T))
    bends = jnp.linalg.norm(state.weights[:, 1:], axis=1)
    growth = 0.35 * onwards - 0.15 * jnp.clip(jnp.log(state.slope / (bends / 2 + 1e-30)), -1, 1)
    return state._replace(
        weights=state.weights + step,
        momentum=state.momentum + (step / state.slope[:, None] - state.momentum) / 8,
        slope=state.slope * jnp.exp(jnp.where(pinned & (onwards != 0), growth, 0)),
        gram=gram,
        accuracy=jnp.where(afresh, accuracy, state.accuracy),
        age=age,
    )
