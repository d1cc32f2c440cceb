"""Linear algebra on many small matrices at once, with the lanes last.

Nothing here makes a batched LAPACK call. For small matrices, arithmetic across the lanes is several
times quicker. And a batched call waits on XLA's own thread pool, so that as many of them at once as
there are cores, as our threads would make, deadlock (seen on JAX 0.10.2).
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from raidjax.numerics.lanes import Matrix, Vector, fill, spread

_LOOPED = 16
"""Above this order, a library call for each matrix beats arithmetic across the lanes."""
_VECTORISED_SUM = 24
"""On a CPU, XLA vectorises a sum of 21 terms across the lanes, but not one of 66. Longer ones than this are split."""


def one_by_one(function: Callable[..., Array], lanes: tuple[int, ...], *arrays: Array) -> Array:
    """Apply a function of single problems to each lane in turn."""
    flat = [jnp.moveaxis(array.reshape(*array.shape[: array.ndim - len(lanes)], -1), -1, 0) for array in arrays]
    results = lax.map(lambda single: function(*single), flat)
    return jnp.moveaxis(results, 0, -1).reshape(results.shape[1:] + lanes)


def with_unit_rows(matrix: Matrix, chosen: Vector) -> Matrix:
    """The matrix with its `chosen` rows replaced by those of the identity."""
    if isinstance(matrix, list):
        return [[jnp.where(chosen[i], float(i == j), a) for j, a in enumerate(row)] for i, row in enumerate(matrix)]
    return jnp.where(chosen[:, None], fill(jnp.eye(len(matrix), dtype=matrix.dtype), matrix.shape[2:]), matrix)


def diagonal(matrix: Matrix) -> Vector:
    """The diagonal in every lane."""
    n = len(matrix)
    if isinstance(matrix, list):
        return [matrix[i][i] for i in range(n)]
    return lax.slice_in_dim(matrix.reshape(n * n, *matrix.shape[2:]), 0, n * n, n + 1)


def trace(matrix: Float[Array, "n n *lanes"]) -> Float[Array, "*lanes"]:
    """The trace in every lane."""
    if len(matrix) > _LOOPED:
        return diagonal(matrix).sum(0)
    return sum((matrix[i, i] for i in range(1, len(matrix))), matrix[0, 0])


def outer(a: Float[Array, "m *lanes"], b: Float[Array, "n *lanes"]) -> Float[Array, "m n *lanes"]:
    """The outer product abᵀ."""
    return a[:, None] * b[None]


def matmul(a: Float[Array, "l m *lanes"], b: Float[Array, "m n *lanes"]) -> Float[Array, "l n *lanes"]:
    """The matrix product."""
    if len(b) > _LOOPED:
        return jnp.einsum("ik...,kj...->ij...", a, b)
    return (a.swapaxes(0, 1)[:, :, None] * b[:, None]).sum(0)


def contract(matrix: Float[Array, "m n *lanes"], vector: Array, axis: int) -> Array:
    """The product of a matrix with a vector, along one of the matrix's two axes."""
    length, lanes = len(vector), vector.shape[1:]
    if length > _VECTORISED_SUM and math.prod(lanes) == 1:
        return jnp.tensordot(matrix.reshape(matrix.shape[:2]), vector.ravel(), (axis, 0)).reshape(-1, *lanes)
    terms = matrix * jnp.expand_dims(vector, 1 - axis)
    if not _VECTORISED_SUM < length <= 8 * _LOOPED:
        return terms.sum(axis)
    parts = jnp.array_split(terms, math.ceil(length / _LOOPED), axis)
    sums = lax.optimization_barrier([part.sum(axis) for part in parts])
    return lax.optimization_barrier(sum(sums[1:], sums[0]))


def solve(matrix: Matrix, rhs: Vector) -> Vector:
    """Solve linear systems whose leading minors are not zero, as a monotone game's are.

    Small systems are eliminated without pivoting, so the caller must check the outcome.
    """
    n = len(matrix)
    if isinstance(matrix, list):
        return _solve_unrolled(matrix, rhs)
    if n > _LOOPED:
        return one_by_one(_solve_one, rhs.shape[1:], matrix, rhs)

    def eliminate(k: Array, table: Array) -> Array:
        row = table[k] / table[k, k][None]
        return jnp.where(spread(jnp.arange(n) == k, matrix.ndim - 1), row[None], table - outer(table[:, k], row))

    return lax.fori_loop(0, n, eliminate, jnp.concatenate([matrix, rhs[:, None]], 1))[:, n]


