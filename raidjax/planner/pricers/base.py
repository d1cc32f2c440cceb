"""The interface of pricers."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.errors import InputError
from raidjax.numerics.loops import rare_cond
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.protocol import Observation, State
from raidjax.planner.scale import Scale
from raidjax.problem.feasible import Box
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task

_REPLAN_AFTER = 1.15
"""A new plan is made each time that the observations have grown by this factor."""


class Model(NamedTuple):
    """All that a pricer goes by."""

    estimator: Any
    learned: State
    task: Task
    scale: Callable[[], Scale]
    """Where the probes lie, which is where the estimate can be trusted."""


class Guess(NamedTuple):
    """The best prices for a model."""

    incentive: Posted
    information: Float[Array, ""]
    """How well they are known. The schedule compares this with its threshold."""


def aim_of(task: Task) -> Float[Array, " aims"]:
    """The target and any context. A plan is out of date once those change."""
    return jnp.append(task.target, task.context.values) if task.context else jnp.asarray(task.target)


class Pricer(eqx.Module):
    """Turns an estimate into prices. A subclass gives `guess`, and the other steps if it keeps a state."""

    needs_blocks: ClassVar[bool] = False
    """Whether it uses more of the estimator than a `dense` one offers."""
    corrects: ClassVar[bool] = False
    """Whether it goes by the responses to its own prices, which only an `Adaptive` learner reads."""

    @abc.abstractmethod
    def guess(self, state: State, model: Model) -> Guess:
        """The prices to post when there is no need to probe. It is called in every round, so it should be cheap."""

    def init(self, task: Task) -> State:
        """Its state before round 1."""

    def replan(self, state: State, model: Model) -> tuple[State, State]:
        """Any costly work before a round. It returns its own state and the estimator's, to which it may add a prior."""
        return state, model.learned

    def tell(self, state: State, observation: Observation, model: Model) -> State:
        """Its state after a valid observation, which the model has learned from already."""
        return state

    def fade(self, state: State, weight: Float[Array, ""]) -> State:
        """As `Estimator.fade`."""
        return state

    def trial(self, state: State) -> tuple[Any, Posted] | None:
        """Whether it wants prices tried before it makes them its guess, and which. Only one that `corrects` can."""

    def expected(self, state: State, model: Model) -> Float[Array, " n"]:
        """The response that its guess is meant to bring about."""
        return jnp.asarray(model.task.target)

    def after_log(self, state: State, model: Model) -> State:
        """As `Probes.after_log`."""
        return state

    def best_prices(self, state: State, model: Model) -> Posted:
        """Those for this very estimate, however costly they are to find."""
        return self.guess(state, model).incentive

    def estimate(self, state: State, model: Model) -> Float[Array, "n D"]:
        """The Θ̂ that its prices rest on."""
        return model.estimator.estimate(model.learned)

    def check(self, box: Box, estimator: Estimator) -> None:
        """Raise `InputError`, with the reason, if it can't serve these actions or this estimator."""
        if estimator.fits_readings:
            raise InputError(f"{type(self).__name__} needs every action, which the meters hide; leave the pricer out")
        if self.needs_blocks and estimator.dense:
            raise InputError(f"{type(self).__name__} goes by the noise or the prior that only BlockLeastSquares keeps")


class Replanning(Pricer):
    """One whose prices take a search, and so are planned in stages.

    Its state has `observations`, and `planned`: how many of those there were at the last plan, or zero.
    """

    @abc.abstractmethod
    def plan(self, state: State, model: Model) -> tuple[State, State]:
        """`replan`, whether or not a plan is due."""

    @abc.abstractmethod
    def ready(self, state: State, task: Task) -> Bool[Array, ""]:
        """Whether there are enough observations for a first plan."""

    def outdated(self, state: State, task: Task) -> Bool[Array, ""]:
        """Whether the last plan is due to be replaced."""
        return state.observations > _REPLAN_AFTER * state.planned

    def replan(self, state: State, model: Model) -> tuple[State, State]:
        ready = (state.planned > 0) | (model.scale().found & self.ready(state, model.task))
        due = ready & self.outdated(state, model.task)
        return rare_cond(due, lambda: self.plan(state, model), (state, model.learned))

    def best_prices(self, state: State, model: Model) -> Posted:
        return self.guess(self.plan(state, model)[0], model).incentive

    def fade(self, state: State, weight: Array) -> State:
        return state._replace(observations=weight * state.observations, planned=weight * state.planned)
