"""A variational inequality over a box and linear constraints, and Newton's method on its active set.

At a solution F(x) + Cᵀλ is zero, or pushes x against a bound. A row's λ is zero unless the row holds with equality,
and is not negative unless the row is an equation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from raidjax.numerics.blocks import Jacobian
from raidjax.numerics.loops import when
from raidjax.problem.constraints import Constraints, Rows
from raidjax.problem.feasible import Box
from raidjax.solvers.saddle import Linear, Pair, eliminate, krylov
from raidjax.solvers.separable import own_multipliers

NEWTON_STEPS = 16
"""Newton's share of a solve's steps. With no more than this allowed, the safeguard is not even compiled."""


class Inequality(NamedTuple):
    """The forces F = `marginal` + `price`, on a feasible set."""

    marginal: Callable[[Array], Float[Array, " n"]]
    jacobian: Callable[[Array], Jacobian]
    price: Float[Array, " n"]
    box: Box


def has_own_solution(box: Box, jacobian: Jacobian) -> bool:
    """Whether each agent's own part can be solved exactly: it has one row, and no coordinate of it feels another."""
    return box.rows.own.shape[1] == 1 and jacobian.own.ndim == 2


class Local(NamedTuple):
    """An inequality near a point."""

    rows: Constraints
    jacobian: Jacobian
    force: Float[Array, " n"]
    """F + Cᵀλ."""
    excess: Rows
    """Cx - d."""
    force_scale: Float[Array, " n"]
    """The size of the force's terms, like the next for the rows. Rounding leaves a miss of about ε times this."""
    row_scale: Rows
    lengths: Float[Array, " n"]
    stiffness: Float[Array, " n"]
    """A force for a unit of each action, which is never zero."""
    compliance: Rows
    """About how far each row moves for a unit of its multiplier."""

    @classmethod
    def at(cls, problem: Inequality, x: Float[Array, " n"], multipliers: Rows) -> "Local":
        """At this point."""
        box, marginal, jacobian = problem.box, problem.marginal(x), problem.jacobian(x)
        rows, lengths, tiny = box.rows, box.lengths(x), jnp.finfo(x.dtype).tiny ** 0.25
        size = abs(x - box.origin) + box.floor + 4 * float(jnp.finfo(x.dtype).eps) ** (1 / 3) * abs(box.origin)
        sizes = rows.entrywise(abs)
        # Close to a bound the slope may be huge, and must not excuse a force that is far from zero.
        near = jnp.minimum(size, 1e3 * (size - box.floor + jnp.minimum(x - box.lower, box.upper - x)) + box.floor / 1e3)
        terms = abs(problem.price) + abs(marginal) + jacobian.magnitude(near.reshape(rows.shape)).ravel()
        terms += sizes.pull(abs(multipliers))
        stiffness = abs(jacobian.diagonal).ravel() + 1e-6 * terms / lengths
        stiffness = jnp.where(
            stiffness > 0, stiffness, jnp.where(terms.any(), terms @ lengths / len(x), 1) / lengths**2
        )
        compliance = rows.entrywise(jnp.square).times(1 / stiffness) + tiny
        force, excess = marginal + problem.price + rows.pull(multipliers), rows.times(x) - rows.bound
        return cls(
            rows, jacobian, force, excess, terms + tiny, sizes.times(size) + tiny, lengths, stiffness, compliance
        )

    def slope(self, change: Float[Array, " n"]) -> Float[Array, " n"]:
        """The Jacobian times a change in x."""
        return self.jacobian(change.reshape(self.rows.shape)).ravel()

    def _regular(self, shift: Any, softness: Any) -> tuple[Array, Array]:
        """A little more on the diagonal, so that a step exists however degenerate the problem is.

        That slows a step down, and does not move the point at which steps end.
        """
        little = float(jnp.finfo(self.force.dtype).eps) ** 0.6
        return shift + little * self.stiffness, softness + little * self.compliance

    def inverse(self, free: Bool[Array, " n"], active: Bool[Array, " rows"]) -> Linear:
        """Nearly the inverse of the conditions' Jacobian, but for its `rest`."""
        return eliminate(self.jacobian, self.rows, *self._regular(0, 0), free, active)

    @property
    def units(self) -> Pair:
        """A size for a change in each action and in each multiplier."""
        return self.lengths, (self.rows.entrywise(abs).times(self.lengths) + self.compliance) / self.compliance

    def solver(self, free: Array, active: Array, shift: Any = 0, softness: Any = 0, thorough: bool = False) -> Linear:
        """Solves for a Newton step, to a few digits at least."""
        shift, softness = self._regular(shift, softness)
        approximate = eliminate(self.jacobian, self.rows, shift, softness, free, active)
        if self.jacobian.rest is None:
            return approximate

        def operator(change: Pair) -> Pair:
            dx, dual = jnp.where(free, change[0], 0), jnp.where(active, change[1], 0)
            forces, rows = self.slope(dx) + shift * dx + self.rows.pull(dual), self.rows.times(dx) - softness * dual
            return jnp.where(free, forces, change[0]), jnp.where(active, rows, change[1])

        tolerance = float(jnp.finfo(self.force.dtype).eps) ** (0.5 if thorough else 0.3)
        # In these units a potential game's system is symmetric, which the quick method gains by.
        units = self.units if thorough else (self.stiffness**-0.5, self.compliance**-0.5)
        return lambda rhs: krylov(operator, rhs, approximate, units, tolerance, thorough)


