"""Designed probes. They are not in the paper, and the paper's theorems don't cover them.

Under heavy noise a wrong estimate can lead to probes that never correct it. So it counts the rounds that it has wasted,
on random probes that missed and on stages that taught far less than they promised. Once those are half of all its
rounds, it makes plain probes whenever it is behind the threshold. At first it spends spare rounds on cheaper, slower
probes, so their number grows faster than the threshold until `patience` binds.

A hold reaches it as one observation, whose noise the simulator draws once and divides by √rounds. That is exact for
normal noise, and has the right variance for any.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from raidjax.errors import InputError
from raidjax.numerics import linalg, random
from raidjax.numerics.loops import map_rows, rare_cond
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.probes import design
from raidjax.planner.probes.base import AboutGaussian, Belief
from raidjax.planner.probes.design import Stage
from raidjax.planner.protocol import Observation, forever
from raidjax.problem.feasible import Box
from raidjax.problem.task import Task

_LEAD = 0.1
"""A probe may be held for this share of the rounds so far, so the threshold is read that far ahead."""
_REACH = (0.3, 0.9)
_MISSES = 0.1
"""The share of designed probes that may miss the informative region without the design drawing in."""
_DELIVERY = 0.25
"""The share of the gain that its design promised, below which a stage was wasted."""
_GRACE = 30
"""The rounds that a poor start may waste, beyond half of them all."""


class Explored(NamedTuple):
    """Where it has had informative responses."""

    hits: Int[Array, ""]
    misses: Int[Array, ""]
    """Since the last hit."""
    responses: Float[Array, "points n"]
    """The latest informative ones."""
    nearest: Float[Array, " n"]
    """The informative response nearest to the target."""
    anchor: Float[Array, " n"]
    """The incentive observed with it."""


class StageProgress(NamedTuple):
    """How the present stage has gone."""

    spent: Int[Array, ""]
    missed: Int[Array, ""]
    reach: Float[Array, ""]
    """The share of the way from the centre to the edge of the informative region that designs may go."""


class Waste(NamedTuple):
    """What its own choices have lost. Under heavy noise, a wrong estimate can lead to probes that never correct it."""

    rounds: Int[Array, ""]
    """Those of random probes that missed, and of stages that taught too little."""
    owed: Float[Array, ""]
    """The information that the present stage must reach."""
    plain: Bool[Array, ""]
    """Whether the open request is a probe of Algorithm 1's, which relies on nothing that was observed."""


class DesignedState(NamedTuple):
    explored: Explored
    stage: Stage
    progress: StageProgress
    staging: Bool[Array, ""]
    """Whether the open request is one of the stage's."""
    waste: Waste


