"""Solving a variational inequality, with derivatives."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from raidjax.numerics.derivatives import without_derivatives
from raidjax.numerics.loops import select_tree
from raidjax.numerics.precision import full_products
from raidjax.problem.constraints import Rows
from raidjax.solvers import interior
from raidjax.solvers.inequality import NEWTON_STEPS, Candidate, Inequality, Local, newton
from raidjax.solvers.saddle import Linear, Pair, krylov

_MOST_STEPS = 200
"""Of the interior point method, which needs about twelve if it can succeed at all."""
_FIRST_TRY, _NEXT_TRY, _POLISH = 1e-7, 1e-3, 5


class Solution(NamedTuple):
    """A coordinate on a bound equals it exactly, and a row that is not active has a multiplier of exactly zero."""

    x: Float[Array, " n"]
    multipliers: Rows
    converged: Bool[Array, ""]
    residual: Float[Array, ""]


class _Attempt(NamedTuple):
    best: Candidate
    path: interior.Path
    wanted: Array
    """How near the interior point method is to come before Newton's is tried."""


def usual_tolerance(dtype: Any) -> float:
    """The largest residual that counts as converged, by default."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


@full_products()
def solve(
    problem: Inequality, start: Array | None = None, tolerance: Any = None, max_steps: int = _MOST_STEPS
) -> Solution:
    """`find`, with derivatives. They come from the implicit function theorem, with the active set held."""
    found = without_derivatives(lambda: find(problem, start, tolerance, max_steps))
    return Solution(*with_derivatives(problem, found[:2]), found.converged, found.residual)


@full_products()
def find(
    problem: Inequality, start: Array | None = None, tolerance: Any = None, max_steps: int = _MOST_STEPS
) -> Solution:
    """Solve for monotone forces. It must not be differentiated.

    On a plain box Newton's method goes first, from the `start`. Otherwise, or if that fails, an interior point method
    comes near enough to show the active set, and Newton's method finishes. If it can't, the first goes on.
    """
    box, dtype = problem.box, problem.price.dtype
    tolerance = jnp.asarray(usual_tolerance(dtype) if tolerance is None else tolerance, dtype)
    start = box.centre if start is None else box.project(jnp.where(jnp.isfinite(start), start, box.centre))
    found = _search(problem, start, tolerance, max_steps)
    return Solution(found.x, found.multipliers, found.residual <= tolerance, found.residual)


def _search(problem: Inequality, start: Array, tolerance: Array, max_steps: int) -> Candidate:
    found = Candidate(start, jnp.zeros_like(problem.box.rows.bound), jnp.inf + tolerance)
    if problem.box.constraints is None:
        found = newton(problem, found[:2], tolerance, min(max_steps, NEWTON_STEPS))
        if (max_steps := max_steps - NEWTON_STEPS) <= 0:
            return found
    limit, eps = min(max_steps, _MOST_STEPS), jnp.finfo(start.dtype).eps

    def attempt(last: _Attempt) -> _Attempt:
        path = interior.follow(problem, last.path, last.wanted, limit)
        found = newton(problem, (path.x, path.multipliers), tolerance, _POLISH, thorough=True)
        return _Attempt(
            select_tree(found.residual >= last.best.residual, last.best, found), path, last.wanted * _NEXT_TRY
        )

    def unsolved(last: _Attempt) -> Array:
        return (last.best.residual > tolerance) & (last.path.steps < limit) & (last.wanted > eps**2)

    first = jnp.maximum(_FIRST_TRY, 1e3 * eps).astype(start.dtype)
    return lax.while_loop(unsolved, attempt, _Attempt(found, interior.begin(problem), first)).best


def with_derivatives(problem: Inequality, point: Pair) -> Pair:
    """A solution that was found without derivatives, now with them."""
    box, rows = problem.box, problem.box.rows
    side, active = box.active(point[0]), rows.equal | (point[1] != 0)

    def parts(unknowns: Array) -> Pair:
        return unknowns[: box.n], unknowns[box.n :]

    def conditions(unknowns: Array) -> Array:
        x, multipliers = parts(unknowns)
        force = problem.marginal(x) + problem.price + rows.pull(multipliers)
        held = x - jnp.where(side < 0, box.lower, jnp.where(side > 0, box.upper, 0))
        return jnp.append(jnp.where(side == 0, force, held), jnp.where(active, rows.times(x) - rows.bound, multipliers))

    def solve_linear(transposed: bool, linear: Any, rhs: Array) -> Array:
        def operator(pair: Pair) -> Pair:
            return parts(linear(jnp.concatenate(pair)))

        local = Local.at(problem, *point)
        return jnp.concatenate(_refined(operator, parts(rhs), local, local.inverse(side == 0, active), transposed))

    def solve_tangent(linear: Any, rhs: Array) -> Array:
        return lax.custom_linear_solve(linear, rhs, *(functools.partial(solve_linear, each) for each in (False, True)))

    return parts(lax.custom_root(conditions, jnp.concatenate(point), lambda _, found: found, solve_tangent))


def _refined(operator: Linear, rhs: Pair, local: Local, inverse: Linear, transposed: bool) -> Pair:
    """Solve a system to rounding from its approximate inverse. The result is NaN if that did not converge."""
    units, eps = local.units, float(jnp.finfo(local.force.dtype).eps)
    approximate = (lambda pair: jax.linear_transpose(inverse, pair)(pair)[0]) if transposed else inverse
    if transposed:  # the unknowns then weigh the conditions
        units = 1 / (local.stiffness * units[0]), 1 / (local.compliance * units[1])

    def correct(_: Array, carry: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
        miss = jax.tree.map(jnp.subtract, rhs, operator(carry[0]))
        change = (
            approximate(miss)
            if local.jacobian.rest is None
            else krylov(operator, miss, approximate, units, eps**0.4, True)
        )
        return jax.tree.map(jnp.add, carry[0], change), change

    zero = jax.tree.map(jnp.zeros_like, rhs)
    found, last = lax.fori_loop(0, 4, correct, (zero, zero))
    size, change = (abs(each[0] / units[0]).max() for each in (found, last))
    failed = (change > eps**0.25 * size) & (local.jacobian.rest is not None)
    return jax.tree.map(lambda each: jnp.where(failed, jnp.nan, each), found)