class Candidate(NamedTuple):
    """A point, and the worst miss of a condition there, relative to the size of its terms."""

    x: Float[Array, " n"]
    multipliers: Rows
    residual: Float[Array, ""]


def _residual(box: Box, local: Local, x: Array, multipliers: Array) -> Array:
    held = jnp.where(local.force > 0, x <= box.lower, x >= box.upper)
    forces = jnp.where(held & jnp.isfinite(local.force), 0, abs(local.force) / local.force_scale)
    rows = jnp.where(local.rows.equal | (multipliers != 0), abs(local.excess), local.excess) / local.row_scale
    return jnp.concatenate([forces, rows]).max()


def _own_answers(box: Box, local: Local, point: Pair, active: Array) -> tuple[Array, Array]:
    """The forces and the active rows, once each agent has the multiplier that is right if the others stay put."""
    rows, (own, shared) = local.rows, local.rows.split(point[1])
    yields = rows.own[:, 0] / local.stiffness.reshape(rows.shape)
    wanted = (point[0] - local.force / local.stiffness).reshape(rows.shape) + yields * own
    found = own_multipliers(box, wanted, yields, own[:, 0])[:, None]
    force = local.force + rows.pull(rows.join(found - own, 0 * shared))
    return force, rows.equal | rows.join(found > 0, rows.split(active)[1])


def _step(box: Box, local: Local, point: Pair, thorough: bool) -> Pair:
    """Guess which bounds and rows are active from how hard they are pushed, and solve the rest of the conditions."""
    (x, multipliers), equal = point, local.rows.equal
    push, active = local.force, equal | (multipliers * local.compliance + local.excess > 0)
    if has_own_solution(box, local.jacobian):
        push, active = _own_answers(box, local, point, active)
    bound = jnp.where(push > 0, box.lower, box.upper)
    pinned = (abs(push) > local.stiffness * abs(x - bound)) | box.fixed
    moved, kept = jnp.where(pinned, bound - x, 0), jnp.where(active, multipliers, 0)
    force = local.force + local.slope(moved) + local.rows.pull(kept - multipliers)
    rhs = jnp.where(pinned, 0, -force), jnp.where(active, -local.excess - local.rows.times(moved), 0)
    # A singular system leaves the point where it is: the forces are never asked about a NaN.
    dx, dual = (
        jnp.where(jnp.isfinite(each), each, 0) for each in local.solver(~pinned, active, thorough=thorough)(rhs)
    )
    return jnp.where(pinned, bound, box.project(x + dx)), jnp.where(equal | (kept + dual > 0), kept + dual, 0)


class _Iteration(NamedTuple):
    point: Pair
    best: Candidate
    steps: Array
    going: Array


def newton(problem: Inequality, start: Pair, tolerance: Array, limit: Any, thorough: bool = False) -> Candidate:
    """The best point of at most `limit` steps. Once within the tolerance, they go on while that still gains digits."""

    def advance(last: _Iteration) -> _Iteration:
        point, best, steps = last.point, last.best, last.steps
        local = Local.at(problem, *point)
        residual = _residual(problem.box, local, *point)
        gaining = (residual > tolerance / 1e3) & (residual < best.residual / 10)
        going = jnp.where(residual > tolerance, steps < limit, gaining)
        better = (residual < best.residual) | (steps == 0)
        best = Candidate(*(jnp.where(better, new, old) for new, old in zip((*point, residual), best, strict=True)))
        return _Iteration(
            when(going, lambda: _step(problem.box, local, point, thorough), point), best, steps + 1, going
        )

    first = _Iteration(start, Candidate(*start, jnp.inf + tolerance), jnp.int32(0), jnp.bool_(True))
    return lax.while_loop(lambda last: last.going, advance, first).best
