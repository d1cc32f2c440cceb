"""The best prices for a fitted game, where they are too few, or too constrained, to bring the target about."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.errors import InputError
from raidjax.numerics import blocks, spectra
from raidjax.numerics.blocks import Jacobian
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.estimators.blocks import BlockState
from raidjax.planner.pricers.base import Guess, Model, Replanning, aim_of
from raidjax.planner.protocol import Observation
from raidjax.planner.scale import Scale
from raidjax.problem.directions import Contact
from raidjax.problem.feasible import Box
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task
from raidjax.solvers.descent import Descent, Respond
from raidjax.solvers.inequality import NEWTON_STEPS, Inequality
from raidjax.solvers.multistart import Effort
from raidjax.solvers.pricing import responsive_jumps, search_prices
from raidjax.solvers.solve import solve

_LEAST_CURVATURE = 1e-3
_LARGE = 20_000
"""With more actions times prices than this, a plan's search would take longer than all the rest."""


class SearchState(NamedTuple):
    """The latest plan."""

    incentive: Posted
    response: Float[Array, " n"]
    """What the fitted game gives those prices. Until there is a plan, it is the last that was seen."""
    aim: Float[Array, " aims"]
    """The target and any context that it is for."""
    observations: Float[Array, ""]
    planned: Float[Array, ""]
    """The observations that there were by then. Zero until there is a plan."""
    prior: Float[Array, ""]
    """The share of the prior's weight that is in the estimate."""
    stuck: Float[Array, " n"]
    """The sign of the bound on which a coordinate has always been seen. Zero for the others."""
    seen_free: Bool[Array, " n"]


class Search(Replanning):
    """A search on the fitted game, which it first linearises and makes monotone.

    Attributes:
        prior_weight: Few prices move the responses in few directions. A prior, which is worth this share of an
            observation, makes the fitted game stiff in all the others.
        patience: A plan's search ends after so many jumps in a row that find nothing better.
    """

    prior_weight: float = 0.01
    patience: int = eqx.field(default=4, static=True)

    def init(self, task: Task) -> SearchState:
        zero, target = task.unpriced[0], jnp.asarray(task.target)
        return SearchState(
            task.unpriced, target, aim_of(task), zero, zero, zero, 0 * target, jnp.zeros(task.box.n, bool)
        )

    def ready(self, state: SearchState, task: Task) -> Array:
        return state.observations > task.box.price_count

    def outdated(self, state: SearchState, task: Task) -> Array:
        return super().outdated(state, task) | (state.aim != aim_of(task)).any()

    def guess(self, state: SearchState, model: Model) -> Guess:
        (estimator, learned, task, _), planned = model, state.planned > 0
        free = estimator.free(Contact.at(task.box, state.response, task.rounding))
        incentive = task.price_range.clip(jnp.where(planned, state.incentive, model.scale().centre))
        return Guess(incentive, jnp.where(planned, estimator.information(learned, state.response, free), 0))

    def expected(self, state: SearchState, model: Model) -> Array:
        return state.response

    def tell(self, state: SearchState, observation: Observation, model: Model) -> SearchState:
        side = observation.sides(model.task.box)
        seen_free = state.seen_free | (side == 0)
        return state._replace(
            response=jnp.where(state.planned == 0, observation.response[0], state.response),
            observations=state.observations + 1,
            stuck=jnp.where(seen_free, 0, side),
            seen_free=seen_free,
        )

    def after_log(self, state: SearchState, model: Model) -> SearchState:
        logged = getattr(model.learned, "observations", 0 * state.observations)
        return state._replace(observations=jnp.maximum(state.observations, logged))

    def fade(self, state: SearchState, weight: Array) -> SearchState:
        return super().fade(state, weight)._replace(prior=weight * state.prior)

    def plan(self, state: SearchState, model: Model) -> tuple[SearchState, BlockState]:
        """Search from the last plan, which stands if the fitted game has no equilibrium."""
        (estimator, learned, task, _), scale, x = model, model.scale(), state.response
        # Where nobody responds, the fitted game says little.
        on_plateau = estimator.free(Contact.at(task.box, x, task.rounding)).shares.sum() < 0.5
        start = jnp.where((state.planned == 0) | on_plateau, scale.centre, state.incentive)
        if not estimator.dense:  # which has a price for each coordinate, and so needs no prior
            slopes, force = stiffness(task, scale), task.prices.force(start)
            weight = self.prior_weight * (1 - state.prior)
            learned = estimator.with_prior(learned, lambda y: slopes * (y - x) - force, weight)
        game = linearised(model._replace(learned=learned), x, state.stuck, 0 * x, 0 * x)
        return self.searched(state, model, start, game)._replace(prior=jnp.ones_like(state.prior)), learned

    def searched(
        self, state: SearchState, model: Model, start: Posted, game: "LinearGame", far: Any = True
    ) -> SearchState:
        """The state with the best prices for a game as its plan. In a large game it jumps only to look `far`."""
        task, spread = model.task, model.scale().spread
        large = task.box.n * task.box.price_count > _LARGE
        patience = min(self.patience, 3) if large else self.patience
        # A context moves the best prices in every round, and most searches then only follow them.
        following = task.context is not None and ~super().outdated(state, task)
        effort = Effort(jumps=(far | (not large)) & jnp.logical_not(following), seed=state.observations)
        problem, jumps = Descent(game.respond, task, spread, 1e-5, 10), responsive_jumps(task, game.marginal, spread)
        optima = search_prices(problem, [start], jumps, patience, effort).optima
        return state._replace(
            incentive=task.price_range.clip(optima.point[0]),
            response=jnp.where(jnp.isfinite(optima.cost[0]), optima.response[0], state.response),
            aim=aim_of(task),
            planned=jnp.where(following, state.planned, state.observations),
        )

    def check(self, box: Box, estimator: Estimator) -> None:
        super().check(box, estimator)
        if box.domain.social_cost:
            raise InputError(
                f"Search needs the social cost, and {box.domain.social_cost} is not known; leave the pricer out"
            )


