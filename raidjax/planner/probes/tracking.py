"""Steering the responses to their aim with no model, where a context moves them in every round.

Two rounds can't then be compared, as `Bracketing` compares them. The probes are random, though, so whatever goes with
them is their own effect. That gives each price a slope, and so each round shows the price that would have hit the aim.
A running regression of those on the context gives the next price. Slow agents show too little of a probe in its
round, so for them the slope comes from the regressions that find their `Lag`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.numerics.blocks import apply, definite_inverse
from raidjax.numerics.loops import select_tree
from raidjax.planner.probes.base import ScaleSearch
from raidjax.planner.probes.signals import Logged, aimed, effective_shares, signal
from raidjax.planner.protocol import Lag, Observation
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

_SLOW = 0.4
"""Below this pace, single probes are no guide to the slope."""
_FALLBACK = 1e-3
"""A search that lag has led astray starts again from this share of its slope."""

_RIDGES = 0.3, 3.0, 30.0, 100.0
"""In rounds, for each power. A price that is far off is then mended by its level, and not by its bends.

They shrink with the agents' pace, as what those feel of the context does.
"""


class TrackingState(NamedTuple):
    """What is known of each price."""

    weights: Float[Array, "prices terms"]
    """The price that hits the aim, as a polynomial in the context."""
    start: Posted
    """The price that the search began from."""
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
        start = task.price_range.clip(zero)
        return TrackingState(weights.at[:, 0].set(start), start, weights, gram, *first, jnp.bool_(False), zero[0])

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
        lag = observation.lag or Lag.none(
            context_terms(task)[0], observation.posted, signal(observation.response[0], task)
        )
        seen, aim, reach = lag.seen, aimed(task), self._reach(state, task)
        # Once a pricer steers, it is from the response that it plans that a probe moves the signal.
        planned = aim if observation.expected is None else signal(observation.expected, task)
        # With the lag taken out, a noisy response may be anywhere, so it is what was read that must be near a bound.
        between = (lag.pace < 1) & (abs(seen - signal(task.box.centre, task)) < 0.4)
        pinned = (task.prices.average(observation.free.shares) < 0.05) & ~between & (abs(seen - aim) > reach)
        probed = _with_probe(state, seen - planned, pinned, lag.pace * reach, lag.pace, task)
        state = _heeding(lag, state.slope, probed, lag.level - planned, observation.posted, pinned)
        state = _with_price(state, lag, seen - aim, pinned, _drifting(observation, lag, task), task)
        state = select_tree(lag.astray, self._restarted(state, task), state)
        widest = jnp.minimum(task.price_range.widths(state.slope) / 3 / reach, 1e30)
        state = state._replace(slope=jnp.clip(state.slope, 1e-30, widest))
        return state._replace(draw=task.unpriced, observations=state.observations + 1)

    def _restarted(self, state: TrackingState, task: Task) -> TrackingState:
        first = self.init(task)
        kept = {name: getattr(state, name) for name in ("start", "level", "variance", "observations")}
        return first._replace(weights=first.weights.at[:, 0].set(state.start), slope=_FALLBACK * state.slope, **kept)

    def after_log(self, state: TrackingState, prices: Array, responses: Array, task: Task) -> TrackingState:
        slope, known = Logged.of(prices, responses, task)
        state = state._replace(weights=state.weights.at[:, 0].set(prices.mean(0)), start=prices.mean(0))
        return state._replace(slope=jnp.where(known, slope, state.slope), found=known.all())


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


def _heeding(
    lag: Lag, before: Posted, state: TrackingState, miss: Posted, posted: Posted, pinned: Array
) -> TrackingState:
    """The slope that a probe has led to from the one `before`, as far as the `lag` allows.

    It rises the less, the likelier it is that the agents are slower than was thought. For slow ones it follows the
    regression. Until that shows something, it rises while a `miss` lasts, and no faster than they can answer. Nor
    does it outrun the prices that are really `posted`, which a pricer may keep from following it.
    """
    step, wanted = jnp.log(state.slope / before), lag.log_slope - jnp.log(before)
    tried = (state.draw != 0) | (before * abs(miss) < 30 * abs(posted - state.start))
    short = (abs(miss) > 1.2 * lag.noise) & tried & ((lag.evidence < 3) | (wanted > 0))
    searching = jnp.where(short, jnp.clip(4 * lag.pace, 0.03, 0.15), 0)
    following, slow = jnp.where(lag.evidence > 12, 0.3 * jnp.clip(wanted, -2, 0.7), searching), lag.pace < _SLOW
    step = jnp.where(slow, jnp.where(pinned, 0, following), jnp.minimum(step, step / (1 + (lag.doubt / 2) ** 2)))
    return state._replace(slope=before * jnp.exp(step), trend=jnp.where(slow, 0, state.trend))


def _drifting(observation: Observation, lag: Lag, task: Task) -> Posted:
    """The share of each price's actions that have long missed to one side. For slow agents the signal tells sooner."""
    off = ((lag.pace < _SLOW) & (abs(lag.level - aimed(task)) > 3 * lag.noise)).astype(lag.level.dtype)
    if observation.drifting is None:
        return off
    return jnp.maximum(off, task.prices.average(observation.drifting.astype(off.dtype)))


def _with_price(
    state: TrackingState, lag: Lag, miss: Posted, pinned: Array, drifting: Posted, task: Task
) -> TrackingState:
    """Round k counts as k², or less if the errors have since grown or shrunk. A drift loosens the level.

    Where the actions are `pinned`, the slope rises while the steps keep their direction, and else falls. If it is
    small next to the context's part in the prices, it tends to rise, since its steps could never mend that part.
    """
    terms, ridges = lag.terms, jnp.sqrt(lag.pace) * context_terms(task)[1]
    accuracy = jnp.log(state.slope) + jnp.log(state.variance + 1e-30) / 2
    afresh = abs(accuracy - state.accuracy) > 0.7
    age = jnp.where(afresh, state.age / 4, state.age) + 1
    kept = jnp.outer(jnp.where(afresh, 0.5, 1) * age / (age + 1), jnp.ones_like(terms))
    kept = kept.at[:, 0].multiply(1 - 0.7 * lag.pace * drifting)
    # Slow agents blur whether it is the level that is off, or the context's part.
    kept *= 1 - 0.15 * jnp.where(lag.pace < _SLOW, lag.pace * drifting, 0)[:, None]
    gram = kept[..., None] * state.gram * kept[:, None] + jnp.outer(terms, terms)[None]
    gain = apply(definite_inverse(gram + jnp.diag(ridges)[None]), terms[None])
    change = task.price_range.clip(lag.posted + state.slope * miss) - terms @ state.weights.T
    step, onwards = change[:, None] * gain, jnp.sign(change * (terms @ state.momentum.T))
    bends = jnp.linalg.norm(state.weights[:, 1:], axis=1)
    growth = 0.35 * onwards - 0.15 * jnp.clip(jnp.log(state.slope / (bends / 2 + 1e-30)), -1, 1)
    return state._replace(
        weights=state.weights + step,
        momentum=state.momentum + (step / state.slope[:, None] - state.momentum) / 8,
        slope=state.slope * jnp.exp(jnp.where(pinned & (onwards != 0), jnp.maximum(lag.pace, 0.1) * growth, 0)),
        gram=gram,
        accuracy=jnp.where(afresh, accuracy, state.accuracy),
        age=age,
    )
