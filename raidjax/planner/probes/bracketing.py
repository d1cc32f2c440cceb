"""Steering the responses to their aim with no model, which finds where the prices lie and how far to vary them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.numerics.loops import select_tree
from raidjax.planner.probes import signals
from raidjax.planner.probes.base import ScaleSearch
from raidjax.planner.probes.signals import Logged, aimed, visible_shares
from raidjax.planner.protocol import Observation
from raidjax.planner.scale import REACH, Scale
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task

_LEAST_REACH, _NOISY_REACH, _INSIDE = 1e-3, 0.15, 0.15
_LONGEST_SEARCH, _CAUTIOUS = 150, 30
_TINY_STEP = 2**-10
"""The first step, where the least effect would show. One that is too long costs far more than one too short."""
_LEAP, _LONG_LEAP = 2**3, 2**16
"""The most by which the second step is longer than the first: as a rule, and after that tiny one."""
_SETTLED = 100
"""After so many readings the slope changes ever more slowly, since a chance run of wide probes costs much regret."""


class BracketState(NamedTuple):
    """What is known of each price."""

    centre: Posted
    """The next to try."""
    slope: Posted
    """The change in it that would move its signal by one."""
    radius: Posted
    """Its longest step."""
    streak: Posted
    """The steps in a row that the radius has cut short, since the signal last changed its sign."""
    side: Posted
    """That sign, when it was last clear."""
    last: Posted
    """This and the next are the price and the signal, before any aim is taken off, when it was last not probed."""
    position: Posted
    level: Posted
    """The recent signal."""
    trend: Posted
    """How steadily the probes have been changing the slope, from -1 to 1."""
    draw: Posted
    """The open probe's distance from the centre, in spreads. Zero if there is none."""
    located: Bool[Array, " prices"]
    """Whether it is known to be near the range in which its actions respond."""
    searching: Bool[Array, " prices"]
    """Whether it is too far from its aim to be probed."""
    steps: Float[Array, ""]
    """Those that searches have lately taken."""
    reach: Float[Array, ""]
    """The share of the box by which a probe is to move the signal."""
    observations: Float[Array, ""]


class _Signal(NamedTuple):
    """A response as each price bears on it. All are shares of the box, or of the price's actions."""

    position: Posted
    miss: Posted
    error: Posted
    freedom: Posted


class Bracketing(ScaleSearch):
    """Each price has a signal: how far the actions that it bears on are above their aim, as a share of the box.

    It seeks the signal's zero by the secant method, within a radius that grows on a plateau and shrinks when the sign
    changes. Near the zero it lets the price be probed, and the probes then keep the slope up to date.

    Attributes:
        reach: The share of the box by which a probe of a personal price moves its action. Noise widens that, and a
            model that does not fit narrows it.
    """

    reach: Any = REACH

    def init(self, task: Task) -> BracketState:
        zero, centre = task.unpriced, task.price_range.clip(task.unpriced)
        first = centre, zero + 10, zero + 1, zero + 3, zero, centre, zero, zero, zero, zero, zero != 0, zero == 0
        return BracketState(*first, zero[0], zero[0] + self._widest(task), zero[0])

    def _widest(self, task: Task) -> Any:
        return REACH if task.box.searched or task.box.obscured else self.reach

    def scale(self, state: BracketState, task: Task) -> Scale:
        side = task.box.side
        return Scale(state.centre, state.slope * state.reach, state.reach * side, ~state.searching.any())

    def ask(
        self, state: BracketState, guess: Posted, draw: Posted, probing: Array, key: Array, task: Task
    ) -> tuple[BracketState, Posted]:
        _, spread, _, found = self.scale(state, task)
        if not task.box.searched:  # the search has left the slope rough, and a wide probe costs much regret
            draw = draw * jnp.minimum(state.observations / _CAUTIOUS, 1)
        if task.price_range.constraints is not None:
            draw = task.price_range.allowed_part(guess, spread * draw) / spread
        centre, draw = jnp.where(probing & found, guess, state.centre), jnp.where(probing & found, draw, 0)
        return state._replace(centre=centre, draw=draw), centre + spread * draw

    def tell(self, state: BracketState, observation: Observation, task: Task) -> BracketState:
        signal, probed = _signal(state, observation, task), (state.draw != 0).any()
        after = select_tree(
            probed, _after_probe(state, signal, task), _after_step(state, observation.posted, signal, task)
        )
        if task.box.searched:  # once its search is over the pricer steers, and the probes alone tell the slope
            after = select_tree(probed | state.searching.any(), after, state._replace(level=signal.miss))
        after = self._with_reach(after, observation, task)
        return after._replace(
            slope=jnp.clip(
                after.slope, 1e-30, jnp.minimum(task.price_range.widths(state.slope) / 3 / after.reach, 1e30)
            ),
            draw=task.unpriced,
            observations=state.observations + 1,
        )

    def _with_reach(self, state: BracketState, observation: Observation, task: Task) -> BracketState:
        if observation.error is None:
            return state
        deviation = observation.error * jnp.sqrt(observation.rounds.astype(state.reach.dtype))
        noise = (deviation / task.box.side).mean()
        if task.box.obscured:  # noise does not bias a fit of the readings, so a smaller signal will do
            widest = jnp.clip(
                10 * noise, jnp.where(state.searching.any(), self._widest(task), self.reach), _NOISY_REACH
            )
        else:
            # Wide probes of common prices are for finding where actions leave their bounds.
            free = observation.interior.all() & ~state.searching.any()
            least = jnp.where(free, jnp.maximum(self._widest(task) / 2, self.reach), self._widest(task))
            widest = jnp.clip(12 * noise, least, _NOISY_REACH)
        narrowest = jnp.clip(noise / 2, _LEAST_REACH, 1.2 * state.reach)
        change = jnp.exp(0.02 - 0.15 * (0 if observation.misfit is None else jnp.minimum(observation.misfit, 1).mean()))
        near = observation.probing & ~state.searching.any()
        reach = jnp.where(state.searching.any(), widest, state.reach * jnp.where(near, change, 1))
        return state._replace(
            reach=jnp.clip(reach, narrowest, jnp.maximum(widest, (0.6 if task.box.obscured else 0.9) * state.reach))
        )

    def after_log(self, state: BracketState, prices: Array, responses: Array, task: Task) -> BracketState:
        """The slope is then that by which the logged prices and responses vary."""
        (slope, known), centre, fresh = Logged.of(prices, responses, task), prices.mean(0), self.init(task)
        slope = jnp.where(known, slope, fresh.slope)
        return fresh._replace(
            centre=centre, last=centre, slope=slope, radius=slope / 4, located=known, searching=~known
        )


