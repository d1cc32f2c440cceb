"""The linear system of a Newton step under constraints, solved in time that is linear in the agents.

    [ J + shift   Cᵀ        ] [dx]   [a]
    [ C           -softness ] [dλ] = [b]

Each agent's own coordinates and constraints are eliminated first. That leaves one small system, for the change in
the total and for the multipliers of the shared constraints. Any other coupling is left to a Krylov method.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres
from jaxtyping import Bool, Float

from raidjax.numerics import blocks
from raidjax.numerics.blocks import Blocks, Jacobian, apply, product
from raidjax.numerics.linalg import split_at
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

    def shared_parts(dx: Float[Array, "blocks m c"]) -> Array:
        return jnp.concatenate([dx.sum(0)[:totals], product(shared, dx.reshape(len(free), dx.shape[2]))])

    small = shared_parts(alone(shared.T.reshape(*shape, len(shared)), 0.0)[0])
    if jacobian.total is not None:
        small = jnp.hstack([_through_total(jacobian.total, moves, inverse, own, shared, product(pushed, schur)), small])
    small = _with_diagonal(small[None], jnp.concatenate([jnp.ones(totals, dtype), shared_softness])[None])
    small = blocks.inverse(small)[0]

    def solve(rhs: Pair) -> Pair:
        own_rhs, shared_rhs = constraints.split(jnp.where(active, rhs[1], 0))
        forces, common = rhs[0].reshape(shape), shared_rhs
        if len(small):
            dx, _ = alone((forces * moves)[..., None], own_rhs[..., None])
            common = apply(small, shared_parts(dx)[:, 0] - jnp.pad(shared_rhs, (totals, 0)))
            forces -= apply(shared.T, common[totals:]).reshape(shape)
            forces -= 0 if jacobian.total is None else blocks.times(jacobian.total, common[None, :totals])
        dx, own_change = alone((forces * moves)[..., None], own_rhs[..., None])
        change = constraints.join(own_change, common[totals:])
        return jnp.where(free, dx.ravel(), rhs[0]), jnp.where(active, change, rhs[1])

    return solve


def _through_total(total: Blocks, moves: Array, inverse: Blocks, own: Array, shared: Array, undone: Array) -> Array:
    """How the total and the shared rows answer a change in the total. With diagonal blocks, no agent has a matrix.

    An agent's answer to a force is its `inverse` times that, less what its `own` rows have `undone` of it.
    """
    shared = shared.reshape(len(shared), *moves.shape)
    if total.ndim == inverse.ndim == 2:
        yielded = inverse * total * moves
        unconstrained = jnp.vstack([jnp.diag(yielded.sum(0)), (shared * yielded[None]).sum(1)])
        excess = own * yielded[:, None]
    else:
        yielded = product(blocks.full(inverse), blocks.full(total) * moves[..., None])
        unconstrained = jnp.vstack([yielded.sum(0), jnp.einsum("rbi,bij->rj", shared, yielded)])
        excess = product(own, yielded)
    undone = jnp.concatenate([undone, product(shared.swapaxes(0, 1), undone)], 1)
    return unconstrained - jnp.einsum("bik,bkj->ij", undone, excess)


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
        return scaled(operator(split_at(unknowns * scale, n)))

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
        found = _conjugate_residuals(preconditioned, wanted / size, tolerance)
    found = found * size * scale
    return split_at(found, n)


class _Krylov(NamedTuple):
    found: Array
    miss: Array
    way: Array
    """The last step's direction."""
    effect: Array
    """The operator on that."""
    steps: Array


def _conjugate_residuals(operator: Callable[[Array], Array], rhs: Array, tolerance: float) -> Array:
    """Orthomin(1). It is the best Krylov method for a symmetric matrix, and converges for any that is monotone."""
    enough, tiny = tolerance**2 * (rhs @ rhs), jnp.finfo(rhs.dtype).tiny

    def advance(last: _Krylov) -> _Krylov:
        found, miss, way, effect, steps = last
        new = operator(miss)
        overlap = (new @ effect) / (effect @ effect + tiny)
        way, effect = miss - overlap * way, new - overlap * effect
        length = (miss @ effect) / (effect @ effect + tiny)
        return _Krylov(found + length * way, miss - length * effect, way, effect, steps + 1)

    def going(last: _Krylov) -> Array:
        return (last.miss @ last.miss > enough) & (last.steps < _KRYLOV_STEPS)

    return lax.while_loop(going, advance, _Krylov(0 * rhs, rhs, 0 * rhs, 0 * rhs, jnp.int32(0))).found
