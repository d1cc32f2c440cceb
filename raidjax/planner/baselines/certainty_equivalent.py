"""Acting as if the estimate were right."""

from typing import Any

from jax import Array

from raidjax.planner.least_squares import WithLeastSquares
from raidjax.planner.protocol import Request, State
from raidjax.problem.goal import Task


class CertaintyEquivalent(WithLeastSquares):
    """Posts -Θ̂Φ(x†) and never probes. It observes every round's response and noisy incentive."""

    kind = "certainty-equivalent"

    def ask(self, state: State, t: Array, key: Array, task: Task) -> tuple[State, Request]:
        return state, Request(self.exploit(state.theta, task), learns=True)

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        return {"prior_variance": [1, 30, 1e3, 3e4, 1e6]}
