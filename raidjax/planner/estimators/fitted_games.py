"""Games with unknowns, which are fitted by the readings that their own equilibria predict."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy.special import ndtri

from raidjax.numerics import blocks
from raidjax.numerics.blocks import Jacobian, apply, orthonormalise
from raidjax.planner.scale import Scale
from raidjax.problem.directions import Contact, Free
from raidjax.problem.feasible import Box
from raidjax.problem.features import Features
from raidjax.problem.meters import Reading
from raidjax.problem.price_range import Posted
from raidjax.problem.prices import MAX_PRICES, Common
from raidjax.problem.task import Task
from raidjax.problem.terms import dependence_tolerance, samples
from raidjax.solvers.descent import Descent
from raidjax.solvers.inequality import NEWTON_STEPS, Inequality
from raidjax.solvers.multistart import Effort
from raidjax.solvers.pricing import responsive_jumps, search_prices
from raidjax.solvers.solve import solve

Unknowns = Float[Array, " unknowns"]

_PATIENCE = 4
"""Of the search for the best prices."""


class Prior(NamedTuple):
    """Independent normal distributions, one for each unknown."""

    mean: Unknowns
    deviation: Unknowns


class Prediction(NamedTuple):
    """What a fitted game says of one round."""

    reading: Reading
    jacobian: Float[Array, "readings unknowns"]
    converged: Bool[Array, ""]
    start: Array
    """From which to solve for the next."""


class FittedGame(eqx.Module):
    """A family of games, each of which has one equilibrium. Its features' box has the meters and the context."""

    features: Any

    exact: ClassVar[bool] = False
    """Whether the true game is known to be one of them."""

    @property
    @abc.abstractmethod
    def count(self) -> int:
        """That of the unknowns."""

    @property
    def redundancy(self) -> float:
        """About how many readings one error of the model shows in. So many misses then count as one."""
        return 1.0

    @property
    def version(self) -> Any:
        """It changes whenever the planner is told that the game has."""
        return 0.0

    def frame(self, task: Task | None = None) -> Any:
        """Any arrays that give the unknowns their meaning. They are fixed at the first fit, and blank with no task."""

    @abc.abstractmethod
    def prior(self, scale: Scale, task: Task) -> Prior:
        """A wide one, in the units that the probes have found."""

    @abc.abstractmethod
    def sizes(self, reading: Reading) -> Reading:
        """The amounts of which the errors in predicting a reading are taken to be alike as shares."""

    @abc.abstractmethod
    def first_start(self) -> Array:
        """The `start` of the first prediction."""

    @abc.abstractmethod
    def predict(self, unknowns: Unknowns, frame: Any, force: Float[Array, " n"], start: Array) -> Prediction:
        """The readings under the force of some prices."""

    @abc.abstractmethod
    def best(
        self, unknowns: Unknowns, frame: Any, offset: Reading, start: Posted, scale: Scale, task: Task, effort: Effort
    ) -> tuple[Posted, Float[Array, " n"]]:
        """The best prices if the readings are an `offset` above its own, and its own response. A failure is NaN."""

    def theta(self, unknowns: Unknowns) -> Float[Array, "n D"]:
        """The costs in its features, or NaN if the readings can't tell one agent's from another's."""
        return jnp.full((self.features.box.n, self.features.count), jnp.nan, unknowns.dtype)


class Frame(NamedTuple):
    """That of `MonotoneGame`."""

    basis: Float[Array, "kinds D D"]
    """It makes the features orthonormal over the box."""
    about: Float[Array, " n"]
    """The actions at which the levels are the marginal costs."""


class _Parts(NamedTuple):
    """The unknowns of `MonotoneGame`. A *kind* is a coordinate, or all those that share their unknowns."""

    common_slope: Any
    slopes: Float[Array, " kinds"]
    """This and the last add up to the logarithm of a marginal cost's rise over the box."""
    levels: Float[Array, " kinds"]
    weights: Float[Array, "kinds D"]
    """Those of the features, as shares of that rise."""
    variety: Any
    """The logarithm of the standard deviation of the levels within a kind, as such a share."""


