"""A learner that goes by steady responses, tests its model against them, and corrects its prices by what it sees."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.errors import InputError
from raidjax.numerics.loops import when
from raidjax.planner.estimators.blocks import BlockLeastSquares
from raidjax.planner.learner import Learner, LearnerState
from raidjax.planner.pricers.base import Pricer
from raidjax.planner.pricers.corrected import Corrected
from raidjax.planner.pricers.trust_region import CorrectedSearch
from raidjax.planner.probes.base import Belief, Scale
from raidjax.planner.protocol import Observation, Request, State, forever
from raidjax.planner.steady_state import SteadyState
from raidjax.problem.feasible import Box
from raidjax.problem.task import Task

_PROBES_IN_A_ROW = 4
"""After so many it tries its best guess, and so corrects that."""
_WATCHED = 4
"""Of a long hold it reads so many times the threshold's rounds, and skips the rest."""
_LOOKS = 16
"""With a `memory`, it looks at the response at least so often in one."""


class Adaptive(Learner):
    """A `Learner` that finds out for itself about lag, noise, drift and a model that is wrong.

    It holds each price until the response is steady, so its parts are told of whole holds. Its estimator must be a
    `BlockLeastSquares`, which forgets whatever a response refutes. Its `settle` is only the least that it waits.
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

    def check(self, box: Box) -> None:
        if self.assembled(box).estimator.dense:
            raise InputError(f"{self.label} tests its model by the variances that only BlockLeastSquares keeps")
        super().check(box)

    def _usual_pricer(self, box: Box) -> Pricer:
        return CorrectedSearch() if box.searched else Corrected()

    def _first_hold(self, task: Task) -> State:
        return self._steady.init(task)

    def replans(self, state: LearnerState, t: Array, key: Array, task: Task) -> Array:
        """Runs that begin their holds together also learn from them together."""
        return ~self._steady.is_open(state.steady, task)

    def _ask(self, state: LearnerState, t: Array, key: Array, task: Task) -> tuple[LearnerState, Request]:
        state = when(~self._steady.is_open(state.steady, task), lambda: self._next_hold(state, t, key, task), state)
        return state, self._steady.request(state.steady, t)

    def _next_hold(self, state: LearnerState, t: Array, key: Array, task: Task) -> LearnerState:
        """Any prices that the pricer wants tried, or else a probe, or else the best guess."""
        parts, state = self.assembled(task.box), self._replanned(state, task)
        scale, memory = self.model(state, task).scale(), state.steady
        threshold = parts.threshold(t) if parts.threshold else t.astype(float)
        affordable = self._can_probe(state, t, threshold, scale, task)
        trying, trial = parts.pricer.trial(state.pricer) or (jnp.bool_(False), task.unpriced)
        trying &= affordable | (memory.probes < t // 3)

        def allowed(belief: Belief) -> Array:
            """A guess is tried before it is probed about, and again after a few probes."""
            tried = (abs(belief.incentive - memory.exploited) <= 2 * scale.spread).all()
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

    def _can_probe(
        self, state: LearnerState, t: Array, threshold: Float[Array, ""], scale: Scale, task: Task
    ) -> Bool[Array, ""]:
        """A model that keeps being refuted never meets the threshold, so probes stop at a few times the usual need."""
        features, (wait, block) = (
            self.assembled(task.box).estimator.features.count,
            self._steady.shortest(state.steady, scale.reach),
        )
        # However slow the agents are, it takes some holds for each unknown. A search needs more of them.
        holds = (
            (features + min(task.box.price_count, 30))
            * jnp.log(2 + t.astype(float))
            * (2 if task.box.searched else 0.5)
        )
        allowance = (10 + features / 2) * threshold + holds * (10 + wait + 2 * block).astype(float)
        return state.steady.probes.astype(float) < allowance

    def _tell(self, state: LearnerState, observation: Observation, task: Task) -> LearnerState:
        memory, reading, done = self._steady.tell(state.steady, observation, task)
        state = state._replace(steady=memory)
        if task.box.domain.features(task.box) is not None:
            # The form of the costs is known, and they never change. So even the least move of the prices is telling.
            return when(done, lambda: self._learn(state, reading, task), state)
        return when(done, lambda: self._learn(*self._tested(state, reading, task), task, memory.hold.novel), state)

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
