"""RAID with designed probes. It is not in the paper, and the paper's theorems don't cover it."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from raidjax.numerics import random
from raidjax.numerics.box import Box
from raidjax.numerics.loops import each, seldom
from raidjax.numerics.settings import reals, setting
from raidjax.planner import design
from raidjax.planner.design import Stage
from raidjax.planner.estimator import Estimator
from raidjax.planner.goal import Task
from raidjax.planner.least_squares import WithLeastSquares
from raidjax.planner.policy import Observation, Request, State, forever
from raidjax.planner.raid import Thresholded
from raidjax.planner.repeated_sampling import RepeatedSampling, check_margin, default_margin

_LEAD = 0.1
"""A probe may be held for this share of the rounds so far, so the threshold is read that far ahead."""
_REACH = (0.3, 0.9)
_MISSES = 0.1
"""The share of designed probes that may miss the informative region without the design drawing in."""


class Bearings(NamedTuple):
    """Where informative responses have been had."""

    hits: Int[Array, ""]
    misses: Int[Array, ""]
    """Since the last hit."""
    responses: Float[Array, "points n"]
    """The latest informative ones."""
    nearest: Float[Array, " n"]
    """The informative response nearest to the target."""
    anchor: Float[Array, " n"]
    """The incentive observed with it."""


class Progress(NamedTuple):
    """How the present stage has gone."""

    spent: Int[Array, ""]
    missed: Int[Array, ""]
    reach: Float[Array, ""]
    """The share of the way from the centre to the edge of the informative region that designs may go."""


class DesignedState(NamedTuple):
    learned: Any
    bearings: Bearings
    stage: Stage
    progress: Progress
    staging: Bool[Array, ""]
    """Whether the open request is one of the stage's."""


class _Intention(NamedTuple):
    probing: Bool[Array, ""]
    staging: Bool[Array, ""]
    """Whether the probe is to be one of a stage's."""
    replanning: Bool[Array, ""]
    """Whether that takes a new stage."""
    hold: Int[Array, ""]
    """For how long it may exploit."""


