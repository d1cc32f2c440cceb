"""Probes about the best guess, at a scale that is found from the responses alone."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Key

from raidjax.numerics import random
from raidjax.numerics.loops import select_tree
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.probes.base import Belief, Probes, Scale
from raidjax.planner.protocol import Observation, State
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task

REACH = 0.1
"""The spread settles where a price moves its own actions by about one and a half times this share of the box."""
_NEAR = 0.2
_LONGEST_SEARCH = 150
_SETTLED = 100
"""After so many probes the spread changes ever more slowly, since a chance run of wide probes costs much regret."""
_LOST = 8
"""So many responses in a row on the same bound start the search again."""
_COMMON_SHARE = 0.2
"""Of the variance of a population's probes, the part that all agents share. Without it the total would hardly move."""


class ScaleSearch(eqx.Module):
    """Finds where the prices lie, and how far to vary them. Its state counts its `observations`."""

    @abc.abstractmethod
    def init(self, task: Task) -> State:
        """The state before any response."""

    @abc.abstractmethod
    def scale(self, state: State, task: Task) -> Scale:
        """What it has found so far."""

    @abc.abstractmethod
    def ask(
        self, state: State, guess: Posted, draw: Posted, probing: Array, key: Array, task: Task
    ) -> tuple[State, Posted]:
        """Its next state, and a probe that is a standard `draw` from the best guess."""

    @abc.abstractmethod
    def tell(self, state: State, observation: Observation, task: Task) -> State:
        """Its state after a valid observation. The spread changes only if that was of its own probe."""

    def after_log(self, state: State, prices: Float[Array, "rows prices"], task: Task) -> State:
        """As `Probes.after_log`."""
        return state


class BracketState(NamedTuple):
    """What is known of each price."""

    centre: Posted
    spread: Posted
    """How far to move it: in a probe, or in the next step of a search."""
    searching: Bool[Array, " prices"]
    bracketed: Bool[Array, " prices"]
    """Whether the signal has changed its sign in the present search."""
    steps: Posted
    """Of the present search."""
    level: Posted
    """The recent signal. It is smoothed once the search is over."""
    trend: Posted
    """How steadily the spread has been moving since then, from -1 to 1."""
    streak: Posted
    """The responses in a row on one bound since then, with that bound's sign."""
    draw: Posted
    """The open probe's distance from the centre, in spreads. Zero if there is none."""
    observations: Float[Array, ""]


class Bracketing(ScaleSearch):
    """Each price has a signal: how far the actions that it bears on are above their aim, as a share of the box.

    It first searches for the signal's zero. It is then probed at random, with a spread that is adjusted as it goes.
    """

    def init(self, task: Task) -> BracketState:
        zero, centre = task.unpriced, task.price_range.clip(task.unpriced)
        return BracketState(centre, zero + 1, zero == 0, zero != 0, zero, zero, zero, zero, zero, zero[0])

    def scale(self, state: BracketState, task: Task) -> Scale:
        return Scale(state.centre, state.spread, ~state.searching.any())

    def ask(
        self, state: BracketState, guess: Posted, draw: Posted, probing: Array, key: Array, task: Task
    ) -> tuple[BracketState, Posted]:
        varied = probing & ~state.searching
        centre = jnp.where(varied, guess, state.centre)
        if task.price_range.constraints is not None:
            draw = task.price_range.allowed_part(centre, state.spread * draw) / state.spread
        state = state._replace(centre=centre, draw=jnp.where(varied, draw, 0))
        return state, state.centre + state.spread * state.draw

    def tell(self, state: BracketState, observation: Observation, task: Task) -> BracketState:
        signal, freedom = _signal(task, observation.response[0]), task.prices.average(observation.free.shares)
        if task.price_range.constraints is not None:  # they may keep the prices from answering a part of it
            signal = task.price_range.allowed_part(state.centre, state.spread * signal) / state.spread
        # A shared price may well keep some actions on a bound for good.
        side = observation.sides(task.box) if task.prices.personal else task.unpriced
        searched, adjusted = _search(state, signal, freedom, task), _adjust(state, signal, freedom, side)
        after, widths = select_tree(state.searching, searched, adjusted), task.price_range.widths(signal)
        return after._replace(
            centre=task.price_range.clip(after.centre),
            spread=jnp.clip(after.spread, 1e-30, jnp.minimum(widths / 3, 1e30)),
            draw=task.unpriced,
            observations=state.observations + 1,
        )

    def after_log(self, state: BracketState, prices: Array, task: Task) -> BracketState:
        """The probes are then spread like the logged prices."""
        spread = prices.std(0)
        like_log = {"centre": prices.mean(0), "spread": jnp.where(spread > 0, spread, 1), "searching": spread == 0}
        return self.init(task)._replace(observations=state.observations, **like_log)