class DesignedProbes(AboutGaussian):
    """Probes where the estimate says that information is cheapest, in stages that are optimal designs.

    Attributes:
        plain: Its random probes are these, but narrower.
        caution: This and the next two are as for `RaidDesigned`.
    """

    caution: Any
    random_share: Any
    patience: Any

    def check(self, box: Box, estimator: Estimator) -> None:
        super().check(box, estimator)
        if box.obscured or box.context:
            raise InputError(
                "designed probes choose the responses that they will see, which takes every action and no context. "
                'policy.kind = "raid-auto" needs neither'
            )
        if not (box.fully_priced and estimator.dense):
            raise InputError(
                "designed probes choose responses anywhere in the box, and weigh them by one covariance for all "
                "coordinates. That takes a price for each coordinate, no constraints, and features that all share. "
                'policy.kind = "raid-auto" needs none of those'
            )

    def init(self, estimator: Estimator, task: Task) -> DesignedState:
        zero, target = jnp.zeros((), int), task.target
        points = jnp.tile(target[None], (estimator.features.count, 1))
        mean = self.plain.moments(task.box.n)[0].astype(target.dtype)
        return DesignedState(
            Explored(zero, zero, points, target, mean),
            Stage(0 * points, jnp.zeros(len(points), int), target),
            StageProgress(zero, zero, jnp.asarray(_REACH[1], target.dtype)),
            jnp.bool_(False),
            Waste(zero, jnp.zeros((), target.dtype), jnp.bool_(False)),
        )

    def timing(self, state: DesignedState, belief: Belief) -> tuple[Array, Array]:
        due = (belief.schedule.due(belief.information).astype(float) / (1 + _LEAD)).astype(int)
        probing, hold = _starting(state, belief) | (belief.t >= due), due - belief.t
        if belief.aggregates:  # it exploits only where it can predict, and no longer than it takes to learn more
            at_target = belief.estimator.features(belief.task.target)
            leverage = at_target @ belief.estimator.covariance(belief.learned) @ at_target
            probing |= (leverage > design.TRUSTED) | (state.explored.misses > 0)
            hold = jnp.minimum(hold, jnp.minimum(0.5 / leverage, forever()).astype(int))
        return probing, hold

    def replans(self, state: DesignedState, belief: Belief, key: Array) -> Any:
        return self._staging(state, belief, self.timing(state, belief)[0], key) & _finished(state, belief.task)

    def _staging(self, state: DesignedState, belief: Belief, probing: Array, key: Array) -> Array:
        """Whether this round is to have one of a stage's probes."""
        coin = jax.random.uniform(random.streams(key, 1)[0].key(0))
        return probing & ~_starting(state, belief) & ~_giving_up(state, belief) & (coin >= self.random_share)

    def ask(self, state: DesignedState, belief: Belief, probing: Array, key: Array) -> tuple[DesignedState, Array]:
        task, staging, plain = belief.task, self._staging(state, belief, probing, key), _giving_up(state, belief)
        _, scatter, plan = (stream.key(0) for stream in random.streams(key, 3))
        stage, progress, waste = rare_cond(
            staging & _finished(state, task),
            lambda: self._next_stage(state, belief, plan),
            (state.stage, state.progress, state.waste),
        )
        point, left = stage.after(progress.spent)
        staging &= left > 0

        mean, offset = self.plain.moments(task.box.n)[0], self.plain.scatter(scatter, task)
        probe = jnp.where(plain, mean.astype(offset.dtype) + offset, state.explored.anchor + self.caution * offset)
        state = DesignedState(state.explored, stage, progress, staging, waste._replace(plain=plain))
        return state, jnp.where(staging, stage.incentives[point], probe)

    def rounds(self, state: DesignedState) -> Array:
        return jnp.where(state.staging, state.stage.after(state.progress.spent)[1], 1)

    def tell(self, state: DesignedState, observation: Observation, estimator: Estimator, task: Task) -> DesignedState:
        hit, x, old = estimator.accepts(observation), observation.response[-1], state.explored

        def distance(x: Array) -> Array:
            return (((x - task.target) / (task.box.upper - task.box.lower)) ** 2).sum()

        nearer = hit & ((old.hits == 0) | (distance(x) < distance(old.nearest)))
        slot = hit & (jnp.arange(len(old.responses)) == old.hits % len(old.responses))
        # Until there is a hit, an action that is too high says that its price is too low.
        box, spread = task.box.inset(estimator.least_clearance), jnp.linalg.norm(self.plain.moments(len(x))[1], axis=1)
        side = box.active(x).astype(x.dtype)
        drift = jnp.where((old.hits == 0) & observation.valid[-1] & ~state.waste.plain, self.caution * spread * side, 0)
        explored = Explored(
            hits=old.hits + hit.astype(int),
            misses=jnp.where(hit, 0, old.misses + 1),
            responses=jnp.where(slot[:, None], x[None], old.responses),
            nearest=jnp.where(nearer, x, old.nearest),
            anchor=jnp.where(nearer, observation.incentive[-1], task.price_range.clip(old.anchor + drift)),
        )
        rounds = jnp.where(state.staging, 1 if observation.rounds is None else observation.rounds, 0)
        spent, missed, reach = state.progress
        progress = StageProgress(spent + rounds, missed + jnp.where(hit, 0, rounds), reach)
        wasted = ~(hit | state.staging | state.waste.plain)
        waste = state.waste._replace(rounds=state.waste.rounds + wasted.astype(int))
        return DesignedState(explored, state.stage, progress, state.staging, waste)

    def _next_stage(self, state: DesignedState, belief: Belief, key: Array) -> tuple[Stage, StageProgress, Waste]:
        task, estimator, learned, (spent, missed, reach) = belief.task, belief.estimator, belief.learned, state.progress
        tolerated = _MISSES if belief.aggregates else 0.5  # a noisy response misses by chance, and wastes one round
        reach = jnp.clip(reach * jnp.exp((tolerated - missed / jnp.maximum(spent, 1)) / 4), *_REACH)
        box, responses = task.box.inset(estimator.least_clearance), state.explored.responses
        inset = (1 - reach) / 2 * (box.upper - box.lower)
        lower, upper = box.lower + inset, box.upper - inset
        home = task.target if belief.aggregates else jnp.clip(task.target, lower, upper)
        within = Box(jnp.minimum(lower, home), jnp.maximum(upper, home), box.sizes)

        def appraise(x: Array) -> tuple[Array, Array]:
            xi = estimator.features(x)
            incentive = -(xi @ learned.theta.T)
            return xi, jnp.where(
                (task.price_range.clip(incentive) == incentive).all(), design.regret(task, x, incentive), jnp.inf
            )

        parents = jnp.vstack([responses, jnp.tile(home[None], (len(responses) // 2, 1))])
        features, costs = map_rows(appraise, design.candidates(key, parents, within))
        # The pace that meets the threshold of round 2t, with half of the rounds until then to spare.
        now = belief.t.astype(home.dtype)
        pace = 2 * jnp.log(belief.schedule(2 * now) / learned.information) / now
        patience = (3e4 if belief.aggregates else 30) if self.patience is None else self.patience
        covariance = estimator.covariance(learned)
        chosen, rounds, expected = design.choose(
            features, costs, covariance, len(responses), pace, patience, 1 + _LEAD * now
        )
        waste = state.waste._replace(
            rounds=state.waste.rounds + jnp.where(learned.information < state.waste.owed, spent, 0),
            owed=learned.information * (linalg.trace(covariance) / expected) ** _DELIVERY,
        )
        stage = Stage(-features[chosen] @ learned.theta.T, rounds, task.target)
        return stage, StageProgress(0 * spent, 0 * missed, reach), waste


def _starting(state: DesignedState, belief: Belief) -> Bool[Array, ""]:
    """Whether it knows too little yet for a design."""
    return (state.explored.hits < 2 * belief.estimator.features.count) | ~(belief.information > 0)


def _giving_up(state: DesignedState, belief: Belief) -> Bool[Array, ""]:
    """Whether it is behind the schedule, and has wasted so many rounds that plain probes are the safer."""
    return (belief.t >= belief.schedule.due(belief.information)) & (state.waste.rounds > _GRACE + belief.t // 2)


def _finished(state: DesignedState, task: Task) -> Bool[Array, ""]:
    """Whether the stage is used up, or was made for another target."""
    return (state.progress.spent >= state.stage.rounds.sum()) | (state.stage.target != task.target).any()