class MonotoneGame(FittedGame):
    """Each marginal cost rises along a straight line in its own action, and the features add to that.

    Totals can't tell a population's agents apart. Those then share their unknowns, and their levels are normally
    distributed, as in a model with random coefficients. So some reach a bound before others do.
    """

    features: Features

    @property
    def _agents(self) -> int:
        """How many share each unknown."""
        box = self.features.box
        return box.scope.population.shape[0] if box.scope.population and type(box.meters.transposed) is Common else 1

    @property
    def _kinds(self) -> int:
        return self.features.box.n // self._agents

    @property
    def count(self) -> int:
        return 2 + self._kinds * (2 + self.features.count)

    def _parts(self, unknowns: Unknowns) -> _Parts:
        slopes, levels, weights = jnp.split(unknowns[1:-1], [self._kinds, 2 * self._kinds])
        return _Parts(unknowns[0], slopes, levels, weights.reshape(self._kinds, -1), unknowns[-1])

    def _by_kind(self, values: Array) -> Array:
        return values.reshape(self._agents, self._kinds, *values.shape[1:]).mean(0)

    def _points(self) -> Float[Array, "points n"]:
        """They move together as well as apart, or else a total would hardly vary."""
        box, count = self.features.box, 4 * self.features.count + 16
        return (samples(box, count) + jnp.linspace(box.lower, box.upper, count)) / 2

    def _rows(self, values: Array) -> Float[Array, "kinds points D"]:
        """From the features at some points."""
        values = values.reshape(len(values), -1, self.features.count).swapaxes(0, 1)
        return jnp.broadcast_to(values[: self._kinds], (self._kinds, *values.shape[1:]))

    def frame(self, task: Task | None = None) -> Frame:
        box, count = self.features.box, self.features.count
        if task is None:
            return Frame(jnp.zeros((self._kinds, count, count), box.lower.dtype), jnp.zeros_like(box.lower))
        rows = self._rows(self.features.sampled(points := self._points())) / len(points) ** 0.5
        basis = jax.vmap(lambda columns: orthonormalise(columns, dependence_tolerance(rows))[1])(rows)
        return Frame(basis, jnp.tile(self._by_kind(jnp.asarray(task.target)), self._agents))

    def prior(self, scale: Scale, task: Task) -> Prior:
        rise, ones = self._by_kind(scale.forces(task) / scale.reach * task.box.side), jnp.ones(self._kinds)
        moving = jnp.ptp(self._rows(jax.vmap(self.features)(self._points())), axis=1) > 0
        weights = jnp.where(
            moving, 0.1 / jnp.sqrt(jnp.maximum(moving.sum(1, keepdims=True, dtype=rise.dtype), 1)), 0.15
        )
        mean = _Parts(0.0, jnp.log(rise), -self._by_kind(task.prices.force(scale.centre)), 0 * weights, np.log(0.1))
        deviation = _Parts(1.5, 0.7 * ones, rise / 2, weights, 1.0)
        return Prior(
            *(jnp.concatenate([jnp.ravel(each).astype(rise.dtype) for each in both]) for both in (mean, deviation))
        )

    def sizes(self, reading: Reading) -> Reading:
        box = self.features.box
        return box.meters.sizes(box.side)

    def _tastes(self) -> np.ndarray:
        """Evenly spaced quantiles of a normal distribution, dealt out to the agents afresh for each coordinate."""
        quantiles = ndtri((np.arange(self._agents) + 0.5) / self._agents)
        return np.random.default_rng(0).permuted(np.tile(quantiles, (self._kinds, 1)), axis=1).T.ravel()

    def _game(self, unknowns: Unknowns, frame: Frame, force: Array) -> Inequality:
        parts, features, box = self._parts(unknowns), self.features, self.features.box
        rise = jnp.tile(jnp.exp(parts.common_slope + parts.slopes), self._agents)
        theta = rise[:, None] * jnp.tile(apply(frame.basis, parts.weights), (self._agents, 1))
        level = jnp.tile(parts.levels, self._agents) + rise * jnp.exp(parts.variety) * self._tastes().astype(rise.dtype)

        def marginal(x: Array) -> Array:
            return level + rise * (x - frame.about) / box.side + (theta * jnp.atleast_2d(features(x))).sum(1)

        def jacobian(x: Array) -> Jacobian:
            found = features.jacobian(theta, x)
            own = (rise / box.side).reshape(found.own.shape[:2])
            return found._replace(own=found.own + (own if found.own.ndim == 2 else blocks.full(own)))

        return Inequality(marginal, jacobian, force, box)

    def _respond(self, unknowns: Unknowns, frame: Frame, force: Array, start: Array) -> tuple[Array, Array]:
        found = solve(self._game(unknowns, frame, force), start, max_steps=60 + NEWTON_STEPS, refined=False)
        return found.x, found.converged

    def first_start(self) -> Array:
        return self.features.box.start

    def predict(self, unknowns: Unknowns, frame: Frame, force: Array, start: Array) -> Prediction:
        box = self.features.box

        def reading(unknowns: Unknowns) -> tuple[Reading, tuple[Array, Array]]:
            x, converged = self._respond(unknowns, frame, force, start)
            return box.meters(x), (x, converged)

        differentiate = jax.jacrev if box.reading_count < self.count else jax.jacfwd
        jacobian, (x, converged) = differentiate(reading, has_aux=True)(unknowns)
        return Prediction(box.meters(x), jacobian, converged, x)

    def best(
        self, unknowns: Unknowns, frame: Frame, offset: Reading, start: Posted, scale: Scale, task: Task, effort: Effort
    ) -> tuple[Posted, Array]:
        box, shift = task.box, task.box.meters.least_change(offset)
        marginal = self._game(unknowns, frame, 0 * shift).marginal
        if not (box.searched or (task.price_range.limited and box.n <= MAX_PRICES)):
            free = Free.of(box, Contact.always(box))
            return task.price_range.clip(-free(marginal(task.target - shift))), task.target - shift

        def respond(posted: Posted) -> tuple[Array, Array]:
            x, converged = self._respond(unknowns, frame, task.prices.force(posted), task.target)
            return x + shift, converged

        problem, jumps = Descent(respond, task, scale.spread, 1e-5, 10), responsive_jumps(task, marginal, scale.spread)
        optima = search_prices(problem, [start], jumps, _PATIENCE, effort).optima
        failed = jnp.where(jnp.isfinite(optima.cost[0]), 0, jnp.nan)
        return optima.point[0] + failed, optima.response[0] - shift + failed


def fitted_game(box: Box, features: Features) -> FittedGame:
    """The family that suits some actions."""
    return box.domain.fitted_game(features) or MonotoneGame(features)
