"""Our adaptation of the externality rule of Maheshwari, Kulkarni, Wu and Sastry."""

from typing import Any

from jax import Array

from raidjax.config.checks import reals
from raidjax.config.settings import setting
from raidjax.planner.baselines.model_free import ModelFree
from raidjax.problem.goal import Task


class Externality(ModelFree):
    """p ← (1 - β_t)·p + β_t·(∇Ψ(x) - G₀(x)), with β_t = `rate`·t^-`rate_decay`.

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
        return {"rate": [0.003, 0.01, 0.03, 0.1, 0.3, 1], "rate_decay": [0, 0.6]}
