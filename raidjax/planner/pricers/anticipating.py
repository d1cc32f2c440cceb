"""Personal prices for a target, in a context that differs from round to round."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.planner.estimators.base import Estimator
from raidjax.planner.pricers.base import Guess, Model, Pricer
from raidjax.planner.pricers.closed_form import ClosedForm
from raidjax.planner.protocol import Observation
from raidjax.problem.directions import Contact
from raidjax.problem.feasible import Box
from raidjax.problem.task import Task

_UNKNOWN = 1e4
"""A fitted marginal cost whose variance is so many times that of the noise has not been learned yet."""


class AnticipatingState(NamedTuple):
    """How well each price has lately been foretold."""

    pinned: Bool[Array, " n"]
    """Whether a bound kept an action from its target under the last best guess. That hides how far the price is off."""
    fitted: Float[Array, " n"]
    """The mean square of the model's errors, in spreads."""
    plain: Float[Array, " n"]
    """The same for the probes' own search."""


def unexplained(model: Model) -> Float[Array, " n"]:
    """About how far the responses have been from those of the model. It is infinite until there have been a few."""
    scale = model.scale()
    return jnp.sqrt(model.estimator.noise_variance(model.learned)) * scale.reach / scale.forces(model.task)


class Anticipating(Pricer):
    """-Θ̂Φ(x†) under the context of the round, for each price that the model has clearly foretold best.

    Any other is that of the probes' own search, which needs no model and averages out noise.
    """

    needs_blocks = corrects = True

    def init(self, task: Task) -> AnticipatingState:
        ones = 1 + task.unpriced
        return AnticipatingState(jnp.zeros(task.box.n, bool), ones, ones)

    def guess(self, state: AnticipatingState, model: Model) -> Guess:
        (estimator, learned, task, _), (centre, spread, reach, _) = model, model.scale()
        free = estimator.free(Contact.always(task.box))
        fitted = centre - free(centre) - estimator.predict(learned, task.target, free)
        better = state.fitted < jnp.minimum(state.plain / 3, 0.1)
        known = state.fitted * (variances := estimator.variances(learned, task.target, free)) < 0.1
        modest = (abs(fitted - centre) < spread * task.box.side / reach) & (variances < _UNKNOWN)
        incentive = task.price_range.clip(jnp.where(better & known & modest & ~state.pinned, fitted, centre))
        return Guess(incentive, estimator.information(learned, task.target, free))

    def tell(self, state: AnticipatingState, observation: Observation, model: Model) -> AnticipatingState:
        task, (centre, spread, reach, _), free = model.task, model.scale(), observation.free
        miss = observation.response[0] - task.target
        pinned = abs(miss - free(miss)) > 4 * observation.error + task.rounding
        # The model allows for lag only roughly, so with slow agents it must do all the better.
        pace = 1 if observation.lag is None else observation.lag.pace
        errors = observation.surprise / (pace * spread), free((observation.posted - centre) / spread + miss / reach)

        def mean(before: Array, error: Array) -> Array:
            """It falls quickly once the errors are far smaller, as they are when a model has become exact."""
            square = jnp.minimum(error**2, 10)
            return before + (square - before) * jnp.where(square < 1e-6 * before, 0.9, 0.1) * free.shares

        return AnticipatingState(jnp.where(observation.probing, state.pinned, pinned), *map(mean, state[1:], errors))

    def after_log(self, state: AnticipatingState, model: Model) -> AnticipatingState:
        """The model is taken as it is, until the responses show otherwise."""
        return state._replace(fitted=0 * state.fitted + 0.01)

    def check(self, box: Box, estimator: Estimator) -> None:
        super().check(box, estimator)
        ClosedForm().check(box, estimator)
