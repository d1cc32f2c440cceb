"""Personal prices for a known target, which need no search."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.errors import InputError
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.pricers.base import Guess, Model, Pricer
from raidjax.planner.protocol import Observation
from raidjax.problem.directions import Contact
from raidjax.problem.feasible import Box
from raidjax.problem.task import Task

_TRUSTED = 100
"""The largest variance of a fitted marginal cost, for noise of unit variance, at which it is relied on."""


class ClosedForm(Pricer):
    """The paper's -Θ̂Φ(x†)."""

    def guess(self, state: None, model: Model) -> Guess:
        estimator, learned, task, _ = model
        free = estimator.free(Contact.always(task.box))
        return Guess(-estimator.predict(learned, task.target, free), estimator.information(learned, task.target, free))

    def check(self, box: Box, estimator: Estimator) -> None:
        super().check(box, estimator)
        if box.searched or box.domain.social_cost:
            raise InputError(
                f"{type(self).__name__} needs a known target, and a price for each coordinate, with no budget, "
                "to bring it about; leave the pricer out to get one that searches"
            )


class SafeguardedState(NamedTuple):
    """What the limits on the prices have kept the agents from."""

    stuck: Float[Array, " n"]
    """The sign of the bound on which a coordinate has stayed, even with its price at a limit. Zero for the others."""
    usual: Float[Array, " n"] | None
    """The running mean of the responses, if there are limits."""


class Safeguarded(ClosedForm):
    """The same for each price that the estimate tells to within the probes' spread, and else the probes' centre.

    It allows for limits on the prices too: it does not ask to know a response that no allowed price brings about.
    """

    needs_blocks = True

    def init(self, task: Task) -> SafeguardedState:
        return SafeguardedState(
            jnp.zeros_like(task.target), jnp.asarray(task.target) if task.price_range.limited else None
        )

    def guess(self, state: SafeguardedState, model: Model) -> Guess:  # type: ignore[override]
        (estimator, learned, task, _), (centre, spread, _) = model, model.scale()
        x = jnp.where(state.stuck == 0, task.target, jnp.where(state.stuck < 0, task.box.lower, task.box.upper))
        free = estimator.free(Contact.always(task.box)._replace(bounds=state.stuck != 0))
        # Along the directions that are not free, a price has no effect, and stays where the probes are.
        fitted = centre - estimator.predict(learned, x, free) - free(centre)
        variances = estimator.variances(learned, x, free)
        trusted = (estimator.noise_variance(learned) < spread**2 / (variances + 1e-30)) & (variances < _TRUSTED)
        if state.usual is not None:
            x = jnp.where(task.price_range.clip(fitted) == fitted, x, state.usual)
        information = jnp.where(trusted.any(), estimator.information(learned, x, free), 0)
        return Guess(task.price_range.clip(jnp.where(trusted, fitted, centre)), information)

    def tell(self, state: SafeguardedState, observation: Observation, model: Model) -> SafeguardedState:
        side, (low, high) = observation.sides(model.task.box), model.task.price_range.bounds
        at_limit = jnp.where(side > 0, observation.posted >= high, observation.posted <= low)
        usual = None if state.usual is None else state.usual + (observation.response[0] - state.usual) / 20
        return SafeguardedState(jnp.where(at_limit, side, abs(side) * state.stuck), usual)
