"""A stage of probes that buys information where it is cheapest: an A-optimal design with costs.

A round at the response x costs the regret c(x) = (Ψ - Ψ†)², and lowers tr(S) by ‖Sξ‖²/(1 + ξᵀSξ).
Both are known from the estimate, since the incentive -Θ̂Φ(x) should bring x about. The stage is built by
the vertex-direction method: take the point with the best ratio, update S as if it had been seen, repeat.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, Key

from raidjax.numerics.box import Box
from raidjax.planner.goal import Task

TRUSTED = 10.0
"""The largest leverage ξᵀSξ at which the estimate is relied on. Its error there is √10 times the noise."""
_STEP = 0.15
"""How much a point of a stage adds to the information in its own direction."""

_CANDIDATES = 512
_NEAREST = 0.02
_HASTE = 0.25


class Stage(NamedTuple):
    """Incentives to issue in turn. Where no point could be trusted, there are no rounds."""

    incentives: Float[Array, "points n"]
    rounds: Int[Array, " points"]
    target: Float[Array, " n"]
    """The one that its costs were reckoned from."""


def candidates(key: Key[Array, ""], parents: Float[Array, "n parents"], box: Box) -> Float[Array, "n candidates"]:
    """Responses to choose from: each some way, near or far, from a parent to a random point of the box."""
    choice, direction, distance = jax.random.split(key, 3)
    count, dtype = _CANDIDATES * -(-box.n // 4), parents.dtype
    start = jnp.clip(parents[:, jax.random.randint(choice, (count,), 0, parents.shape[1])], *box.bounds(1))
    # Optimal designs favour faces and corners, so the point is drawn from a larger box and clipped.
    end = box.from_unit(jax.random.uniform(direction, (box.n, count), dtype, -0.25, 1.25))
    return start + (end - start) * _NEAREST ** jax.random.uniform(distance, (1, count), dtype)


def regret(task: Task, x: Float[Array, "n points"], incentive: Float[Array, "n points"]) -> Float[Array, " points"]:
    """c(x): the regret of one round."""
    return (task.social_cost(x, task.payments(x, incentive)) - task.social_cost(task.target, task.payment)) ** 2


def choose(
    features: Float[Array, "D candidates"],
    costs: Float[Array, " candidates"],
    covariance: Float[Array, "D D"],
    points: int,
    pace: Float[Array, ""],
    patience: Float[Array, ""] | float,
    longest: Float[Array, ""],
) -> tuple[Int[Array, " points"], Int[Array, " points"]]:
    """Which candidates make the stage, and the rounds of each, `longest` at most. An infinite cost bars one.

    The cheapest information is also the slowest. So a candidate is credited only with the gain in
    log(1/tr S) that it makes beyond the `pace` needed in each round, and beyond the best over `patience`.
    """
    pulls = covariance @ features
    allowed = jnp.isfinite(costs) & ((features * pulls).sum(0) <= TRUSTED)
    costs = costs + jnp.finfo(costs.dtype).tiny ** 0.5

    def add_point(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        pulls, trace = carry
        leverage = (features * pulls).sum(0)
        gain = jnp.where(allowed, (pulls**2).sum(0) / (trace * (1 + leverage)), 0)
        needed = jnp.maximum(jnp.minimum(pace, _HASTE * gain.max()), gain.max() / (1 + patience))
        best = jnp.where(allowed, (gain - needed) / costs, -jnp.inf).argmax()
        rounds = jnp.where(allowed.any(), jnp.floor(jnp.clip(_STEP / leverage[best], 1, longest)), 0)
        pull, weight = pulls[:, best], rounds / (1 + rounds * leverage[best])
        carry = pulls - weight * jnp.outer(pull, pull @ features), trace - weight * pull @ pull
        return carry, (best, rounds.astype(int))

    return lax.scan(add_point, (pulls, jnp.trace(covariance)), length=points)[1]
