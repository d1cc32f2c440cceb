"""What the baselines without a model share: a price that each round's response moves."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.config.checks import reals
from raidjax.config.settings import setting
from raidjax.planner.policy import Policy
from raidjax.planner.protocol import Observation, Report, Request
from raidjax.problem.goal import Task


class ModelFreeState(NamedTuple):
    incentive: Float[Array, " prices"]
    steps: Float[Array, ""]


class ModelFree(Policy):
    """Posts its present price in every round, and then takes a `step` from it. It learns nothing of Θ*.

    Attributes:
        initial_incentive: The first price: a number, or one for each.
    """

    general = True

    initial_incentive: Array = setting(reals(0, 1), 0.0)

    @abc.abstractmethod
    def step(self, incentive: Array, observation: Observation, t: Array, task: Task) -> Float[Array, " prices"]:
        """The change in the price after the t-th observation."""

    def init(self, task: Task) -> ModelFreeState:
        self.check_shapes(initial_incentive=[task.unpriced.shape])
        return ModelFreeState(self.limit(task.unpriced + self.initial_incentive), task.unpriced[0])

    def ask(self, state: ModelFreeState, t: Array, key: Array, task: Task) -> tuple[ModelFreeState, Request]:
        return state, Request(state.incentive, learns=True)

    def tell(self, state: ModelFreeState, observation: Observation, task: Task) -> ModelFreeState:
        steps = state.steps + 1
        moved = self.limit(state.incentive + self.step(state.incentive, observation, steps, task))
        return ModelFreeState(jnp.where(observation.valid[0], moved, state.incentive), steps)

    def report(self, state: ModelFreeState, task: Task, eigenvalue: bool = False) -> Report:
        return Report(state.incentive)
