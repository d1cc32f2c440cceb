"""Gradient descent on the prices, from nothing but the social cost of each round."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.config.checks import reals
from raidjax.config.settings import setting
from raidjax.numerics import random
from raidjax.numerics.loops import select_tree
from raidjax.planner.policy import Policy
from raidjax.planner.protocol import Observation, Report, Request
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task


class ZerothOrderState(NamedTuple):
    incentive: Posted
    pairs: Float[Array, ""]
    """The pairs of rounds that have been played."""
    signs: Posted
    """The direction of the present pair."""
    halfway: Bool[Array, ""]
    """Whether its first round has been played."""
    cost: Float[Array, ""]
    """The social cost of that round."""


class ZerothOrder(Policy):
    """Posts p + δu and then p - δu, for random signs u, and steps p ← p - β·u·(Ψ₊ - Ψ₋)/2δ.

    It is our adaptation of Spall's simultaneous perturbation. In pair k, β = `step_size`·k^-`step_decay` and
    δ = `radius`·k^-¼. It works Ψ out from the readings, and on roads is handed the total travel time. Every round
    counts as a probe.

    Attributes:
        step_size: β₁.
        step_decay: Zero for a constant step.
        radius: δ₁.
        initial_incentive: The first p: a number, or one for each price.
    """

    kind = "zeroth-order"
    reads_social_cost = True

    step_size: Array = setting(reals(gt=0), 0.1)
    step_decay: Array = setting(reals(ge=0, le=1), 0.0)
    radius: Array = setting(reals(gt=0), 0.1)
    initial_incentive: Array = setting(reals(0, 1), 0.0)

    def init(self, task: Task) -> ZerothOrderState:
        self.check_shapes(initial_incentive=[task.unpriced.shape])
        zero, first = task.unpriced, task.price_range.clip(task.unpriced + self.initial_incentive)
        return ZerothOrderState(first, zero[0], zero, jnp.bool_(False), zero[0])

    def _radius(self, state: ZerothOrderState) -> Array:
        return self.radius * (state.pairs + 1) ** -0.25

    def ask(self, state: ZerothOrderState, t: Array, key: Array, task: Task) -> tuple[ZerothOrderState, Request]:
        drawn = jnp.sign(random.uniform(key, len(state.signs), state.signs.dtype))
        state = state._replace(signs=jnp.where(state.halfway, state.signs, drawn))
        move = self._radius(state) * jnp.where(state.halfway, -state.signs, state.signs)
        return state, Request(state.incentive + move, probing=True)

    def tell(self, state: ZerothOrderState, observation: Observation, task: Task) -> ZerothOrderState:
        cost = observation.social_cost if task.hidden else task.cost(observation.response[0], observation.posted)
        slope, pairs = state.signs * (state.cost - cost) / (2 * self._radius(state)), state.pairs + 1
        moved = task.price_range.clip(state.incentive - self.step_size * pairs**-self.step_decay * slope)
        told = select_tree(state.halfway, state._replace(incentive=moved, pairs=pairs), state._replace(cost=cost))
        return select_tree(observation.valid[0], told._replace(halfway=~state.halfway), state)

    def report(self, state: ZerothOrderState, task: Task, eigenvalue: bool = False) -> Report:
        return Report(state.incentive)

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        return {"step_size": [1e-7, 1e-5, 1e-3, 0.03, 1], "step_decay": [0, 0.6], "radius": [0.01, 0.3]}
