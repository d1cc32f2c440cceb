"""Learning first, and acting after."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from raidjax.config.checks import reals
from raidjax.config.settings import setting
from raidjax.planner.least_squares import WithLeastSquares
from raidjax.planner.probing import Probing
from raidjax.planner.protocol import Request, State, forever
from raidjax.problem.goal import Task


class ExploreThenCommit(WithLeastSquares, Probing):
    """Probes for the first `exploration` rounds, and then trusts its estimate. It observes only those rounds."""

    kind = "explore-then-commit"

    exploration: Array = setting(reals(ge=0), 1000.0)

    def ask(self, state: State, t: Array, key: Array, task: Task) -> tuple[State, Request]:
        probing = t.astype(float) <= self.exploration
        incentive = jnp.where(probing, self.probe(key, task), self.exploit(state.theta, task))
        return state, Request(incentive, probing, forever())

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        # Regret is least near the cube root of the horizon, times a factor that depends on the game.
        return {"exploration": [10 * 2**k for k in range(20) if 10 * 2**k <= max(10, 200 * horizon ** (1 / 3))]}
