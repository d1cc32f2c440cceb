"""Designed probes. They are not in the paper, and the paper's theorems don't cover them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from raidjax.numerics import linalg, random
from raidjax.numerics.loops import map_rows, rare_cond
from raidjax.planner import design
from raidjax.planner.design import Stage
from raidjax.planner.estimator import Estimator
from raidjax.planner.probes import Probes
from raidjax.planner.protocol import Observation, Request, State, forever
from raidjax.problem.feasible import Box
from raidjax.problem.goal import Task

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
    learned: Any
    explored: Explored
    stage: Stage
    progress: StageProgress
    staging: Bool[Array, ""]
    """Whether the open request is one of the stage's."""
    waste: Waste


class _Intention(NamedTuple):
    probing: Bool[Array, ""]
    plain: Bool[Array, ""]
    staging: Bool[Array, ""]
    """Whether the probe is to be one of a stage's."""
    replanning: Bool[Array, ""]
    """Whether that takes a new stage."""
    hold: Int[Array, ""]
    """For how long it may exploit."""


class DesignedProbes(Probes):
    """Probes where the estimate says that information is cheapest, in stages that are optimal designs.

    Attributes:
        random: The source of its random probes. It has `scatter` and `probe_moments`, as `Gaussian` has.
        caution: This and the next two are as for `RaidDesigned`.
    """

    random: Any
    caution: Any
    random_share: Any
    patience: Any

    def draw(self, estimator: Estimator, learned: State, key: Array, task: Task) -> Array:
        """A random probe's distance from its anchor."""
        return self.caution * self.random.scatter(key, task)

    def init(self, policy: Any, learned: State, task: Task) -> DesignedState:
        zero, target = jnp.zeros((), int), task.target
        points = jnp.tile(target[None], (learned.theta.shape[1], 1))
        mean = self.random.probe_moments(task.box.n)[0].astype(target.dtype)
        return DesignedState(
            learned,
            Explored(zero, zero, points, target, mean),
            Stage(0 * points, jnp.zeros(len(points), int), target),
            StageProgress(zero, zero, jnp.asarray(_REACH[1], target.dtype)),
            jnp.bool_(False),
            Waste(zero, jnp.zeros((), target.dtype), jnp.bool_(False)),
        )

    def replans(self, policy: Any, state: DesignedState, t: Array, key: Array, task: Task) -> Any:
        # A subclass may wrap the state in one of its own.
        return isinstance(state, DesignedState) and self._intention(policy, state, t, key, task).replanning

    def _intention(self, policy: Any, state: DesignedState, t: Array, key: Array, task: Task) -> _Intention:
        estimator, explored, learned = policy.estimator(task.box), state.explored, state.learned
        starting = (explored.hits < 2 * estimator.features.count) | ~(learned.information > 0)
        deadline = policy.parts(task.box).schedule.due(learned.information)
        due = (deadline.astype(float) / (1 + _LEAD)).astype(int)
        plain = (t >= deadline) & (state.waste.rounds > _GRACE + t // 2)
        probing, hold = starting | (t >= due), due - t
        if policy.aggregates:  # it exploits only where it can predict, and no longer than it takes to learn more
            at_target = estimator.features(task.target)
            leverage = at_target @ estimator.covariance(learned) @ at_target
            probing |= (leverage > design.TRUSTED) | (explored.misses > 0)
            hold = jnp.minimum(hold, jnp.minimum(0.5 / leverage, forever()).astype(int))

        coin = jax.random.uniform(random.streams(key, 1)[0].key(0))
        staging = probing & ~starting & ~plain & (coin >= self.random_share)
        finished = (state.progress.spent >= state.stage.rounds.sum()) | (state.stage.target != task.target).any()
        return _Intention(probing, plain, staging, staging & finished, hold)

    def ask(self, policy: Any, state: DesignedState, t: Array, key: Array, task: Task) -> tuple[State, Request]:
        explored, learned = state.explored, state.learned
        probing, plain, staging, replanning, hold = self._intention(policy, state, t, key, task)
        _, scatter, plan = (stream.key(0) for stream in random.streams(key, 3))
        stage, progress, waste = rare_cond(
            replanning,
            lambda: self._next_stage(policy, state, t, plan, task),
            (state.stage, state.progress, state.waste),
        )
        left = jnp.cumsum(stage.rounds) - progress.spent
        point = (left > 0).argmax()
        staging &= left[point] > 0

        mean, offset = self.random.probe_moments(task.box.n)[0], self.random.scatter(scatter, task)
        probe = jnp.where(plain, mean.astype(offset.dtype) + offset, explored.anchor + self.caution * offset)
        probe = jnp.where(staging, stage.incentives[point], probe)
        incentive = jnp.where(probing, probe, policy.exploit(learned.theta, task))
        hold = jnp.where(staging, left[point], jnp.where(probing, 1, hold))
        state = DesignedState(learned, explored, stage, progress, staging, waste._replace(plain=plain))
        return state, Request(incentive, probing, hold, probing | policy.aggregates)

    def tell(
        self, policy: Any, state: DesignedState, learned: State, observation: Observation, task: Task
    ) -> DesignedState:
        hit, x, old = policy.accepts(observation, task), observation.response[-1], state.explored

        def distance(x: Array) -> Array:
            return (((x - task.target) / (task.box.upper - task.box.lower)) ** 2).sum()

        nearer = hit & ((old.hits == 0) | (distance(x) < distance(old.nearest)))
        slot = hit & (jnp.arange(len(old.responses)) == old.hits % len(old.responses))
        # Until there is a hit, an action that is too high says that its price is too low.
        box, spread = policy.informative_box(task.box), jnp.linalg.norm(self.random.probe_moments(len(x))[1], axis=1)
        side = box.active(x).astype(x.dtype)
        drift = jnp.where((old.hits == 0) & observation.valid[-1] & ~state.waste.plain, self.caution * spread * side, 0)
        explored = Explored(
            hits=old.hits + hit.astype(int),
            misses=jnp.where(hit, 0, old.misses + 1),
            responses=jnp.where(slot[:, None], x[None], old.responses),
            nearest=jnp.where(nearer, x, old.nearest),
            anchor=jnp.where(nearer, observation.incentive[-1], policy.limit(old.anchor + drift)),
        )
        rounds = jnp.where(state.staging, 1 if observation.rounds is None else observation.rounds, 0)
        spent, missed, reach = state.progress
        progress = StageProgress(spent + rounds, missed + jnp.where(hit, 0, rounds), reach)
        wasted = ~(hit | state.staging | state.waste.plain)
        waste = state.waste._replace(rounds=state.waste.rounds + wasted.astype(int))
        return DesignedState(learned, explored, state.stage, progress, state.staging, waste)

    def _next_stage(
        self, policy: Any, state: DesignedState, t: Array, key: Array, task: Task
    ) -> tuple[Stage, StageProgress, Waste]:
        estimator, (spent, missed, reach), learned = policy.estimator(task.box), state.progress, state.learned
        tolerated = _MISSES if policy.aggregates else 0.5  # a noisy response misses by chance, and wastes one round
        reach = jnp.clip(reach * jnp.exp((tolerated - missed / jnp.maximum(spent, 1)) / 4), *_REACH)
        box, responses = policy.informative_box(task.box), state.explored.responses
        inset = (1 - reach) / 2 * (box.upper - box.lower)
        lower, upper = box.lower + inset, box.upper - inset
        home = task.target if policy.aggregates else jnp.clip(task.target, lower, upper)
        within = Box(jnp.minimum(lower, home), jnp.maximum(upper, home), box.sizes)

        def appraise(x: Array) -> tuple[Array, Array]:
            xi = estimator.features(x)
            incentive = -(xi @ learned.theta.T)
            return xi, jnp.where(
                (policy.limit(incentive) == incentive).all(), design.regret(task, x, incentive), jnp.inf
            )

        parents = jnp.vstack([responses, jnp.tile(home[None], (len(responses) // 2, 1))])
        features, costs = map_rows(appraise, design.candidates(key, parents, within))
        # The pace that meets the threshold of round 2t, with half of the rounds until then to spare.
        now = t.astype(home.dtype)
        pace = 2 * jnp.log(policy.parts(task.box).schedule(2 * now) / learned.information) / now
        patience = (3e4 if policy.aggregates else 30) if self.patience is None else self.patience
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
