"""A primal-dual interior point method, with Mehrotra's predictor and corrector.

It keeps the product of each gap with its multiplier near a common value, and lowers that towards zero. For monotone
forces that path exists and leads to a solution, however degenerate the constraints are, and it stays inside the box.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from raidjax.solvers.inequality import Inequality, Local

_BOLD_STEPS = 40
"""Mehrotra's steps can cycle, so after so many the method takes plain ones, which can't."""
_HALVINGS = 30


class Path(NamedTuple):
    """A point on the way. Gaps and multipliers are those of the lower bounds, the upper bounds, and the rows."""

    x: Float[Array, " n"]
    gaps: Float[Array, " limits"]
    duals: Float[Array, " limits"]
    first: Float[Array, ""]
    """The common value at the start."""
    remaining: Float[Array, ""]
    """The share that is left of that value or of the first infeasibility, whichever is more."""
    steps: Int[Array, ""]

    @property
    def multipliers(self) -> Float[Array, " rows"]:
        """Those of the rows."""
        return self.duals[2 * len(self.x) :]


def _barred(problem: Inequality) -> Bool[Array, " limits"]:
    """The limits that have a gap. An infinite bound, a fixed coordinate and an equation have none."""
    box = problem.box
    return jnp.concatenate([*(jnp.isfinite(each) & ~box.fixed for each in (box.lower, box.upper)), ~box.rows.equal])


class _Retreat(NamedTuple):
    share: Float[Array, ""]
    force: Float[Array, ""]
    """The largest, at twice that share."""
    steep: Bool[Array, ""]


def _moderate_share(problem: Inequality) -> Float[Array, ""]:
    """How far to go from the box's origin towards its start, before the forces explode as an exponential does."""
    box, eps = problem.box, jnp.finfo(problem.price.dtype).eps

    def halve(last: _Retreat) -> _Retreat:
        force = abs(problem.marginal(box.origin + last.share * (box.start - box.origin))).max()
        return _Retreat(last.share / 2, force, ~(last.force <= 1e3 * force) | jnp.isinf(last.force))

    first = _Retreat(jnp.ones((), eps.dtype), jnp.full((), jnp.inf, eps.dtype), jnp.bool_(True))
    return 4 * lax.while_loop(lambda last: last.steep & (last.share > eps), halve, first).share


def begin(problem: Inequality) -> Path:
    """A point inside the box, with multipliers that are larger than the forces there."""
    box, barred, share = problem.box, _barred(problem), _moderate_share(problem)
    x = box.origin + share * (box.start - box.origin)
    local = Local.at(problem, x, jnp.zeros_like(box.rows.bound))
    local = local._replace(lengths=share * local.lengths)
    room = jnp.maximum(abs(local.excess), local.rows.entrywise(abs).times(local.lengths) / 2)
    gaps = jnp.where(barred, jnp.concatenate([x - box.lower, box.upper - x, jnp.where(room > 0, room, 1)]), 1)
    energy = ((abs(local.force) + local.stiffness * local.lengths) * local.lengths).mean() / 2
    return Path(x, gaps, jnp.where(barred, energy / gaps, 0), energy, jnp.ones_like(energy), jnp.int32(0))


def follow(problem: Inequality, path: Path, wanted: Any, limit: int) -> Path:
    """Go on until no more is `remaining` than is wanted, or the steps reach a limit."""
    return lax.while_loop(
        lambda path: (path.remaining > wanted) & (path.steps < limit), lambda path: _advance(problem, path), path
    )


def _advance(problem: Inequality, path: Path) -> Path:
    """One step."""
    (x, gaps, duals), barred, n = path[:3], _barred(problem), len(path.x)
    local, count = Local.at(problem, x, path.multipliers), jnp.maximum(barred.sum(), 1).astype(x.dtype)
    rows, parts = local.rows, (n, 2 * n)

    def mean_product(gaps: Array, duals: Array) -> Array:
        return jnp.where(barred, gaps * duals, 0).sum() / count

    def imbalance(force: Array, duals: Array) -> Array:
        return jnp.where(problem.box.fixed, 0, force - duals[:n] + duals[n : 2 * n])

    low, high, _ = jnp.split(duals / gaps, parts)
    inverse = jnp.where(barred, 1 / duals, 0)[2 * n :]
    everything = ~problem.box.fixed, jnp.ones(len(inverse), bool)
    solve = local.solver(*everything, low + high, gaps[2 * n :] * inverse, thorough=True)
    shortfall = local.excess + jnp.where(barred, gaps, 0)[2 * n :]

    def direction(products: Array) -> tuple[Array, Array, Array, Array]:
        """The change that would bring about these products, and the longest step along it."""
        change = jnp.where(barred, products - gaps * duals, 0)
        below, above, _ = jnp.split(change / gaps, parts)
        dx, dual = solve((below - above - imbalance(local.force, duals), -shortfall - change[2 * n :] * inverse))
        d_gaps = jnp.where(barred, jnp.concatenate([dx, -dx, (change[2 * n :] - gaps[2 * n :] * dual) * inverse]), 0)
        d_duals = jnp.concatenate([below - low * dx, above + high * dx, dual])
        steepest = jnp.where(barred, jnp.maximum(-d_gaps / gaps, -d_duals / duals), 0).max()
        return dx, d_gaps, d_duals, 1 / jnp.maximum(steepest, 0.5)

    def improve(turn: Array, earlier: tuple[Array, ...]) -> tuple[Array, ...]:
        _, d_gaps, d_duals, longest = earlier
        reached = mean_product(gaps + jnp.minimum(longest, 1) * d_gaps, duals + jnp.minimum(longest, 1) * d_duals)
        corrected = value * (reached / (value + jnp.finfo(x.dtype).tiny)) ** 3 - d_gaps * d_duals
        return direction(jnp.where(path.steps < _BOLD_STEPS, jnp.where(turn == 0, 0, corrected), value / 3))

    value = mean_product(gaps, duals)
    dx, d_gaps, d_duals, longest = lax.fori_loop(0, 2, improve, (x, gaps, duals, value))
    usable = jnp.isfinite(d_duals).all() & jnp.isfinite(dx).all()
    dx, d_gaps, d_duals = (jnp.where(usable, each, 0) for each in (dx, d_gaps, d_duals))

    # Forces that are not linear may be left further from balance than the step promised. Then it is shortened.
    weights = jnp.minimum(jnp.where(barred, gaps, jnp.inf)[: 2 * n].reshape(2, n).min(0), local.lengths) / n
    before = abs(imbalance(local.force, duals)) @ weights
    allowed = 3 * value + 1e3 * jnp.finfo(x.dtype).eps * (local.force_scale @ weights)

    def too_long(length: Array) -> Array:
        moved = duals + length * d_duals
        force = problem.marginal(problem.box.project(x + length * dx)) + problem.price + rows.pull(moved[2 * n :])
        enough = abs(imbalance(force, moved)) @ weights <= (1 - length / 4) * before + length * allowed
        return ~enough & (length > 2.0**-_HALVINGS)

    share = jnp.where(path.steps < _BOLD_STEPS, 0.995, 0.9).astype(x.dtype)
    length = lax.while_loop(too_long, lambda length: length / 2, jnp.where(usable, jnp.minimum(share * longest, 1), 1))
    gaps, duals = gaps + length * d_gaps, duals + length * d_duals
    remaining = jnp.maximum(mean_product(gaps, duals) / path.first, path.remaining * (1 - length))
    return Path(problem.box.project(x + length * dx), gaps, duals, path.first, remaining, path.steps + 1)
