"""Our adaptation of the social-gradient method of Vasileiou, Zhang and Zhang (2026)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.config.checks import reals
from raidjax.config.settings import setting
from raidjax.errors import InputError
from raidjax.planner.policy import Policy
from raidjax.planner.protocol import Observation, Report, Request
from raidjax.problem.directions import Contact, Free
from raidjax.problem.feasible import Box
from raidjax.problem.goal import Task


class SocialGradientState(NamedTuple):
    incentive: Float[Array, " n"]
    steps: Float[Array, ""]


class SocialGradient(Policy):
    """p ← p + β_t ∇ₓΨ(x), with β_t = `step_size`·t^-`step_decay`. It has no model, and learns nothing of Θ*.

    It observes every round's response. It remembers its own incentive, so measurement noise never reaches it.
    Prices that are not personal take the step whose force is nearest to that, along the directions that the agents'
    equations leave free.

    Attributes:
        step_size: β₁.
        step_decay: Zero for a constant step. Endogenous noise calls for a shrinking one.
        initial_incentive: The first price: a number, or one for each coordinate.
    """

    kind = "social-gradient"
    general = True

    step_size: Array = setting(reals(gt=0), 1.0)
    step_decay: Array = setting(reals(ge=0, le=1), 0.0)
    initial_incentive: Array = setting(reals(0, 1), 0.0)

    def check(self, box: Box) -> None:
        if box.scope.roads:
            raise InputError(
                "social-gradient needs the slope of the social cost, which on roads is made of the private costs; "
                'policy.kind = "raid-auto" estimates them'
            )

    def init(self, task: Task) -> SocialGradientState:
        self.check_shapes(initial_incentive=[task.unpriced.shape])
        zero = task.unpriced
        return SocialGradientState(self.limit(zero + self.initial_incentive), zero[0])

    def ask(self, state: SocialGradientState, t: Array, key: Array, task: Task) -> tuple[SocialGradientState, Request]:
        return state, Request(state.incentive, learns=True)

    def tell(self, state: SocialGradientState, observation: Observation, task: Task) -> SocialGradientState:
        slope, steps = task.social_slope(observation.response[0], state.incentive), state.steps + 1
        if task.box.constraints is not None:
            slope = Free.of(task.box, Contact.always(task.box))(slope)
        moved = self.limit(state.incentive + self.step_size * steps**-self.step_decay * task.prices.posting(slope))
        return SocialGradientState(jnp.where(observation.valid[0], moved, state.incentive), steps)

    def report(self, state: SocialGradientState, task: Task, eigenvalue: bool = False) -> Report:
        return Report(state.incentive)

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        return {"step_size": [0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30], "step_decay": [0, 0.6]}