def _signal(task: Task, x: Float[Array, " n"]) -> Posted:
    """The aim is a little inside of the target, so that some finite prices bring it about, and others pass it."""
    box, prices = task.box, task.prices
    aim = 0.8 * task.target + 0.2 * (box.centre if task.inside is None else task.inside)
    return prices.gather(x - aim) / prices.unsigned.gather(box.upper - box.lower)


def _search(state: BracketState, signal: Posted, freedom: Posted, task: Task) -> BracketState:
    """Double the step until the sign first changes. Then halve it at each change, and else let it grow a little."""
    changed, (low, high) = signal * state.level < 0, task.price_range.bounds
    bracketed = changed | state.bracketed
    step = state.spread * jnp.where(changed, 0.5, jnp.where(bracketed, 1.2, 2))
    near = bracketed & (abs(signal) < _NEAR) & (abs(signal - state.level) < 2 * _NEAR) & (freedom > 0.05)
    blocked = jnp.where(signal > 0, state.centre >= high, state.centre <= low)
    going = ~(near | blocked | (abs(signal) < 1e-9) | (state.steps >= _LONGEST_SEARCH))
    return state._replace(
        centre=jnp.where(going, state.centre + jnp.sign(signal) * step, state.centre),
        spread=step,
        searching=going,
        bracketed=going & bracketed,
        steps=jnp.where(going, state.steps + 1, 0),
        level=signal,
    )


def _adjust(state: BracketState, signal: Posted, freedom: Posted, side: Posted) -> BracketState:
    """Widen the spread while a price's own effect is too small. Actions that are pinned can only narrow it."""
    shortfall = jnp.where(state.draw == 0, 0, jnp.clip(freedom + state.draw * (signal - state.level) / REACH, -1, 1))
    trend = state.trend + (shortfall - state.trend) / 5
    streak = jnp.where(side * state.streak > 0, state.streak + side, side)
    lost, pace = abs(streak) >= _LOST, jnp.sqrt(_SETTLED / jnp.maximum(state.observations, _SETTLED))
    return state._replace(
        centre=state.centre + state.spread * jnp.clip(signal / REACH, -1, 1) / 10,
        spread=state.spread * jnp.exp(pace * (0.03 + 0.7 * state.trend**2) * shortfall),
        searching=lost,
        level=state.level + (signal - state.level) / 5,
        trend=jnp.where(lost, 0, trend),
        streak=jnp.where(lost, 0, streak),
    )


class ScaledProbes(Probes):
    """It searches for the prices' scale, and then probes about the best guess. It needs no setting, in any units."""

    finds_scale = True

    def standard(self, key: Key[Array, ""], task: Task) -> Posted:
        """A probe's distance from the guess, in spreads. Override it with any draw of about unit variance and no mean.

        This one is normal, but cut off at two, since the regret of a probe grows steeply with its size.
        """
        count, dtype, population = task.box.price_count, task.target.dtype, task.box.scope.population
        shared = population.shape[1] if population and task.prices.personal else 0
        draws = jnp.clip(random.normal(key, count + shared, task.precision or dtype).astype(dtype), -2, 2)
        if not shared:
            return draws
        return (1 - _COMMON_SHARE) ** 0.5 * draws[:count] + _COMMON_SHARE**0.5 * task.box.filled(draws[count:])

    def search(self, task: Task) -> ScaleSearch:
        """The one that suits the game."""
        return task.box.domain.scale_search() or Bracketing()

    def init(self, estimator: Estimator, task: Task) -> State:
        return self.search(task).init(task)

    def ask(self, state: State, belief: Belief, probing: Array, key: Array) -> tuple[State, Posted]:
        task = belief.task
        return self.search(task).ask(state, belief.incentive, self.standard(key, task), probing, key, task)

    def tell(self, state: State, observation: Observation, estimator: Estimator, task: Task) -> State:
        return select_tree(observation.valid.all(), self.search(task).tell(state, observation, task), state)

    def fade(self, state: State, weight: Array) -> State:
        return state._replace(observations=weight * state.observations)

    def scale(self, state: State, estimator: Estimator, learned: State, task: Task) -> Scale:
        return self.search(task).scale(state, task)

    def after_log(self, state: State, prices: Array, task: Task) -> State:
        return self.search(task).after_log(state, prices, task)
