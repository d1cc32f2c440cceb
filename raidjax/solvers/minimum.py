"""The least of a smooth cost over a box and linear constraints, whether or not the cost is convex.

A convex cost usually takes one solve. Any other is searched, with descents by the proximal point method: each step
minimises the cost plus a pull towards the last point, which is strong enough to make that a convex problem.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from raidjax.numerics import blocks
from raidjax.numerics.blocks import Jacobian
from raidjax.numerics.derivatives import without_derivatives
from raidjax.numerics.loops import select_tree
from raidjax.numerics.precision import full_products
from raidjax.problem.feasible import Box
from raidjax.solvers.inequality import NEWTON_STEPS, Inequality
from raidjax.solvers.multistart import Effort, Landscape, Optimum, multistart, some_of, unit_draws
from raidjax.solvers.saddle import Pair
from raidjax.solvers.solve import find, with_derivatives

_STEPS, _CONJUGATE_STEPS = 100, 20


class Objective(NamedTuple):
    """A cost on a feasible set."""

    cost: Callable[[Array], Float[Array, ""]]
    hessian: Callable[[Array], Jacobian]
    box: Box

    @property
    def lengths(self) -> Float[Array, " n"]:
        """The box's sides, or one where there are none."""
        return jnp.nan_to_num(self.box.side, posinf=1)

    def conditions(self, anchor: Array, pull: Array) -> Inequality:
        """Those of a minimum of the cost, with a `pull` on each coordinate towards the `anchor`."""

        def jacobian(x: Array) -> Jacobian:
            hessian, extra = self.hessian(x), pull.reshape(self.box.rows.shape)
            return hessian._replace(own=hessian.own + (blocks.full(extra) if hessian.own.ndim == 3 else extra))

        return Inequality(lambda x: jax.grad(self.cost)(x) + pull * (x - anchor), jacobian, 0 * pull, self.box)

    def anywhere(self, draws: Float[Array, " n"]) -> Float[Array, " n"]:
        """A random point of the box. Along a side that has no end, it may be of any size up to a thousand."""
        unbounded = jnp.sinh(7.6 * (2 * draws - 1))
        return jnp.where(
            jnp.isfinite(self.box.side), self.box.project(self.box.lower + draws * self.lengths), unbounded
        )


@full_products()
def minimise(
    objective: Objective, start: Array, guess: Array | None, effort: Effort, differentiable: bool
) -> tuple[Array, Optimum]:
    """The best point or NaN, and the local minima that were met, with the best first.

    With a `guess` that has beaten an earlier search, the cost is not taken to be convex.
    """
    optima = without_derivatives(lambda: _search(objective, start, guess, effort))
    best = optima.point[0][0], optima.point[1][0]
    x, _ = with_derivatives(objective.conditions(best[0], 0 * best[0]), best) if differentiable else best
    return x + jnp.where(jnp.isfinite(optima.cost[0]), 0, jnp.nan), optima


def _search(objective: Objective, start: Array, guess: Array | None, effort: Effort) -> Optimum:
    box, (convex, flat, cost_range) = objective.box, _survey(objective)
    convex &= jnp.logical_or(guess is None, effort.following)

    def jump(known: Optimum, draws: Array) -> Pair:
        places, choices, how_many = jnp.split(draws, (box.n, 2 * box.n))
        return jnp.where(some_of(choices, how_many[0]), objective.anywhere(places), known.point[0]), known.point[1]

    guesses = jnp.stack([start] if guess is None else [guess, start])
    starts = guesses, jnp.zeros((len(guesses), len(box.rows.bound)), start.dtype)
    strong = 30 * cost_range
    descend = functools.partial(_descend, objective, strong, jnp.where(convex, jnp.where(flat, 1e-3, 0), 1) * strong)
    patience = jnp.where(convex, 0, int(np.clip(2e4 / box.n, 16, 300)))
    return multistart(Landscape(descend, jump, 2 * box.n + 1, starts, start, objective.lengths, patience), effort)[0]


