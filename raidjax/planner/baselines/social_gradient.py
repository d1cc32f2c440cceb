"""Our adaptation of the social-gradient method of Vasileiou, Zhang and Zhang (2026)."""

from typing import Any

from jax import Array

from raidjax.config.checks import reals
from raidjax.config.settings import setting
from raidjax.errors import InputError
from raidjax.planner.baselines.model_free import ModelFree
from raidjax.planner.protocol import Observation
from raidjax.problem.directions import Contact, Free
from raidjax.problem.feasible import Box
from raidjax.problem.goal import Task


class SocialGradient(ModelFree):
    """p ← p + β_t ∇ₓΨ(x), with β_t = `step_size`·t^-`step_decay`.

    It observes every round's response. It remembers its own incentive, so measurement noise never reaches it.
    Prices that are not personal take the step whose force is nearest to that, along the directions that the agents'
    equations leave free.

    Attributes:
        step_size: β₁.
        step_decay: Zero for a constant step. Endogenous noise calls for a shrinking one.
    """

    kind = "social-gradient"
    _deterministic = True

    step_size: Array = setting(reals(gt=0), 1.0)
    step_decay: Array = setting(reals(ge=0, le=1), 0.0)

    def check(self, box: Box) -> None:
        if box.scope.roads:
            raise InputError(
                "social-gradient needs the slope of the social cost, which on roads is made of the private costs; "
                'policy.kind = "raid-auto" estimates them'
            )

    def step(self, incentive: Array, observation: Observation, t: Array, task: Task) -> Array:
        slope = task.social_slope(observation.response[0], incentive)
        if task.box.constraints is not None:
            slope = Free.of(task.box, Contact.always(task.box))(slope)
        return self.step_size * t**-self.step_decay * task.prices.posting(slope)

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        return {"step_size": [0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30], "step_decay": [0, 0.6]}
