"""The linear system of a Newton step under constraints, solved in time that is linear in the agents.

    [ J + shift   Cᵀ        ] [dx]   [a]
    [ C           -softness ] [dλ] = [b]

Each agent's own coordinates and constraints are eliminated first. That leaves one small system, for the change in
the total and for the multipliers of the shared constraints. Any other coupling is left to a Krylov method.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import bicgstab, gmres
from jaxtyping import Bool, Float

from raidjax.numerics import blocks
from raidjax.numerics.blocks import Jacobian, apply, product
from raidjax.problem.constraints import Constraints, Rows

Pair = tuple[Float[Array, " n"], Rows]
Linear = Callable[[Pair], Pair]

_KRYLOV_STEPS, _RESTART = 1000, 30


def eliminate(
    jacobian: Jacobian,
    constraints: Constraints,
    shift: Float[Array, " n"],
    softness: Rows,
    free: Bool[Array, " n"],
    active: Bool[Array, " rows"],
) -> Linear:
    """The inverse of the system without the Jacobian's `rest`, for the `free` coordinates and the `active` rows.

    The other unknowns just equal their right-hand sides.
    """
    shape, dtype = constraints.shape, shift.dtype
    moves = free.reshape(shape).astype(dtype)
    (own_on, shared_on), (own_softness, shared_softness) = map(
        constraints.split, (active.astype(dtype), jnp.where(active, softness, 1))
    )
    own = constraints.own * own_on[..., None] * moves[:, None]
    shared = constraints.shared * shared_on[:, None] * moves.reshape(1, -1)
    added = jnp.where(free, shift, 1).reshape(shape)
    if jacobian.own.ndim == 2:
        inverse = 1 / (jacobian.own * moves + added)
    else:
        inverse = blocks.inverse(jacobian.own * moves[..., None] * moves[:, None] + blocks.full(added))

    def yielded(columns: Float[Array, "blocks m c"]) -> Array:
        return inverse[..., None] * columns if inverse.ndim == 2 else product(inverse, columns)

    pushed = yielded(own.mT)
    schur = blocks.inverse(_with_diagonal(product(own, pushed), own_softness))

    def alone(a: Float[Array, "blocks m c"], b: Array | float) -> tuple[Array, Array]:
        """Each agent's answer to some right-hand sides, if the others stayed put."""
        unconstrained = yielded(a)
        multipliers = product(schur, product(own, unconstrained) - b)
        return unconstrained - product(pushed, multipliers), multipliers

    totals = 0 if jacobian.total is None else shape[1]
    columns = shared.T.reshape(*shape, len(shared))
    if jacobian.total is not None:
        columns = jnp.concatenate([blocks.full(jacobian.total) * moves[..., None], columns], 2)

    def shared_parts(dx: Float[Array, "blocks m c"]) -> Array:
        return jnp.concatenate([dx.sum(0)[:totals], product(shared, dx.reshape(len(free), dx.shape[2]))])

    reactions = alone(columns, 0.0)
    small = _with_diagonal(
        shared_parts(reactions[0])[None], jnp.concatenate([jnp.ones(totals, dtype), shared_softness])[None]
    )
    small = blocks.inverse(small)[0]

    def solve(rhs: Pair) -> Pair:
        own_rhs, shared_rhs = constraints.split(jnp.where(active, rhs[1], 0))
        dx, own_change = alone((rhs[0].reshape(shape) * moves)[..., None], own_rhs[..., None])
        common = apply(small, shared_parts(dx)[:, 0] - jnp.pad(shared_rhs, (totals, 0)))
        dx, own_change = (
            each[..., 0] - apply(by, common[None]) for each, by in zip((dx, own_change), reactions, strict=True)
        )
        return jnp.where(free, dx.ravel(), rhs[0]), jnp.where(
            active, constraints.join(own_change, common[totals:]), rhs[1]
        )

    return solve


def _with_diagonal(matrices: Float[Array, "blocks k k"], added: Float[Array, "blocks k"]) -> Array:
    """What is added must outweigh the rounding, or redundant constraints would leave the matrix singular."""
    rounding = 16 * jnp.finfo(added.dtype).eps * abs(blocks.diagonal(matrices))
    return matrices + blocks.full(added + rounding)


def krylov(operator: Linear, rhs: Pair, approximate: Linear, units: Pair, tolerance: float, thorough: bool) -> Pair:
    """Solve a linear system, given an `approximate` inverse and the `units` of the unknowns.

    The `thorough` method can't break down. The other is several times quicker, and the caller must check it.
    """
    scale, n = jnp.concatenate(units), len(units[0])

    def scaled(pair: Pair) -> Array:
        return jnp.concatenate(approximate(pair)) / scale

    def preconditioned(unknowns: Array) -> Array:
        return scaled(operator((unknowns[:n] * units[0], unknowns[n:] * units[1])))

    wanted = scaled(rhs)
    size = jnp.where((largest := abs(wanted).max()) > 0, largest, 1)
    if thorough:
        found, _ = gmres(
            preconditioned,
            wanted / size,
            tol=tolerance,
            restart=_RESTART,
            maxiter=_KRYLOV_STEPS // _RESTART,
            solve_method="incremental",
        )
    else:
        found, _ = bicgstab(preconditioned, wanted / size, tol=tolerance, maxiter=_KRYLOV_STEPS)
    found = found * size * scale
    return found[:n], found[n:]
