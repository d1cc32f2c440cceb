"""The best prices for a game that was fitted to the readings of some meters."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from raidjax.errors import InputError
from raidjax.numerics.loops import rare_cond, select_tree
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.estimators.readings import ReadingsState
from raidjax.planner.pricers.base import Guess, Model, Replanning, aim_of
from raidjax.planner.protocol import Observation
from raidjax.problem.feasible import Box
from raidjax.problem.meters import Reading
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task
from raidjax.solvers.multistart import Effort

_FIRST_PLAN, _LATEST_PLAN = 8, 40
"""The first plan waits for so many observations, and for no more than the second even if the scale is still sought."""

_LONG = 12
"""A probe counts once more for each time that it is read over so many rounds."""

_CLEAR = 3.0
"""A miss of so many standard errors is no noise."""

_GAIN, _NOISY_GAIN = 0.7, 0.15
"""The shares of a miss that the offset takes up: of what is clearly no noise, and of the rest."""


class ReadingsPlan(NamedTuple):
    """The latest plan, and how the readings under it differ from the model's."""

    incentive: Posted
    reading: Reading
    """What the fitted game gives those prices."""
    offset: Reading
    aim: Float[Array, " aims"]
    """The target and any context that the plan is for."""
    observations: Float[Array, ""]
    planned: Float[Array, ""]
    """The observations that there were at the last fit. Zero until there is one."""
    probes: Float[Array, ""]
    tried: Int[Array, ""]
    """The number of the last observation of a best guess, or -1."""
    stale: Bool[Array, ""]
    """Whether the offset has moved since the plan."""
    refuted: Bool[Array, ""]
    """Whether the same prices have had another response than before, so that the costs must have changed."""


class ReadingsSearch(Replanning):
    """It has the game fitted again as the observations grow, and finds the best prices for that.

    Under an `Adaptive` learner it also shifts the model's readings to match those under its own prices. So a goal on
    the readings that the prices can meet is met, whatever the model.
    """

    def check(self, box: Box, estimator: Estimator) -> None:
        if not estimator.fits_readings:
            raise InputError("ReadingsSearch needs the fit of ReadingsFit")

    def init(self, task: Task) -> ReadingsPlan:
        zero, reading, no = task.unpriced[0], task.read(jnp.asarray(task.target)), jnp.bool_(False)
        return ReadingsPlan(
            task.unpriced, reading, 0 * reading, aim_of(task), zero, zero, zero, jnp.full((), -1, int), no, no
        )

    def ready(self, state: ReadingsPlan, task: Task) -> Array:
        return state.observations >= _FIRST_PLAN

    def replan(self, state: ReadingsPlan, model: Model) -> tuple[ReadingsPlan, ReadingsState]:
        """Between two fits, it only follows the offset, the target and the context."""
        estimator, learned, task, _ = model
        found = model.scale().found | (state.observations >= _LATEST_PLAN)
        ready = (state.planned > 0) | (found & self.ready(state, task))
        changed = state.refuted | (learned.version != estimator.game.version)
        due = ready & (self.outdated(state, task) | estimator.is_full(learned) | state.refuted)
        state, learned = rare_cond(due, lambda: self._refitted(state, model), (state, learned))
        moved = ready & (due | changed | state.stale | (state.aim != aim_of(task)).any())
        return rare_cond(moved, lambda: self._searched(state, model._replace(learned=learned), due), state), learned

    def plan(self, state: ReadingsPlan, model: Model) -> tuple[ReadingsPlan, ReadingsState]:
        state, learned = self._refitted(state, model)
        return self._searched(state, model._replace(learned=learned), True), learned

    def _refitted(self, state: ReadingsPlan, model: Model) -> tuple[ReadingsPlan, ReadingsState]:
        estimator, learned, task, _ = model
        kept = jnp.where(state.refuted, 1e-3, 1).astype(state.probes.dtype)
        learned = estimator.fade(learned, kept, spared=1)
        learned = estimator.refit(learned, model.scale(), task)
        row, known = state.tried % estimator.rows, (state.tried >= learned.oldest) & (not estimator.game.exact)
        offset = jnp.where(known, _beyond(learned.residuals[row], _CLEAR * learned.rows.error[row]), 0)
        state = state._replace(
            incentive=jnp.where(state.planned > 0, state.incentive, model.scale().centre),
            observations=jnp.where(state.refuted, _FIRST_PLAN, state.observations),
        )
        return state._replace(
            offset=offset, planned=state.observations, probes=kept * state.probes, refuted=jnp.bool_(False)
        ), learned

    def _searched(self, state: ReadingsPlan, model: Model, far: Any) -> ReadingsPlan:
        """The last plan stands if the fitted game has no equilibrium."""
        (estimator, learned, task, _), effort = model, Effort(jumps=far, seed=state.observations)
        incentive, response = estimator.game.best(
            learned.unknowns, learned.frame, state.offset, state.incentive, model.scale(), task, effort
        )
        found = state._replace(incentive=incentive, reading=task.read(response))
        state = select_tree(jnp.isfinite(incentive).all(), found, state)
        return state._replace(aim=aim_of(task), stale=jnp.bool_(False))

    def guess(self, state: ReadingsPlan, model: Model) -> Guess:
        planned = state.planned > 0
        incentive = model.task.price_range.clip(jnp.where(planned, state.incentive, model.scale().centre))
        return Guess(incentive, jnp.where(planned, state.probes / model.estimator.needed, 0))

    def expected(self, state: ReadingsPlan, model: Model) -> Array:
        return model.task.imputed(state.reading + state.offset)

    def tell(self, state: ReadingsPlan, observation: Observation, model: Model) -> ReadingsPlan:
        (estimator, learned, task, _), probing = model, True if observation.probing is None else observation.probing
        weight = 1 if observation.rounds is None else 1 + observation.rounds.astype(state.probes.dtype) // _LONG
        told = state._replace(observations=state.observations + 1, probes=state.probes + jnp.where(probing, weight, 0))
        if observation.error is None:
            return told
        reading, error = task.read(observation.response[0]), task.box.meters.sizes(observation.error)
        tried = told._replace(tried=learned.stored - 1)
        if task.context is None:
            rows, row = learned.rows, state.tried % estimator.rows
            same = (state.tried >= learned.oldest) & (rows.posted[row] == observation.posted).all()
            margin = 2 * _CLEAR * jnp.hypot(error, rows.error[row]) + estimator.game.sizes(reading) / 1e3
            same &= learned.oldest < learned.stored - 1  # or else it has been told of the change
            tried = tried._replace(refuted=same & (abs(reading - rows.reading[row]) > margin).any())
        if not estimator.game.exact:
            miss = reading - state.reading - state.offset
            step = _NOISY_GAIN * miss + (_GAIN - _NOISY_GAIN) * _beyond(miss, _CLEAR * error)
            # A plan that would hardly move is left alone, so that it can be held for long.
            moves = (abs(miss) > error + 1e-9 * estimator.game.sizes(reading)).any() & (state.planned > 0)
            tried = select_tree(moves, tried._replace(offset=state.offset + step, stale=jnp.bool_(True)), tried)
        return select_tree(jnp.asarray(probing), told, tried)

    def after_log(self, state: ReadingsPlan, model: Model) -> ReadingsPlan:
        count = model.learned.stored.astype(state.probes.dtype)
        return state._replace(observations=count, probes=count)

    def fade(self, state: ReadingsPlan, weight: Array) -> ReadingsPlan:
        return super().fade(state, weight)._replace(probes=weight * state.probes)


def _beyond(values: Array, margin: Array) -> Array:
    return values - jnp.clip(values, -margin, margin)
