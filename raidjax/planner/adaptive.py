"""A learner that goes by steady responses, tests its model against them, and corrects its prices by what it sees."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.errors import InputError
from raidjax.numerics.loops import select_tree, when
from raidjax.planner.each_round import EachRound
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.estimators.blocks import BlockLeastSquares
from raidjax.planner.learner import Learner, LearnerState
from raidjax.planner.pricers.anticipating import Anticipating, unexplained
from raidjax.planner.pricers.base import Pricer
from raidjax.planner.pricers.corrected import Corrected
from raidjax.planner.pricers.search import Search
from raidjax.planner.pricers.trust_region import CorrectedSearch
from raidjax.planner.probes.base import Belief
from raidjax.planner.protocol import Observation, Request, State, forever
from raidjax.planner.steady_state import SteadyState
from raidjax.problem.feasible import Box
from raidjax.problem.prices import MAX_PRICES
from raidjax.problem.task import Task

_PROBES_IN_A_ROW = 4
"""After so many it tries its best guess, and so corrects that."""
_WATCHED = 4
"""Of a long hold it reads so many times the threshold's rounds, and skips the rest."""
_REFUTED = 10.0
"""A misfit beyond this is far more than a poor model leaves."""
_DRIFT = 10.0
"""The misfit that responses stand for which have long missed to one side, by less than their noise."""

_LOOKS = 16
"""With a `memory`, it looks at the response at least so often in one."""