class LinearGame(NamedTuple):
    """A fitted game's marginal costs, and its responses."""

    marginal: Callable[[Array], Array]
    respond: Respond


def stiffness(task: Task, scale: Scale) -> Float[Array, " n"]:
    """A rough slope for each marginal cost, from how far the probes move the responses."""
    return scale.forces(task) / scale.reach


def linearised(model: Model, about: Float[Array, " n"], stuck: Array, offset: Array, slopes: Array) -> LinearGame:
    """The fitted game about a point, less an `offset` in its marginal costs. Actions that are `stuck` stay on a bound.

    Any of the `slopes` that is positive replaces all that the fit says of how that marginal cost varies.
    """
    task, theta, features = model.task, model.estimator.estimate(model.learned), model.estimator.features
    jacobian = _solvable(features.jacobian(theta, about).with_own_slopes(slopes))
    held = 100 * stuck * stiffness(task, model.scale()) * task.box.side
    level = (theta * jnp.atleast_2d(features(about))).sum(1) - offset - held

    def marginal(x: Array) -> Array:
        return level + jacobian((x - about).reshape(task.box.rows.shape)).ravel()

    def respond(posted: Posted) -> tuple[Array, Array]:
        problem = Inequality(marginal, lambda _: jacobian, task.prices.force(posted), task.box)
        found = solve(problem, about, max_steps=60 + NEWTON_STEPS, refined=False)
        return found.x, found.converged

    return LinearGame(marginal, respond)


def _solvable(jacobian: Jacobian) -> Jacobian:
    """An early fit may not be monotone. One that is is left as it is."""
    slopes = blocks.diagonal(jacobian.own)
    typical = abs(slopes).mean() + jnp.finfo(slopes.dtype).tiny ** 0.25
    wanted = jnp.where(slopes > 0, slopes, typical)
    if jacobian.own.ndim == 2:
        own = wanted
    else:
        scale = jnp.sqrt(wanted[..., None] * wanted[:, None])
        curvature = (jacobian.own + jacobian.own.mT) / (2 * scale)
        flat = jax.vmap(lambda block: spectra.projector_below(block, _LEAST_CURVATURE))(curvature)
        own = jacobian.own + scale * (_LEAST_CURVATURE * flat - blocks.product(flat, curvature))
    if jacobian.total is None:
        return jacobian._replace(own=own)
    runaway = (blocks.diagonal(jacobian.total) / blocks.diagonal(own)).sum(0) < -0.99
    kept = (~runaway).astype(own.dtype).reshape(1, -1, *[1] * (own.ndim - 2))
    return jacobian._replace(own=own, total=jacobian.total * kept)