class RaidDesigned(WithLeastSquares, Thresholded):
    """Keeps Algorithm 1's threshold, but probes where its own estimate says that information is cheapest.

    It starts with narrow random probes. Then it works through stages, each an optimal design among the
    responses that it can already predict. It holds a probe for many rounds, and learns from exploiting
    rounds too. It observes responses and noisy incentives, and never the game.

    With a `margin`, and always under endogenous noise, it uses Algorithm 2's estimator. Each probe then
    has three trials and one round, and exploiting rounds, which have no instrument, teach it nothing.

    Attributes:
        margin: As for `RaidRepeated`.
        caution: Random probes have this share of the spread of `probe_variance`. They start about
            `probe_mean`, move until one is informative, and then follow the response nearest to the target.
        random_share: The chance that a probe is a random one, which does not depend on the estimate.
        patience: How many times slower than the quickest design it may learn, to save regret. By default
            30,000 where it can hold a probe, and 30 where each round of one is a new experiment.
    """

    kind = "raid-designed"

    margin: Array | None = setting(reals(gt=0), None)
    caution: Array = setting(reals(gt=0, le=1), 0.2)
    random_share: Array = setting(reals(ge=0, le=1), 0.05)
    patience: Array | None = setting(reals(ge=1), None)

    @property
    def trials(self) -> int:
        return 1 if self.margin is None else 3

    @property
    def aggregates(self) -> bool:
        return self.margin is None

    def for_noisy_responses(self, box: Box) -> Self:
        return dataclasses.replace(self, margin=default_margin(box)) if self.margin is None else self

    def margin_in(self, box: Box) -> Any:
        return 0.0 if self.margin is None else self.margin

    def estimator(self, box: Box) -> Estimator:
        if self.margin is None:
            return super().estimator(box)
        return RepeatedSampling(*self.basis(box), jnp.asarray(self.margin))

    def check(self, box: Box) -> None:
        super().check(box)
        check_margin(self.margin, box)

    def learned(self, state: DesignedState) -> State:
        return state.learned

    def init(self, task: Task) -> DesignedState:
        learned, zero, target = super().init(task), jnp.zeros((), int), task.target
        points = jnp.tile(target[None], (learned.theta.shape[1], 1))
        mean = self.probe_moments(task.box.n)[0].astype(target.dtype)
        return DesignedState(
            learned,
            Bearings(zero, zero, points, target, mean),
            Stage(0 * points, jnp.zeros(len(points), int), target),
            Progress(zero, zero, jnp.asarray(_REACH[1], target.dtype)),
            jnp.bool_(False),
        )

    def replans(self, state: DesignedState, t: Array, key: Array, task: Task) -> Any:
        # A subclass may wrap the state in one of its own.
        return isinstance(state, DesignedState) and self._intention(state, t, key, task).replanning

    def _intention(self, state: DesignedState, t: Array, key: Array, task: Task) -> _Intention:
        estimator, bearings, learned = self.estimator(task.box), state.bearings, state.learned
        starting = (bearings.hits < 2 * estimator.features.count) | ~(learned.information > 0)
        due = (self.schedule.due(learned.information) / (1 + _LEAD)).astype(int)
        probing, hold = starting | (t >= due), due - t
        if self.aggregates:  # it exploits only where it can predict, and no longer than it takes to learn more
            at_target = estimator.features(task.target)
            leverage = at_target @ estimator.covariance(learned) @ at_target
            probing |= (leverage > design.TRUSTED) | (bearings.misses > 0)
            hold = jnp.minimum(hold, jnp.minimum(0.5 / leverage, forever()).astype(int))

        coin = jax.random.uniform(random.streams(key, 1)[0].key(0))
        staging = probing & ~starting & (coin >= self.random_share)
        finished = (state.progress.spent >= state.stage.rounds.sum()) | (state.stage.target != task.target).any()
        return _Intention(probing, staging, staging & finished, hold)

    def ask(self, state: DesignedState, t: Array, key: Array, task: Task) -> tuple[State, Request]:
        bearings, learned = state.bearings, state.learned
        probing, staging, replanning, hold = self._intention(state, t, key, task)
        _, scatter, plan = (stream.key(0) for stream in random.streams(key, 3))
        stage, progress = seldom(
            replanning, lambda: self._next_stage(state, t, plan, task), (state.stage, state.progress)
        )
        left = jnp.cumsum(stage.rounds) - progress.spent
        point = (left > 0).argmax()
        staging &= left[point] > 0

        probe = jnp.where(
            staging, stage.incentives[point], bearings.anchor + self.caution * self.scatter(scatter, task)
        )
        incentive = jnp.where(probing, probe, self.exploit(learned.theta, task))
        hold = jnp.where(staging, left[point], jnp.where(probing, 1, hold))
        state = DesignedState(learned, bearings, stage, progress, staging)
        return state, Request(incentive, probing, hold, probing | self.aggregates)

    def tell(self, state: DesignedState, observation: Observation, task: Task) -> DesignedState:
        hit, x, old = self.accepts(observation, task), observation.response[-1], state.bearings

        def distance(x: Array) -> Array:
            return (((x - task.target) / (task.box.upper - task.box.lower)) ** 2).sum()

        nearer = hit & ((old.hits == 0) | (distance(x) < distance(old.nearest)))
        slot = hit & (jnp.arange(len(old.responses)) == old.hits % len(old.responses))
        # Until there is a hit, an action that is too high says that its price is too low.
        box, spread = self.informative_box(task.box), jnp.linalg.norm(self.probe_moments(len(x))[1], axis=1)
        side = (x >= box.upper).astype(x.dtype) - (x <= box.lower).astype(x.dtype)
        drift = jnp.where((old.hits == 0) & observation.valid[-1], self.caution * spread * side, 0)
        bearings = Bearings(
            hits=old.hits + hit,
            misses=jnp.where(hit, 0, old.misses + 1),
            responses=jnp.where(slot[:, None], x[None], old.responses),
            nearest=jnp.where(nearer, x, old.nearest),
            anchor=jnp.where(nearer, observation.incentive[-1], self.limit(old.anchor + drift)),
        )
        rounds = jnp.where(state.staging, 1 if observation.rounds is None else observation.rounds, 0)
        spent, missed, reach = state.progress
        progress = Progress(spent + rounds, missed + jnp.where(hit, 0, rounds), reach)
        learned = super().tell(state.learned, observation, task)
        return DesignedState(learned, bearings, state.stage, progress, state.staging)

    def _next_stage(self, state: DesignedState, t: Array, key: Array, task: Task) -> tuple[Stage, Progress]:
        estimator, (spent, missed, reach), learned = self.estimator(task.box), state.progress, state.learned
        tolerated = _MISSES if self.aggregates else 0.5  # a noisy response misses by chance, and wastes one round
        reach = jnp.clip(reach * jnp.exp((tolerated - missed / jnp.maximum(spent, 1)) / 4), *_REACH)
        box, responses = self.informative_box(task.box), state.bearings.responses
        inset = (1 - reach) / 2 * (box.upper - box.lower)
        lower, upper = box.lower + inset, box.upper - inset
        home = task.target if self.aggregates else jnp.clip(task.target, lower, upper)
        within = Box(jnp.minimum(lower, home), jnp.maximum(upper, home), box.sizes)

        def appraise(x: Array) -> tuple[Array, Array]:
            xi = estimator.features(x)
            incentive = -(xi @ learned.theta.T)
            return xi, jnp.where((self.limit(incentive) == incentive).all(), design.regret(task, x, incentive), jnp.inf)

        parents = jnp.vstack([responses, jnp.tile(home[None], (len(responses) // 2, 1))])
        features, costs = each(appraise, design.candidates(key, parents, within))
        # The pace that meets the threshold of round 2t, with half of the rounds until then to spare.
        now = t.astype(home.dtype)
        pace = 2 * jnp.log(self.schedule(2 * now) / learned.information) / now
        patience = (3e4 if self.aggregates else 30) if self.patience is None else self.patience
        chosen, rounds = design.choose(
            features, costs, estimator.covariance(learned), len(responses), pace, patience, 1 + _LEAD * now
        )
        return Stage(-features[chosen] @ learned.theta.T, rounds, task.target), Progress(0 * spent, 0 * missed, reach)