def _solve_one(matrix: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    """Factoring [A | b] applies the pivots to b. `jnp.linalg.solve` does that in a loop, which outlasts the rest."""
    factors = lax.linalg.lu(jnp.column_stack([matrix, rhs]))[0]
    return solve_triangular(factors[:, :-1], factors[:, -1])


def _solve_unrolled(matrix: list[list[Array]], rhs: list[Array]) -> list[Array]:
    n = len(matrix)
    rows = [[*matrix[i], rhs[i]] for i in range(n)]
    reciprocals = []
    for k in range(n):
        reciprocals.append(1 / rows[k][k])
        for i in range(k + 1, n):
            factor = rows[i][k] * reciprocals[k]
            rows[i][k + 1 :] = [rows[i][j] - factor * rows[k][j] for j in range(k + 1, n + 1)]
    x: dict[int, Array] = {}
    for k in reversed(range(n)):
        x[k] = sum((-rows[k][j] * x[j] for j in range(k + 1, n)), rows[k][n]) * reciprocals[k]
    return [x[k] for k in range(n)]


@jax.custom_jvp
def inverse(matrix: Float[Array, "n n *lanes"]) -> Float[Array, "n n *lanes"]:
    """The inverse, by Gauss-Jordan elimination with partial pivoting."""
    n, lanes = len(matrix), matrix.ndim - 2
    rows = spread(jnp.arange(n), lanes)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # Rows are never swapped. `order` notes the step at which each was the pivot, or n if not yet.
        table, order = carry
        column = table[:, k]
        size = jnp.where(order == n, abs(column), -1)
        chosen = rows == jnp.where(size == size.max(0, keepdims=True), rows, n).min(0, keepdims=True)
        # Column k is spent, so it makes room for the inverse's column of the pivot row.
        table = jnp.where((rows == k)[None], chosen[:, None], table)
        row = jnp.where(chosen[:, None], table, 0).sum(0) / jnp.where(chosen, column, 0).sum(0, keepdims=True)
        return jnp.where(chosen[:, None], row[None], table - outer(column, row)), jnp.where(chosen, k, order)

    table, order = lax.fori_loop(0, n, eliminate, (matrix, jnp.full(matrix.shape[1:], n)))
    permutation = (order[None] == rows[:, None]).astype(matrix.dtype)
    return matmul(permutation, matmul(table, permutation))


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -matmul(result, matmul(tangents[0], result))


def is_definite(matrix: Float[Array, "n n *lanes"]) -> Bool[Array, "*lanes"]:
    """Whether a symmetric matrix is positive definite beyond rounding, whatever its units."""
    n, matrix = len(matrix), lax.stop_gradient(matrix)
    noise = 16 * n * jnp.finfo(matrix.dtype).eps * diagonal(matrix)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, definite = carry
        row = table[k]
        return table - outer(row, row / row[k][None]), definite & (row[k] > noise[k])

    return lax.fori_loop(0, n, eliminate, (matrix, jnp.ones(matrix.shape[2:], bool)))[1]


def largest_eigenvalue(matrix: Float[Array, "n n *lanes"]) -> Float[Array, "*lanes"]:
    """The largest eigenvalue of a positive semidefinite matrix.

    Repeated squaring turns the matrix into the projector on its top eigenspace. Holding that fixed gives
    the exact first derivative, and a finite one where eigenvalues coincide.
    """
    eps = float(jnp.finfo(matrix.dtype).eps)

    def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        density, _, power = carry
        squared = matmul(density, density)
        fourth = matmul(squared, squared)
        size = trace(fourth)
        return fourth * lax.optimization_barrier(1 / size)[None, None], size / trace(squared) ** 2, 4 * power

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        # An impurity of √ε is squared once more. Eigenvalues that a power of 1/ε can't part are equal.
        _, purity, power = carry
        return (purity < 1 - eps**0.5).any() & (power < 1 / eps)

    fixed = lax.stop_gradient(matrix)
    start = fixed / trace(fixed)[None, None], jnp.zeros_like(fixed[0, 0]), jnp.ones((), matrix.dtype)
    return (lax.while_loop(unsettled, square, start)[0] * matrix).sum((0, 1))
