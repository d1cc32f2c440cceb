"""Least squares for each link's two numbers, at a cost that suits thousands of links."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Key

from raidjax.numerics import random
from raidjax.numerics.host import on_host
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.protocol import Observation
from raidjax.problem.directions import Free
from raidjax.problem.feasible import Box
from raidjax.roads.detours import Detours
from raidjax.roads.normal_equations import NormalEquations

Theta = Float[Array, "links 2"]


class LinkSums(NamedTuple):
    """Sums over the observations. P projects on the free directions, and c is the congestion over its usual size."""

    cross: Float[Array, "3 links links"]
    """Of Pᵢⱼ, Pᵢⱼcⱼ and cᵢPᵢⱼcⱼ."""
    moment: Float[Array, "2 links"]
    """Of -Pp̂ and -c·Pp̂."""
    forces: Float[Array, ""]
    """Of ‖Pp̂‖²."""
    equations: Float[Array, ""]
    """Of the number of free directions. Unlike the others, it is not weighted by an observation's rounds."""
    observations: Float[Array, ""]
    scatter: Float[Array, " links"]
    """What noise in the flows has added to the sum of cᵢPᵢᵢcᵢ, as far as the halves of each hold show it."""


class Fit(NamedTuple):
    """What the sums say of the links."""

    theta: Theta
    typical: Float[Array, " 2"]
    """A free flow time, and a delay at the load of a busy link. Any link is like this until the data differ."""
    information: Float[Array, ""]
    """The square of the externalities over the variance of the marginal social costs."""


class LinkLeastSquares(Estimator):
    """The form that `BlockLeastSquares` takes on roads, whose settings it has.

    An observation only adds to its sums, in a time that grows with the square of the links. They are solved when
    prices are planned.
    """

    features: Any
    prior_variance: Any = None
    trials: int = eqx.field(default=1, static=True, kw_only=True)  # type: ignore[misc]

    dense = False

    def check(self, box: Box) -> None:
        """Any road network will do."""

    @property
    def _sizes(self) -> Any:
        return self.features.usual_sizes()

    def init(self) -> LinkSums:
        n, zero = len(self._sizes), jnp.zeros((), self._sizes.dtype)
        cross, moment, scatter = (jnp.zeros(shape, zero.dtype) for shape in ((3, n, n), (2, n), n))
        if self.prior_variance is None:
            return LinkSums(cross, moment, zero, zero, zero, scatter)
        precision, initial = 1 / (self.prior_variance * self._sizes**2).T, (self.initial * self._sizes).T
        cross = jax.vmap(jnp.diag)(jnp.stack([precision[0], 0 * precision[0], precision[1]]))
        return LinkSums(cross, precision * initial, (precision * initial**2).sum(), zero + 2 * n, zero, scatter)

    def sample(self, observation: Observation) -> Observation:
        return observation

    def accepts(self, observation: Observation) -> Array:
        return observation.valid.all() & (observation.free.shares.sum() > 0.5)

    def _congestion(self, x: Array) -> Float[Array, " links"]:
        return (self.features(x) / self._sizes)[:, 1]

    def update(self, state: LinkSums, sample: Observation) -> LinkSums:
        """With three trials the second is the first's instrument, and the first is the second's."""
        valid, free = sample.valid.all(), jnp.eye(len(self._sizes), dtype=self._sizes.dtype) - sample.free.shared
        charges = self.features.roads.charges
        force = jnp.where(valid, sample.incentive[0] + (0 if charges is None else charges), 0)
        first, second = (jnp.where(valid, self._congestion(sample.response[k]), 0) for k in (0, self.trials // 2))
        mean, pushed, count = (first + second) / 2, -free @ force, valid.astype(force.dtype)
        rounds = count if sample.rounds is None else count * sample.rounds.astype(force.dtype)
        products = (first[:, None] * second[None] + second[:, None] * first[None]) / 2
        halved = self.trials == 1 and sample.half is not None
        error = jnp.where(valid, self._congestion(sample.half) - first, 0) if halved else 0
        return LinkSums(
            state.cross + rounds * jnp.stack([free, free * mean[None], free * products]),
            state.moment + rounds * jnp.stack([pushed, mean * pushed]),
            state.forces + rounds * pushed @ pushed,
            state.equations + count * jnp.trace(free),
            state.observations + rounds,
            state.scatter + rounds * free.diagonal() * error**2,
        )

    def fade(self, state: LinkSums, weight: Array) -> LinkSums:
        return jax.tree.map(lambda sums: weight * sums, state)

    def positive_fit(
        self, state: LinkSums, typical: Float[Array, " 2"], x: Float[Array, " links"], detours: Detours | None = None
    ) -> Fit:
        """The best fit among times that are positive and rising, given a guess at the `typical` link and some flows."""
        roads = self.features.roads
        # Links whose powers differ are alike only at the load on the busy ones. A power of 0 makes no delay.
        busy = jnp.fmax(roads.crowding(x), 1) * roads.load
        shapes = jnp.stack([jnp.ones_like(x), jnp.where(roads.power > 0, 1 / self._congestion(busy), 1e-6)])
        results = state.moment, typical, state.forces
        own = state.scatter, typical, shapes, self._congestion(x), roads.power
        sums: tuple[Array, ...] = state[:4]
        if detours is not None:
            sums += (jnp.stack([detours.links, detours.congestion], 1) / self._sizes.T[None], detours.tolls)
        theta, typical, uncertainty = on_host(lambda *sums: NormalEquations(*sums).positive_fit, results, sums, own)
        information = jnp.where(uncertainty < 1, 1 / jnp.maximum(uncertainty, 1e-30), 0)
        return Fit(theta.T / self._sizes, typical, information)

    def _fresh_fit(self, state: LinkSums, x: Any) -> Fit:
        force = jnp.sqrt(state.forces / jnp.maximum(jnp.trace(state.cross[0]), 1))
        return self.positive_fit(state, jnp.full(2, jnp.where(force > 0, force, 1)), jnp.asarray(x))

    def estimate(self, state: LinkSums) -> Theta:
        return self._fresh_fit(state, self.features.roads.load).theta

    def predict(self, state: LinkSums, x: Array, free: Free) -> Array:
        return free((self.features(x) * self._fresh_fit(state, x).theta).sum(1))

    def draw(self, state: LinkSums, key: Key[Array, ""]) -> LinkSums:
        """A state whose fit is drawn from the posterior."""
        normal = random.normal(key, state.moment.size, state.moment.dtype).reshape(state.moment.shape)
        moment, forces = on_host(lambda *sums: NormalEquations(*sums).drawn, state[1:3], state[:4], [normal])
        return state._replace(moment=moment, forces=forces)

    def information(self, state: LinkSums, x: Array, free: Free) -> Array:
        return jnp.minimum(self._fresh_fit(state, x).information, state.observations)
