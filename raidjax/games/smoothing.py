"""A smoothing continuation method: the solver's safeguard, for problems on which Newton cycles.

Write an equilibrium as x = clip(z), where z solves the normal equation D·F(clip(z)) + z - clip(z) = 0.
Rounding the corners of `clip` over a width μ makes that map smooth, and for a strongly monotone game
(with any diagonal weights) also one-to-one and onto, with a Jacobian that is nowhere singular. Damped
Newton therefore converges on it from any point, and μ is lowered to zero as it does. The game is only
ever evaluated inside its box.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from raidjax.games.conditions import Miss, Solvable, forces
from raidjax.numerics import linalg
from raidjax.problem.feasible import Box

_SHRINK = 0.25
_HALVINGS = 50
_POLISH = 3
"""Iterates that must meet the tolerance. The later ones take the error down to rounding."""


class _Path(NamedTuple):
    z: Array
    width: Array  # μ
    shrink: Array  # the factor by which μ falls next
    best: Array
    residual: Array  # of `best`
    passes: Array
    steps: Array
    stalled: Array  # whether no step helps, as at a jump in the forces. Every later one would be the same


def _smooth_clip(z: Array, box: Box, width: Array) -> tuple[Array, Array, Array]:
    """The rounded clip x, z - x without cancellation, and dx/dz."""
    clipped = jnp.clip(z, box.lower, box.upper)
    bump, slope = jnp.zeros_like(z), ((z >= box.lower) & (z <= box.upper)).astype(z.dtype)
    for sign, depth in ((1, z - box.lower), (-1, box.upper - z)):
        root = jnp.hypot(depth, 2 * width)
        height = 2 * width * (width / (root + abs(depth)))
        bump += sign * height
        slope -= jnp.where(depth >= 0, 1, -1) * height / root
    return jnp.clip(clipped + bump, box.lower, box.upper), (z - clipped) - bump, slope


def _units(game: Solvable) -> tuple[Array, Array]:
    """Where to start, and a length for each coordinate over which the game is not far from linear.

    A wide box may only stand for "no limit", and costs can be astronomical at its centre. So the
    lengths shrink towards the point of the box that is nearest zero until the forces are moderate.
    """
    box = game.box
    origin = jnp.clip(0, box.lower, box.upper)
    value, jacobian = game.linearise(origin)

    def shrink(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        unit, _, steps = carry
        ends = [game.pseudo_gradient(jnp.clip(origin + sign * unit, box.lower, box.upper)) for sign in (1, -1)]
        limit = 10 * (abs(value) + abs(jacobian) @ unit)
        steep = jnp.isfinite(limit) & ~(jnp.maximum(abs(ends[0]), abs(ends[1])) <= limit)
        return jnp.where(steep, unit / 4, unit), steep.any(), steps + 1

    width = box.upper - box.lower
    unit = jnp.where(jnp.isfinite(width), width / 2, 1 + abs(origin))
    return origin, lax.while_loop(lambda c: c[1] & (c[2] < 24), shrink, (unit, jnp.bool_(True), jnp.int32(0)))[0]


def follow(
    game: Solvable, incentive: Float[Array, " n"], tolerance: ArrayLike, limit: ArrayLike
) -> tuple[Float[Array, " n"], Float[Array, ""], Bool[Array, ""]]:
    """Solve one problem in at most `limit` steps. Returns the best point met, its residual, and whether it stalled."""
    box, one = game.box, jnp.ones((), incentive.dtype)
    origin, unit = _units(game)
    force, jacobian = forces(game, incentive, _smooth_clip(origin, box, unit)[0])
    weight = unit / (abs(jacobian) @ unit + abs(force) + jnp.finfo(one.dtype).tiny)

    def normal_map(z: Array, width: Array) -> tuple[Array, Array]:
        x, excess, slope = _smooth_clip(z, box, width * unit)
        force, jacobian = forces(game, incentive, x)
        derivative = weight[:, None] * jacobian * slope[None] + jnp.diag(1 - slope)
        return (weight * force + excess) / unit, derivative * unit[None] / unit[:, None]

    def advance(path: _Path) -> _Path:
        value, derivative = normal_map(path.z, path.width)
        direction = -unit * linalg.solve(derivative, value, pivot=True)
        direction = jnp.where(jnp.isfinite(direction).all(), direction, -unit * value)

        def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
            length = search[0] / 2
            return length, jnp.linalg.norm(normal_map(path.z + length * direction, path.width)[0])

        def too_long(search: tuple[Array, Array]) -> Array:
            length, reached = search
            enough = reached <= jnp.maximum((1 - 1e-4 * length) * jnp.linalg.norm(value), path.width / 10)
            return ~enough & (length > 2.0**-_HALVINGS)

        length, reached = lax.while_loop(too_long, halve, (2 * one, jnp.inf * one))
        z = jnp.where(jnp.isfinite(reached), path.z + length * direction, path.z)
        x = jnp.clip(z, box.lower, box.upper)
        miss = Miss.at(game, incentive, x).residual
        centred = reached <= path.width / 2
        return _Path(
            z=z,
            width=jnp.where(
                centred, jnp.maximum(path.width * path.shrink, jnp.finfo(one.dtype).tiny ** 0.25), path.width
            ),
            shrink=jnp.where(centred & (length == 1), jnp.maximum(path.shrink / 2, 1e-2), _SHRINK),
            best=jnp.where(miss < path.residual, x, path.best),
            residual=jnp.fmin(miss, path.residual),
            passes=path.passes + (miss <= tolerance).astype(jnp.int32),
            steps=path.steps + 1,
            stalled=~centred & (length <= 2.0**-_HALVINGS),
        )

    start = _Path(origin, one, _SHRINK * one, box.centre, jnp.inf * one, jnp.int32(0), jnp.int32(0), jnp.bool_(False))
    end = lax.while_loop(lambda path: (path.passes < _POLISH) & (path.steps < limit) & ~path.stalled, advance, start)
    return end.best, end.residual, end.stalled
