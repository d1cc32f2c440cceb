"""The best prices for a fitted game, where they are too few to bring the target about."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.numerics import blocks, spectra
from raidjax.numerics.blocks import Jacobian
from raidjax.planner.auto.regression import BlockRegression, BlockState
from raidjax.planner.auto.scale import REACH
from raidjax.problem.goal import Task
from raidjax.problem.prices import Posted
from raidjax.solvers.inequality import Inequality
from raidjax.solvers.pricing import best_prices
from raidjax.solvers.solve import solve

PRIOR_WEIGHT = 0.01
_TRUSTED_SPREADS = 3
_LEAST_CURVATURE = 1e-3


class Plan(NamedTuple):
    """Prices, and the response that the fitted game gives them."""

    incentive: Posted
    response: Float[Array, " n"]


def stiffness(task: Task, spread: Posted) -> Float[Array, " n"]:
    """A rough slope for each marginal cost, from the spread of prices that moves the responses."""
    force = task.prices.unsigned.force(spread)
    return jnp.where(force > 0, force, force.max()) / (REACH * (task.box.upper - task.box.lower))


def with_prior(
    regression: BlockRegression, learned: BlockState, task: Task, about: Plan, spread: Posted, weight: Any
) -> BlockState:
    """Few prices move the responses in few directions. A faint prior makes the fitted game stiff in all the others."""
    slopes, force = stiffness(task, spread), task.prices.force(about.incentive)
    return regression.with_prior(learned, lambda x: slopes * (x - about.response) - force, weight)


def replan(
    regression: BlockRegression,
    learned: BlockState,
    task: Task,
    last: Plan,
    spread: Posted,
    stuck: Float[Array, " n"],
    limits: tuple[Any, Any],
) -> Plan:
    """Search near the `last` plan, on the fitted game as it is linearised there. If that has no solution, it stands.

    A coordinate that has only ever been seen on a bound is `stuck` there, with that bound's sign.
    """
    box, theta, features = task.box, regression.estimate(learned), regression.features
    jacobian, side = _solvable(features.jacobian(theta, last.response)), box.upper - box.lower
    level = (theta * jnp.atleast_2d(features(last.response))).sum(1) - 100 * stuck * stiffness(task, spread) * side

    def marginal(x: Array) -> Array:
        return level + jacobian((x - last.response).reshape(box.rows.shape)).ravel()

    def respond(posted: Posted) -> tuple[Array, Array]:
        found = solve(
            Inequality(marginal, lambda _: jacobian, task.prices.force(posted), box), last.response, max_steps=60
        )
        return found.x, found.converged

    near = (jnp.clip(last.incentive + sign * _TRUSTED_SPREADS * spread, *limits) for sign in (-1, 1))
    found = best_prices(respond, task, last.incentive, (next(near), next(near)), spread, 1e-4, 8)
    return Plan(found.prices, jnp.where(jnp.isfinite(found.merit), found.response, last.response))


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
