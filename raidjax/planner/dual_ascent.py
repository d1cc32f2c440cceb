"""The textbook's price adjustment: raise the price of whatever is used too much."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.config.checks import reals
from raidjax.config.settings import setting
from raidjax.errors import InputError
from raidjax.planner.policy import Policy
from raidjax.planner.protocol import Observation, Report, Request
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task


class DualState(NamedTuple):
    multipliers: Float[Array, " rows"]
    steps: Float[Array, ""]


class DualAscent(Policy):
    """λ ← λ + β_t·(Ax - b), with β_t = `step_size`·t^-`step_decay`. It observes every round's response.

    Where `goal.constraints` has capacities Ax ≤ b, each has a multiplier that stays at zero or above, and it posts the
    prices whose force is nearest to Aᵀλ. It then seeks the least change that meets them, whatever the social cost.
    Otherwise the constraint is x = x†, and the multipliers are the prices themselves.

    Attributes:
        step_size: β₁.
        step_decay: Zero for a constant step.
    """

    kind = "dual-ascent"
    _deterministic = True

    step_size: Array = setting(reals(gt=0), 1.0)
    step_decay: Array = setting(reals(ge=0, le=1), 0.0)

    def init(self, task: Task) -> DualState:
        if task.limits is not None:
            return DualState(0 * task.limits.times(jnp.asarray(task.target)), task.unpriced[0])
        if task.hidden:
            raise InputError("dual-ascent needs goal.target or goal.constraints, since here the optimum is private")
        return DualState(task.price_range.clip(task.unpriced), task.unpriced[0])

    def _prices(self, state: DualState, task: Task) -> Posted:
        return state.multipliers if task.limits is None else task.prices.posting(task.limits.pull(state.multipliers))

    def ask(self, state: DualState, t: Array, key: Array, task: Task) -> tuple[DualState, Request]:
        return state, Request(self._prices(state, task), learns=True)

    def tell(self, state: DualState, observation: Observation, task: Task) -> DualState:
        x, steps, limits = observation.response[0], state.steps + 1, task.limits
        step = self.step_size * steps**-self.step_decay
        if limits is None:
            moved = task.price_range.clip(state.multipliers + step * task.prices.posting(x - task.target))
        else:
            moved = state.multipliers + step * (limits.times(x) - limits.bound)
            moved = jnp.where(limits.equal, moved, jnp.maximum(moved, 0))
        return DualState(jnp.where(observation.valid[0], moved, state.multipliers), steps)

    def report(self, state: DualState, task: Task, eigenvalue: bool = False) -> Report:
        return Report(self._prices(state, task))

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        return {"step_size": [1e-6, 1e-4, 0.01, 0.1, 1, 10], "step_decay": [0, 0.6]}
