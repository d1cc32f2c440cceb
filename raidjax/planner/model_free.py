"""Baselines that keep no estimate of the costs. Each says what it observes."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.config.checks import reals
from raidjax.config.settings import setting
from raidjax.planner.policy import Policy
from raidjax.planner.protocol import Observation, Report, Request, State, forever
from raidjax.problem.directions import Contact, Free
from raidjax.problem.task import Task


class ModelFreeState(NamedTuple):
    incentive: Float[Array, " prices"]
    steps: Float[Array, ""]


class ModelFree(Policy):
    """Posts its present price in every round, and then takes a `step` from it. It learns nothing of Θ*.

    Attributes:
        initial_incentive: The first price: a number, or one for each.
    """

    initial_incentive: Array = setting(reals(0, 1), 0.0)

    @abc.abstractmethod
    def step(self, incentive: Array, observation: Observation, t: Array, task: Task) -> Float[Array, " prices"]:
        """The change in the price after the t-th observation."""

    def init(self, task: Task) -> ModelFreeState:
        self.check_shapes(initial_incentive=[task.unpriced.shape])
        return ModelFreeState(task.price_range.clip(task.unpriced + self.initial_incentive), task.unpriced[0])

    def ask(self, state: ModelFreeState, t: Array, key: Array, task: Task) -> tuple[ModelFreeState, Request]:
        return state, Request(state.incentive, learns=True)

    def tell(self, state: ModelFreeState, observation: Observation, task: Task) -> ModelFreeState:
        steps = state.steps + 1
        moved = task.price_range.clip(state.incentive + self.step(state.incentive, observation, steps, task))
        return ModelFreeState(jnp.where(observation.valid[0], moved, state.incentive), steps)

    def report(self, state: ModelFreeState, task: Task, eigenvalue: bool = False) -> Report:
        return Report(state.incentive)


class Externality(ModelFree):
    """p ← (1 - β_t)·p + β_t·(∇Ψ(x) - G₀(x)), with β_t = `rate`·t^-`rate_decay`.

    It is our adaptation of the rule of Maheshwari, Kulkarni, Wu and Sastry.

    In every round it is handed the externality ∇Ψ(x) - G₀(x), with no noise. That takes the agents' true marginal
    costs at their true actions, which are the very things that RAID has to learn. In return it needs no model and no
    probes, and does not mind lag: if both it and the agents come to rest, then ∇Ψ(x) = 0. Prices that are not personal
    follow the nearest that they can come to the externality, which need not be the best of them.

    Attributes:
        rate: β₁.
        rate_decay: Zero for a constant rate.
    """

    kind = "externality"
    reads_externality = _deterministic = True

    rate: Array = setting(reals(gt=0, le=1), 0.1)
    rate_decay: Array = setting(reals(ge=0, le=1), 0.0)

    def step(self, incentive: Array, observation: Any, t: Array, task: Task) -> Array:
        return self.rate * t**-self.rate_decay * (task.prices.posting(observation.externality[0]) - incentive)

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        return {"rate": [0.01, 0.1, 0.3, 1], "rate_decay": [0, 0.6]}


class Oracle(Policy):
    """Posts p* in every round. It is handed p*, and observes nothing."""

    kind = "oracle"
    skips = clairvoyant = _deterministic = True

    def init(self, task: Task) -> State:
        return ()

    def ask(self, state: State, t: Array, key: Array, task: Task) -> tuple[State, Request]:
        return state, Request(self.report(state, task).incentive, hold=forever())

    def tell(self, state: State, observation: Observation, task: Task) -> State:
        return state

    def report(self, state: State, task: Task, eigenvalue: bool = False) -> Report:
        assert task.optimal_incentive is not None
        return Report(task.optimal_incentive)


class SocialGradient(ModelFree):
    """p ← p + β_t ∇ₓΨ(x), with β_t = `step_size`·t^-`step_decay`.

    It is our adaptation of the method of Vasileiou, Zhang and Zhang (2026).

    It observes every round's response. It remembers its own incentive, so measurement noise never reaches it.
    Prices that are not personal take the step whose force is nearest to that, along the directions that the agents'
    equations leave free. On roads the social cost is made of the private ones, so it is handed ∇Ψ(x) as well.

    Attributes:
        step_size: β₁.
        step_decay: Zero for a constant step. Endogenous noise calls for a shrinking one.
    """

    kind = "social-gradient"
    reads_social_cost = _deterministic = True

    step_size: Array = setting(reals(gt=0), 1.0)
    step_decay: Array = setting(reals(ge=0, le=1), 0.0)

    def step(self, incentive: Array, observation: Observation, t: Array, task: Task) -> Array:
        slope = task.social_slope(observation.response[0], incentive)
        if task.hidden:
            slope = task.box.domain.gradient_step(observation.social_slope, observation.free.contact.support)
        elif task.box.constraints is not None:
            slope = Free.of(task.box, Contact.always(task.box))(slope)
        return self.step_size * t**-self.step_decay * task.prices.posting(slope)

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        return {"step_size": [0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30], "step_decay": [0, 0.6]}