class Adaptive(Learner):
    """A `Learner` that finds out for itself about lag, noise, drift and a model that is wrong.

    It holds each price until the response is steady, so its parts are told of whole holds. Its estimator must be a
    `BlockLeastSquares`, which forgets whatever a response refutes. Its `settle` is only the least that it waits.

    With a context no response is steady. It then learns from every round, and its parts are told of each.
    """

    @property
    def aggregates(self) -> bool:
        return True

    @property
    def adapts(self) -> bool:
        return True

    @property
    def settling(self) -> None:
        return None

    @property
    def _steady(self) -> SteadyState:
        return SteadyState(0 if self.settle is None else self.settle - 1, self.trials)

    @property
    def _each_round(self) -> EachRound:
        return EachRound(self._steady.least_wait)

    def check(self, box: Box) -> None:
        if self.assembled(box).estimator.dense:
            raise InputError(f"{self.label} tests its model by the variances that only BlockLeastSquares keeps")
        super().check(box)

    def _usual_pricer(self, box: Box) -> Pricer:
        if box.context is None:
            return CorrectedSearch() if box.searched else Corrected()
        return Search() if box.searched or (self.price_range.limited and 1 < box.n <= MAX_PRICES) else Anticipating()

    def _suited(self, estimator: Estimator, box: Box) -> Estimator:
        wanted = box.context and isinstance(estimator, BlockLeastSquares)
        return dataclasses.replace(estimator, instrumented=True) if wanted else estimator  # type: ignore[call-arg]

    def _first_hold(self, task: Task) -> State:
        return (self._each_round if task.context else self._steady).init(task)

    def _information(self, claimed: Array, state: LearnerState, task: Task) -> Array:
        """Under a context only the probes show the slopes, and they do so even if the model keeps being refuted."""
        if not task.context or task.box.obscured:
            return claimed
        probes = state.steady.probes.astype(claimed.dtype)
        return jnp.clip(claimed, probes / (6 + task.box.price_count * task.box.searched), probes / 5)

    def replans(self, state: LearnerState, t: Array, key: Array, task: Task) -> Any:
        """Runs that begin their holds together also learn from them together."""
        return False if task.context else ~self._steady.is_open(state.steady, task)

    def _ask(self, state: LearnerState, t: Array, key: Array, task: Task) -> tuple[LearnerState, Request]:
        if task.context:
            return self._next_round(state, t, key, task)
        state = when(~self._steady.is_open(state.steady, task), lambda: self._next_hold(state, t, key, task), state)
        return state, self._steady.request(state.steady, t)

    def _next_round(self, state: LearnerState, t: Array, key: Array, task: Task) -> tuple[LearnerState, Request]:
        """A probe or the best guess, for one round of a context."""
        parts, state = self.assembled(task.box), self._replanned(state, task)
        model, memory = self.model(state, task), state.steady
        scale, guess, expected = model.scale(), self.exploit(state, task), parts.pricer.expected(state.pricer, model)
        threshold = parts.threshold(t) if parts.threshold else t.astype(float)
        affordable = self._can_probe(memory.probes, t, threshold, 0, task) | ~scale.found
        state, request = self._choose(state, t, key, task, lambda _: affordable & (memory.in_a_row < _PROBES_IN_A_ROW))
        memory = self._each_round.begin(memory, request, guess, expected, scale, task)
        return state._replace(steady=memory), Request(request.incentive, request.probing, 1, True)

    def _next_hold(self, state: LearnerState, t: Array, key: Array, task: Task) -> LearnerState:
        """Any prices that the pricer wants tried, or else a probe, or else the best guess."""
        parts, state = self.assembled(task.box), self._replanned(state, task)
        scale, memory = self.model(state, task).scale(), state.steady
        threshold = parts.threshold(t) if parts.threshold else t.astype(float)
        wait, block = self._steady.shortest(memory, scale.reach)
        affordable = self._can_probe(memory.probes, t, threshold, wait + 2 * block, task)
        trying, trial = parts.pricer.trial(state.pricer) or (jnp.bool_(False), task.unpriced)
        trying &= affordable | (memory.probes < t // 3)

        def allowed(belief: Belief) -> Array:
            """A guess is tried before it is probed about, and again after a few probes, or a correction for a miss."""
            missed = ~memory.hold.probing & (abs(memory.response - task.target) > scale.reach).any()
            near = jnp.where(missed & task.box.steered, 0.5, 2)
            tried = (abs(belief.incentive - memory.exploited) <= near * scale.spread).all()
            return affordable & ~trying & ((tried & (memory.in_a_row < _PROBES_IN_A_ROW)) | ~scale.found)

        state, request = self._choose(state, t, key, task, allowed)
        longest = forever() if self.memory is None else (self.memory / _LOOKS).astype(int)
        wanted = Request(
            incentive=task.price_range.clip(jnp.where(trying, trial, request.incentive)),
            probing=request.probing | trying,
            hold=jnp.where(affordable, jnp.minimum(request.hold, longest), longest),
        )
        watched = (_WATCHED * threshold).astype(int)
        return state._replace(steady=self._steady.begin(memory, wanted, t, scale, watched, task))

    def _can_probe(self, probes: Array, t: Array, threshold: Array, length: Any, task: Task) -> Bool[Array, ""]:
        """A model that keeps being refuted never meets the threshold, so probes stop at a few times the usual need.

        However slow the agents are, it takes some holds of this `length` for each unknown. A search needs more.
        """
        features = self.assembled(task.box).estimator.features.count
        holds = (features + min(task.box.price_count, 30)) * jnp.log(2 + t.astype(float))
        holds *= 2 if task.box.searched or task.box.obscured else 0.5
        return probes.astype(float) < (10 + features / 2) * threshold + holds * (10 + jnp.asarray(length, float))

    def _tell(self, state: LearnerState, observation: Observation, task: Task) -> LearnerState:
        if task.context:
            return select_tree(observation.valid.all(), self._after_round(state, observation, task), state)
        memory, reading, done = self._steady.tell(state.steady, observation, task)
        state = state._replace(steady=memory)
        if not self.assembled(task.box).estimator.refutable:  # to such a one, even the least move is telling
            return when(done, lambda: self._learn(state, reading, task), state)
        return when(done, lambda: self._after_hold(state, reading, task), state)

    def _after_hold(self, state: LearnerState, reading: Observation, task: Task) -> LearnerState:
        """A probe that refutes the model may be the first sign of a change, so the best guess is tried next."""
        (state, reading), memory = self._tested(state, reading, task), state.steady
        refuted = reading.probing & (reading.misfit > _REFUTED).any()
        memory = memory._replace(in_a_row=jnp.where(refuted, _PROBES_IN_A_ROW, memory.in_a_row))
        return self._learn(state._replace(steady=memory), reading, task, memory.hold.novel)

    def _after_round(self, state: LearnerState, observation: Observation, task: Task) -> LearnerState:
        model, estimator = self.model(state, task), self.assembled(task.box).estimator
        noise = unexplained(model) if estimator.refutable else task.box.side
        memory, reading = self._each_round.tell(state.steady, observation, noise, task)
        state, astray = self._taught(state._replace(steady=memory), reading, task), reading.lag.astray
        # Responses to prices that were far too large would mislead the model for a long time.
        return when(astray, lambda: self.init(task)._replace(probes=state.probes, steady=memory), state)

    def _taught(self, state: LearnerState, reading: Observation, task: Task) -> LearnerState:
        if not (estimator := self.assembled(task.box).estimator).refutable:
            return self._learn(state, reading, task)
        # Among so many rounds, noise alone would often refute the model by the usual margin.
        state, tested = self._tested(state, reading._replace(error=2 * reading.error), task)
        misfit = jnp.where(reading.drifting, _DRIFT, 0).astype(reading.error.dtype)
        learned = when(reading.drifting.any(), lambda: estimator.forgetting(state.learned, misfit), state.learned)
        # A round that the model foretold but for rounding would only add more of that to the sums.
        rounding = 1e3 * jnp.finfo(misfit.dtype).eps * abs(task.prices.force(reading.posted)).max()
        novel = reading.probing | (abs(tested.surprise) > rounding).any()
        return self._learn(state._replace(learned=learned), tested._replace(error=reading.error), task, novel)

    def _tested(self, state: LearnerState, reading: Observation, task: Task) -> tuple[LearnerState, Observation]:
        """Test the model against a steady response. The more is known of it, the smaller an error is tolerated."""
        estimator, scale = self.assembled(task.box).estimator, self.model(state, task).scale()
        force, known = scale.forces(task), state.steady.probes.astype(reading.error.dtype)
        noise = _noise(estimator, state.learned, reading, force * (reading.error / scale.reach).max())
        tolerance = noise + force / jnp.sqrt(100 + known)
        surprise, misfit = estimator.misfit(state.learned, reading.as_forces(task), noise, tolerance)
        learned = when((misfit > 1e-6).any(), lambda: estimator.forgetting(state.learned, misfit), state.learned)
        return state._replace(learned=learned), reading._replace(surprise=surprise, misfit=misfit)


def _noise(estimator: BlockLeastSquares, learned: State, reading: Observation, own: Array) -> Float[Array, " n"]:
    """What a reading's error does to the forces. The model may add the others' errors to an action's `own`."""
    x, error, free = reading.response[0], reading.error, reading.free
    signs = jnp.where(jnp.arange(len(x)) % 2 == 0, 1, -1).astype(x.dtype)
    here, alike, opposed = (estimator.predict(learned, x + each, free) for each in (0, error, signs * error))
    return jnp.clip(jnp.nan_to_num(jnp.hypot(alike - here, opposed - here)), own, 10 * own)
