"""Learning first, and acting after."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from raidjax.numerics.settings import reals, setting
from raidjax.planner.goal import Task
from raidjax.planner.least_squares import WithLeastSquares
from raidjax.planner.policy import Request, State, forever
from raidjax.planner.probing import Probing


class ExploreThenCommit(WithLeastSquares, Probing):
    """Probes for the first `exploration` rounds, and then trusts its estimate. It observes only those rounds."""

    kind = "explore-then-commit"

    exploration: Array = setting(reals(ge=0), 1000.0)

    def ask(self, state: State, t: Array, key: Array, task: Task) -> tuple[State, Request]:
        probing = t <= self.exploration
        incentive = jnp.where(probing, self.probe(key, task), self.exploit(state.theta, task))
        return state, Request(incentive, probing, forever())

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        # Regret is least near the cube root of the horizon, times a factor that depends on the game.
        return {"exploration": [10 * 2**k for k in range(20) if 10 * 2**k <= max(10, 200 * horizon ** (1 / 3))]}
