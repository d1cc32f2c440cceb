"""Solving a variational inequality, with derivatives.

Newton's method on the active set goes first where there are only bounds, or one constraint for each agent, whose
multiplier it finds exactly. Otherwise, or if it fails, an interior point method finds the active set. That needs only a
monotone game, and copes with redundant constraints. A step eliminates each agent alone, and leaves one small system for
the total and the shared constraints. A network is left to a Krylov method.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from raidjax.numerics.blocks import Jacobian
from raidjax.numerics.derivatives import without_derivatives
from raidjax.numerics.linalg import split_at
from raidjax.numerics.loops import select_tree
from raidjax.numerics.precision import full_products
from raidjax.problem.constraints import Rows
from raidjax.problem.feasible import Box
from raidjax.solvers import interior
from raidjax.solvers.inequality import NEWTON_STEPS, Candidate, Inequality, Local, has_own_solution, newton
from raidjax.solvers.saddle import Linear, Pair, krylov
from raidjax.solvers.separable import relax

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
    direct: Array
    """Whether Newton's is to be tried from the start instead."""


def usual_tolerance(dtype: Any) -> float:
    """The largest residual that counts as converged, by default."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


@full_products()
def solve(
    problem: Inequality,
    start: Array | None = None,
    tolerance: Any = None,
    max_steps: int = _MOST_STEPS,
    refined: bool = True,
) -> Solution:
    """`find`, with derivatives. They come from the implicit function theorem, with the active set held.

    Unless they are `refined` they may have only half of their digits, and take a quarter of the time.
    """
    found = without_derivatives(lambda: find(problem, start, tolerance, max_steps))
    return Solution(*with_derivatives(problem, found[:2], refined), found.converged, found.residual)


@full_products()
def find(
    problem: Inequality, start: Array | None = None, tolerance: Any = None, max_steps: int = _MOST_STEPS
) -> Solution:
    """Solve for monotone forces. It must not be differentiated.

    Where it is likely to succeed, Newton's method goes first, from the `start` and its active set. Otherwise, or if
    that fails, an interior point method comes near enough to show the active set, and Newton's method finishes. If it
    can't, the first goes on.
    """
    box, dtype = problem.box, problem.price.dtype
    tolerance = jnp.asarray(usual_tolerance(dtype) if tolerance is None else tolerance, dtype)
    start = box.start if start is None else box.project(jnp.where(jnp.isfinite(start), start, box.start))
    found = _search(problem, start, tolerance, max_steps)
    return Solution(found.x, found.multipliers, found.residual <= tolerance, found.residual)


def newton_suits(box: Box, jacobian: Jacobian) -> bool:
    """Whether its guesses at the active set are good ones: there are only bounds, and perhaps each agent's own row."""
    return box.constraints is None or (has_own_solution(box, jacobian) and not len(box.rows.shared))


def _search(problem: Inequality, start: Array, tolerance: Array, max_steps: int) -> Candidate:
    box, jacobian, eps = problem.box, problem.jacobian(start), jnp.finfo(start.dtype).eps
    if box.constraints is None and jacobian.rest is not None and jacobian.own.ndim == 2 and max_steps:
        slopes, lengths = jacobian.diagonal.ravel(), box.lengths(start)
        start = relax(lambda x: problem.marginal(x) + problem.price, slopes, box, start, lengths)
    found = Candidate(start, jnp.zeros_like(box.rows.bound), jnp.inf + tolerance)
    direct = min(max_steps, NEWTON_STEPS) if newton_suits(box, jacobian) else None
    limit = min(max_steps - (direct or 0), _MOST_STEPS)
    if direct is not None and (not limit or jacobian.rest is not None):
        found, direct = newton(problem, found[:2], tolerance, direct), None
        if not limit:
            return found

    def attempt(last: _Attempt) -> _Attempt:
        """One copy of Newton's method serves for any direct attempt too."""
        path = interior.follow(problem, last.path, jnp.where(last.direct, 1, last.wanted), limit)
        point, steps = select_tree(last.direct, (found[:2], direct or 0), ((path.x, path.multipliers), _POLISH))
        new = newton(problem, point, tolerance, steps, thorough=True)
        best = select_tree(new.residual >= last.best.residual, last.best, new)
        return _Attempt(best, path, last.wanted * jnp.where(last.direct, 1, _NEXT_TRY), jnp.bool_(False))

    def unsolved(last: _Attempt) -> Array:
        wrong = ~(last.best.residual <= tolerance) & jnp.isfinite(problem.price).all()
        return wrong & (last.path.steps < limit) & (last.wanted > eps**2)

    first = jnp.maximum(_FIRST_TRY, 1e3 * eps).astype(start.dtype)
    begun = _Attempt(found, interior.begin(problem), first, jnp.bool_(direct is not None))
    return lax.while_loop(unsolved, attempt, begun).best


def with_derivatives(problem: Inequality, point: Pair, refined: bool = True) -> Pair:
    """A solution that was found without derivatives, now with them."""
    box, rows = problem.box, problem.box.rows
    side, active = box.active(point[0]), rows.equal | (point[1] != 0)

    def parts(unknowns: Array) -> Pair:
        return split_at(unknowns, box.n)

    def conditions(unknowns: Array) -> Array:
        x, multipliers = parts(unknowns)
        force = problem.marginal(x) + problem.price + rows.pull(multipliers)
        held = x - jnp.where(side < 0, box.lower, jnp.where(side > 0, box.upper, 0))
        return jnp.append(jnp.where(side == 0, force, held), jnp.where(active, rows.times(x) - rows.bound, multipliers))

    def solve_linear(transposed: bool, linear: Any, rhs: Array) -> Array:
        def operator(pair: Pair) -> Pair:
            return parts(linear(jnp.concatenate(pair)))

        local = Local.at(problem, *point)
        inverse = local.inverse(side == 0, active)
        approximate = (lambda pair: jax.linear_transpose(inverse, pair)(pair)[0]) if transposed else inverse
        if not refined and local.jacobian.rest is None:
            return jnp.concatenate(approximate(parts(rhs)))
        return jnp.concatenate(_refined(operator, parts(rhs), local, approximate, transposed))

    def solve_tangent(linear: Any, rhs: Array) -> Array:
        return lax.custom_linear_solve(linear, rhs, *(functools.partial(solve_linear, each) for each in (False, True)))

    return parts(lax.custom_root(conditions, jnp.concatenate(point), lambda _, found: found, solve_tangent))


def _refined(operator: Linear, rhs: Pair, local: Local, approximate: Linear, transposed: bool) -> Pair:
    """Solve a system to rounding from its approximate inverse. The result is NaN if that did not converge."""
    units, eps = local.units, float(jnp.finfo(local.force.dtype).eps)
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
