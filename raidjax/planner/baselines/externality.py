"""Our adaptation of the externality rule of Maheshwari, Kulkarni, Wu and Sastry."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.config.checks import reals
from raidjax.config.settings import setting
from raidjax.planner.policy import Policy
from raidjax.planner.protocol import Report, Request
from raidjax.problem.goal import Task


class ExternalityState(NamedTuple):
    incentive: Float[Array, " prices"]
    steps: Float[Array, ""]


class Externality(Policy):
    """p ← (1 - β_t)·p + β_t·(∇Ψ(x) - G₀(x)), with β_t = `rate`·t^-`rate_decay`.

    In every round it is handed the externality ∇Ψ(x) - G₀(x), with no noise. That takes the agents' true marginal
    costs at their true actions, which are the very things that RAID has to learn. In return it needs no model and no
    probes, and does not mind lag: if both it and the agents come to rest, then ∇Ψ(x) = 0. Prices that are not personal
    follow the nearest that they can come to the externality, which need not be the best of them.

    Attributes:
        rate: β₁.
        rate_decay: Zero for a constant rate.
        initial_incentive: The first price: a number, or one for each.
    """

    kind = "externality"
    general = reads_externality = True

    rate: Array = setting(reals(gt=0, le=1), 0.1)
    rate_decay: Array = setting(reals(ge=0, le=1), 0.0)
    initial_incentive: Array = setting(reals(0, 1), 0.0)

    def init(self, task: Task) -> ExternalityState:
        self.check_shapes(initial_incentive=[task.unpriced.shape])
        return ExternalityState(self.limit(task.unpriced + self.initial_incentive), task.unpriced[0])

    def ask(self, state: ExternalityState, t: Array, key: Array, task: Task) -> tuple[ExternalityState, Request]:
        return state, Request(state.incentive, learns=True)

    def tell(self, state: ExternalityState, observation: Any, task: Task) -> ExternalityState:
        wanted, steps = task.prices.posting(observation.externality[0]), state.steps + 1
        moved = self.limit(state.incentive + self.rate * steps**-self.rate_decay * (wanted - state.incentive))
        return ExternalityState(jnp.where(observation.valid[0], moved, state.incentive), steps)

    def report(self, state: ExternalityState, task: Task, eigenvalue: bool = False) -> Report:
        return Report(state.incentive)

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        return {"rate": [0.003, 0.01, 0.03, 0.1, 0.3, 1], "rate_decay": [0, 0.6]}
