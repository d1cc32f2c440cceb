"""Our adaptation of the online estimator of Ratliff and Fiez, "Adaptive Incentive Design" (2021)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.config.checks import reals
from raidjax.config.settings import setting
from raidjax.numerics.loops import batchable
from raidjax.planner.estimator import Estimator
from raidjax.planner.learning import Learning
from raidjax.planner.protocol import Request, State
from raidjax.problem.feasible import Box
from raidjax.problem.goal import Task


class GradientState(NamedTuple):
    theta: Float[Array, "n D"]
    information: Float[Array, ""]  # NaN: it keeps no measure of that


class NormalisedGradient(Estimator):
    """θᵢ ← θᵢ + η ξ(-p̂ᵢ - ξᵀθᵢ), with η = `gain`/(1 + ‖ξ‖²), where the response is interior."""

    gain: Float[Array, ""]

    def init(self) -> GradientState:
        return GradientState(jnp.asarray(self.initial), jnp.full((), jnp.nan, self.initial.dtype))

    @batchable(2, 2)
    def update(self, state: GradientState, sample: tuple[Array, Array]) -> GradientState:
        xi, incentive = sample
        step = self.gain / (1 + xi @ xi)
        return state._replace(theta=state.theta - jnp.outer(incentive + state.theta @ xi, step * xi))

    def fade(self, state: GradientState, weight: Array) -> GradientState:
        """A constant gain forgets by itself."""
        return state


class GradientEstimate(Learning):
    """Posts -Θ̂Φ(x†) and never probes, with one gradient step on Θ̂ for each round.

    It observes every round's response and noisy incentive.
    """

    kind = "gradient-estimate"

    gain: Array = setting(reals(gt=0, lt=2), 0.5)

    def estimator(self, box: Box) -> NormalisedGradient:
        return NormalisedGradient(*self.basis(box), self.gain)

    def ask(self, state: State, t: Array, key: Array, task: Task) -> tuple[State, Request]:
        return state, Request(self.exploit(state.theta, task), learns=True)

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        return {"gain": [0.01, 0.03, 0.1, 0.25, 0.5, 1]}