def _signal(state: BracketState, observation: Observation, task: Task) -> _Signal:
    """Until a price is located it aims well inside of the box, where a miss on either side is plain to see."""
    prices, error = task.prices, task.rounding if observation.error is None else observation.error
    position, size = signals.signal(observation.response[0], task), prices.unsigned.gather(task.box.side)
    miss = position - aimed(task, jnp.where(state.located, 0, _INSIDE))
    if task.price_range.constraints is not None:  # they may keep the prices from answering a part of it
        step = state.slope.mean() * state.reach
        miss = task.price_range.allowed_part(observation.posted, step * miss) / step
    return _Signal(position, miss, prices.unsigned.gather(error) / size, prices.average(observation.free.shares))


def _after_step(state: BracketState, posted: Posted, signal: _Signal, task: Task) -> BracketState:
    """The next step of the secant method."""
    (position, miss, error, freedom), taken = signal, posted - state.last
    clear, near = abs(miss) > 3 * error, (abs(miss) + 2 * error < _INSIDE) & (freedom > 0.05)
    slope, flat = _secant(state, posted, signal)
    radius, streak = _radius(state._replace(slope=slope), taken, signal)
    leap, opening = _leap(state, posted, signal), (state.last == task.price_range.clip(task.unpriced)).all()
    slope, radius = select_tree(opening & (posted == state.centre) & (leap[1] > radius), leap, (slope, radius))
    radius = jnp.where((state.observations == 0) & (freedom > 0.5).any() & (error < 1e-8).all(), _TINY_STEP, radius)
    size = jnp.maximum(slope * abs(miss) * jnp.where(clear, 1, 0.5), jnp.where(flat, 8 * abs(taken), 0))
    cut = size >= radius
    centre = task.price_range.clip(posted + jnp.sign(miss) * jnp.minimum(size, radius))
    blocked = clear & (centre == posted)
    idle = task.box.has_fixed and task.prices.unsigned.gather(task.box.upper - task.box.lower) == 0
    idle = idle | (visible_shares(task) == 0)
    located = near | blocked | idle | (state.located & (abs(miss) < 4 * _INSIDE))
    searching = _is_lost(state, signal, blocked, task) & jnp.logical_not(idle)
    return state._replace(
        centre=centre,
        slope=jnp.where(cut, jnp.clip(radius / jnp.maximum(abs(miss), state.reach), slope / 2, 4 * slope), slope),
        radius=radius,
        streak=jnp.where(cut, streak + 1, jnp.minimum(streak, 3)),
        side=jnp.where(clear, jnp.sign(miss), state.side),
        last=posted,
        position=position,
        level=miss,
        located=located,
        searching=searching,
        steps=jnp.where(searching.any(), state.steps + 1, 0.99 * state.steps),
    )


