"""A stage of probes that buys information where it is cheapest: an A-optimal design with costs.

A round at the response x costs the regret c(x) = (Ψ - Ψ†)², and lowers tr(S) by ‖Sξ‖²/(1 + ξᵀSξ).
Both are known from the estimate, since the incentive -Θ̂Φ(x) should bring x about. The stage is built by
the vertex-direction method: take the point with the best ratio, update S as if it had been seen, repeat.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, Key

from raidjax.numerics import linalg
from raidjax.numerics.loops import map_rows
from raidjax.problem.feasible import Box
from raidjax.problem.task import Task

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

    def after(self, spent: Int[Array, ""]) -> tuple[Int[Array, ""], Int[Array, ""]]:
        """The point that follows so many rounds, and the rounds that it has left, which may be none."""
        left = jnp.cumsum(self.rounds) - spent
        point = (left > 0).argmax()
        return point, left[point]


def candidates(key: Key[Array, ""], parents: Float[Array, "parents n"], box: Box) -> Float[Array, "candidates n"]:
    """Responses to choose from: each some way, near or far, from a parent to a random point of the box."""
    choice, direction, distance = jax.random.split(key, 3)
    count, dtype = _CANDIDATES * -(-box.n // 4), parents.dtype
    parents = jnp.clip(parents, box.lower[None], box.upper[None])

    def candidate(parent: Array, unit: Array, nearness: Array) -> Array:
        # Optimal designs favour faces and corners, so the point is drawn from a larger box and clipped.
        start, end = parents[parent], box.from_unit(1.5 * unit - 0.25)
        return start + (end - start) * jnp.exp(math.log(_NEAREST) * nearness)

    return map_rows(
        candidate,
        jax.random.randint(choice, (count,), 0, len(parents)),
        jax.random.uniform(direction, (box.n, count), dtype).T,
        jax.random.uniform(distance, (count,), dtype),
    )


def regret(task: Task, x: Float[Array, " n"], incentive: Float[Array, " n"]) -> Float[Array, ""]:
    """c(x): the regret of one round."""
    return (task.cost(x, incentive) - task.social_cost(task.target, task.payment)) ** 2


def choose(
    features: Float[Array, "candidates D"],
    costs: Float[Array, " candidates"],
    covariance: Float[Array, "D D"],
    points: int,
    pace: Float[Array, ""],
    patience: Float[Array, ""] | float,
    longest: Float[Array, ""],
) -> tuple[Int[Array, " points"], Int[Array, " points"], Float[Array, ""]]:
    """Which candidates make the stage, the rounds of each, `longest` at most, and the tr(S) that they should leave.

    An infinite cost bars a candidate. The cheapest information is also the slowest, so one is credited only with the
    gain in log(1/tr S) that it makes beyond the `pace` needed in each round, and beyond the best over `patience`.
    """

    def assess(xi: Array, cost: Array) -> tuple[Array, Array, Array]:
        pull = xi @ covariance
        allowed = jnp.isfinite(cost) & (xi @ pull <= TRUSTED)
        return xi @ pull, pull @ pull, jnp.where(allowed, 1 / (cost + jnp.finfo(cost.dtype).tiny ** 0.5), 0)

    leverages, reaches, cheapness = map_rows(assess, features, costs)  # ξᵀSξ, ‖Sξ‖², and 1/c(x) or else zero

    def add_point(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        covariance, leverages, reaches = carry
        gains = map_rows(
            lambda leverage, reach, cheap: jnp.where(cheap > 0, reach / (1 + leverage), 0),
            leverages,
            reaches,
            cheapness,
        )
        needed = jnp.maximum(
            jnp.minimum(pace * linalg.trace(covariance), _HASTE * (most := gains.max())), most / (1 + patience)
        )
        best = map_rows(
            lambda gain, cheap: jnp.where(cheap > 0, (gain - needed) * cheap, -jnp.inf), gains, cheapness
        ).argmax()
        rounds = jnp.where(cheapness[best] > 0, jnp.floor(jnp.clip(_STEP / leverages[best], 1, longest)), 0)

        # Those rounds would take weight·pull·pullᵀ from S.
        pull, weight = covariance @ features[best], rounds / (1 + rounds * leverages[best])
        second_pull = covariance @ pull

        def reassess(xi: Array, leverage: Array, reach: Array) -> tuple[Array, Array]:
            share = weight * (overlap := xi @ pull)
            return leverage - share * overlap, reach - share * (2 * (xi @ second_pull) - share * (pull @ pull))

        leverages, reaches = map_rows(reassess, features, leverages, reaches)
        return (linalg.downdate(covariance, pull, weight), leverages, reaches), (best, rounds.astype(int))

    (left, _, _), (chosen, rounds) = lax.scan(add_point, (covariance, leverages, reaches), length=points)
    return chosen, rounds, linalg.trace(left)