def _survey(objective: Objective) -> tuple[Bool[Array, ""], Bool[Array, ""], Float[Array, ""]]:
    """What some random points show: whether the cost is convex, whether it is flat in some direction, and its range.

    A cost on totals alone is flat, and so has many minimisers.
    """
    n, count = objective.box.n, int(np.clip(2**13 // objective.box.n, 2, 128))
    draws = unit_draws(jnp.int32(0), count * n, jnp.result_type(objective.box.lower))
    points = jax.vmap(objective.anywhere)(draws.reshape(count, n))
    costs, slopes = jax.vmap(jax.value_and_grad(objective.cost))(points)
    rises = slopes @ points.T - (slopes * points).sum(1, keepdims=True)
    terms = abs(costs[:, None]) + abs(costs[None]) + abs(slopes) @ abs(points).T + abs(slopes * points).sum(1)[:, None]
    above_tangents = ~(costs[None] - costs[:, None] - rises < -(jnp.finfo(costs.dtype).eps ** 0.7) * terms)
    least = jax.vmap(functools.partial(_least_curvature, objective))(points, jnp.roll(points, 1, 0) - points)
    typical = jnp.nanmedian(abs(slopes * objective.lengths[None]).max(1))
    rounding = jnp.finfo(costs.dtype).eps ** 0.5
    return (
        above_tangents.all() & ~(least < -rounding).any(),
        (least < rounding).all(),
        jnp.where(typical > 0, typical, 1),
    )


def _least_curvature(objective: Objective, x: Array, direction: Array) -> Float[Array, ""]:
    """As a share of the greatest. Conjugate gradients soon meet one that is not positive, even among very many."""
    lengths = objective.lengths
    hessian = jax.linearize(jax.grad(objective.cost), x)[1]

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        residual, way = carry
        bent = lengths * hessian(lengths * way)
        left = residual - (residual @ residual) / (way @ bent) * bent
        return (left, left + (left @ left) / (residual @ residual) * way), way @ bent / (way @ way)

    curvatures = lax.scan(step, (direction / lengths,) * 2, length=_CONJUGATE_STEPS)[1]
    return jnp.nan_to_num(jnp.nanmin(curvatures) / jnp.nanmax(abs(curvatures)))


class _Proximal(NamedTuple):
    point: Pair
    cost: Float[Array, ""]
    pull: Float[Array, ""]
    """In units of the cost, for a move across the box."""
    moved: Float[Array, ""]
    """By the last step that was taken, as a share of the box."""
    steps: Int[Array, ""]


def _descend(objective: Objective, strong: Array, first: Array, start: Pair, _: Array) -> Optimum:
    """It starts with a `first` pull. If that is none and the solve fails, it goes on with a `strong` one.

    On a plain box a stronger pull is all the safeguard that Newton's method needs.
    """
    lengths, eps = objective.lengths, float(jnp.finfo(strong.dtype).eps)
    solve = functools.partial(find, max_steps=NEWTON_STEPS) if objective.box.constraints is None else find

    def advance(last: _Proximal) -> _Proximal:
        anchor = last.point[0]
        x, multipliers, converged, _ = solve(objective.conditions(anchor, last.pull / lengths**2), anchor)
        cost, moved = objective.cost(x), jnp.where(last.pull > 0, (abs(x - anchor) / lengths).max(), 0)
        better = converged & (cost <= last.cost + 8 * eps * abs(cost))
        taken = _Proximal((x, multipliers), cost, last.pull / 4, moved, last.steps)
        refused = last._replace(pull=jnp.where(last.pull > 0, 8 * last.pull, strong))
        better |= converged & (last.pull > 0) & (moved < eps**0.65)  # rounding alone may then raise the cost
        return select_tree(better, taken, refused)._replace(steps=last.steps + 1)

    def going(last: _Proximal) -> Array:
        return (last.moved > eps**0.7) & (last.steps < _STEPS)

    unknown = jnp.full_like(strong, jnp.inf)
    end = lax.while_loop(going, advance, _Proximal(start, unknown, first, unknown, jnp.int32(0)))
    at_rest = end.moved < 1e-4  # one that still moves has no minimum to go to
    return Optimum(end.point, end.point[0], jnp.where(at_rest, end.cost, jnp.inf), 0 * strong, jnp.bool_(True))