def _secant(state: BracketState, posted: Posted, signal: _Signal) -> tuple[Posted, Bool[Array, " prices"]]:
    """The slope, moved as far as the last step shows it to be off, and whether that step had no effect at all."""
    (position, miss, error, freedom), taken = signal, posted - state.last
    progress = jnp.sign(taken) * (state.position - position)
    earlier = miss * jnp.sign(taken) + progress
    # Only a step of its own against a clear miss says anything, and not if other prices undid it.
    telling = (posted == state.centre) & (earlier > 4 * error) & (progress > -3 * error - earlier / 50)
    # Where they moved their own actions far more, they may also have hidden its effect.
    alone = (freedom < 0.05) | (
        (abs(position - state.position) - 3 * error).max() < 2 * jnp.maximum(progress, earlier / 2)
    )
    least, most = (abs(taken) / jnp.maximum(progress + sign * 2 * error, 1e-30) for sign in (1, -1))
    slope = jnp.clip(jnp.clip(state.slope, least, most), state.slope / 4, jnp.where(alone, 2, 1) * state.slope)
    flat = progress + jnp.where(freedom < 0.05, -2, 1) * error < earlier / 8
    return jnp.where(telling, slope, state.slope), telling & alone & flat


def _leap(state: BracketState, posted: Posted, signal: _Signal) -> tuple[Posted, Posted]:
    """The slope and the radius that a first step shows, where it went only a small part of the way, and else zeros.

    The prices moved together, and may have undone each other's effects. So each is taken to have had at least the
    usual one, and one whose actions are on a bound the greatest. Noise may have hidden some of an effect too.
    """
    (position, miss, error, freedom), taken = signal, abs(posted - state.last)
    progress, weights = jnp.sign(miss) * (state.position - position), jnp.where(freedom > 0.5, abs(miss), 0)
    usual, noise, way = jnp.stack([progress, error, weights]) @ weights / jnp.maximum(weights.sum(), 1e-30)
    effect = jnp.where(freedom > 0.5, jnp.maximum(progress, usual), abs(progress).max()).clip(0) + 2 * error
    farthest = jnp.maximum(abs(miss), way)
    longest = jnp.where(taken > _TINY_STEP, _LEAP, jnp.where(usual > 3 * noise, _LONG_LEAP, 1 / _TINY_STEP))
    short = (
        (miss * state.side > 0) & (taken > 0.99 * state.radius) & (usual > -3 * noise) & (way > 2 * usual + 4 * noise)
    )
    length = jnp.where(short, taken * jnp.minimum(farthest / effect, longest), 0)
    return length / jnp.maximum(farthest, 1e-30), length


def _radius(state: BracketState, taken: Posted, signal: _Signal) -> tuple[Posted, Posted]:
    """It shrinks when the signal changes its sign, and grows ever faster while it keeps that. With it, the streak."""
    clear, size = abs(signal.miss) > 3 * signal.error, abs(taken)
    passed, short = clear & (signal.miss * state.side < 0), clear & (size > 0.99 * state.radius)
    growth = jnp.clip(0.6 * state.streak, 0.6, 2) + jnp.where(state.streak > 8, 2, 0)
    shrunk = jnp.maximum(0.6 * size, state.radius / 3)
    radius = jnp.where(passed, shrunk, jnp.where(short, growth, 1) * state.radius)
    # About the aim the slope is known. A miss that appears there comes from a change in the costs or the target.
    earlier = jnp.minimum(abs(state.level), abs(signal.miss + state.position - signal.position))
    at_rest = (earlier < state.reach) & (size < state.slope * state.reach) & state.located
    usual = state.slope * jnp.maximum(abs(signal.miss) / 2, 2 * state.reach)
    free = (abs(signal.miss) < state.reach) & (signal.freedom > 0.05)
    radius = jnp.where(free | (at_rest & (abs(signal.miss) > state.reach)), jnp.maximum(radius, usual), radius)
    return radius, jnp.where(at_rest, 3, jnp.where(passed, 0, state.streak))


def _is_lost(state: BracketState, signal: _Signal, blocked: Array, task: Task) -> Bool[Array, " prices"]:
    """Whether a price is too far from its aim to be probed. One that is out of reach counts only at first."""
    pinned, beyond = signal.freedom < 0.05, abs(signal.miss) - 3 * signal.error
    if task.box.searched:
        coarse = (state.observations == 0) | (abs(signal.position - state.position) > 2 * REACH)
        far = state.searching & ((beyond > REACH) | pinned | coarse)
    else:
        far = ~state.located | (pinned & (beyond > 0)) | ((beyond > 3 * state.reach) & ~blocked.any())
    return far & ~blocked & (state.steps < jnp.where(state.searching.any(), _LONGEST_SEARCH, _LONGEST_SEARCH / 3))


def _after_probe(state: BracketState, signal: _Signal, task: Task) -> BracketState:
    """Raise the slope while a price's own effect is too small. Actions that are pinned can only lower it."""
    effect = state.draw * (signal.miss - state.level) / state.reach
    usual, freedom = state.draw != 0, signal.freedom * visible_shares(task)
    shortfall = jnp.where(usual, jnp.clip(freedom * state.draw**2 + effect, -1, 1), 0)
    trend = state.trend + (shortfall - state.trend) / 4
    pace = jnp.sqrt(_SETTLED / jnp.maximum(state.observations, _SETTLED))
    level = state.level + jnp.where(usual, signal.miss - state.level, 0) / 5
    return state._replace(
        slope=state.slope * jnp.exp((0.05 * pace + 2 * trend**2) * shortfall), level=level, trend=trend
    )
