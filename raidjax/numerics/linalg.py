"""Linear algebra on one matrix, in forms that stay quick when many runs are batched.

For a small matrix, plain arithmetic is several times quicker than a library call, and a fused kernel can take it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from raidjax.numerics.loops import LARGE, alone, fusing, on_accelerator, when
from raidjax.numerics.precision import full_products

_SMALL = 16
"""Above this order, a library call beats plain arithmetic under `vmap` on a CPU."""
_GROWTH = 16


def _unrolled(matrix: Array) -> bool:
    return fusing.value and matrix.size <= LARGE


def _by_library(matrix: Array) -> bool:
    """Whether a matrix is best left to LAPACK, or to its batched counterpart on an accelerator."""
    return len(matrix) > (3 if on_accelerator() or alone.value else _SMALL) and not fusing.value


def library(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """A call of LAPACK, which on a CPU is made for one run after another.

    A batched call waits on XLA's own thread pool, so that as many of them at once as there are cores, as our threads
    would make, deadlock (seen on JAX 0.10.2).
    """
    return function if on_accelerator() else sequential_vmap(lambda matrix: function(matrix))


def split_at(vector: Float[Array, " n"], place: int) -> tuple[Array, Array]:
    """The entries before a place, and any others.

    An empty slice of a concatenation can stop one of JAX 0.10.2's passes, and then no call of LAPACK compiles.
    """
    return vector[:place], vector[place:] if place < len(vector) else jnp.zeros(0, vector.dtype)


def symmetric(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A matrix that is symmetric already. Told so, a fused kernel works on half of it."""
    return jnp.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T) if _unrolled(matrix) else matrix


def downdate(matrix: Float[Array, "n n"], vector: Float[Array, " n"], weight: Array) -> Float[Array, "n n"]:
    """A symmetric matrix less weight·vvᵀ, with no rounding that differs between its two halves."""
    if _unrolled(matrix):
        return symmetric(matrix - jnp.outer(vector, weight * vector))
    if fusing.value:  # a row at a time, in place
        return lax.fori_loop(0, len(vector), lambda i, rows: rows.at[i].subtract(vector[i] * vector * weight), matrix)
    return matrix - jnp.outer(vector, vector) * weight


def trace(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The sum of the diagonal. `jnp.trace` would add up the zeros about it too."""
    return diagonal(matrix).sum()


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The diagonal, as a slice."""
    return lax.slice_in_dim(matrix.ravel(), 0, matrix.size, len(matrix) + 1)


def solve(matrix: Float[Array, "n n"], rhs: Float[Array, " n"], pivot: bool = False) -> Float[Array, " n"]:
    """Solve a linear system. The caller must check the outcome.

    Unless told to `pivot`, it may rely on the leading minors not being zero, as a monotone game's are not.
    """
    n, table = len(matrix), jnp.column_stack([matrix, rhs])
    if _by_library(matrix):
        return library(_solve_by_lu)(table)[:, 0]
    if pivot:
        return _eliminate_with_pivots(table)[:, n]
    if n <= 3:
        return _cramer([list(row) for row in matrix], list(rhs))

    def eliminate(_: Array, table: Array) -> Array:
        # Gauss-Jordan elimination. The rows go round and the columns move left, so the pivot is always the first entry.
        row = jnp.append(table[0, 1:], 0) * (1 / table[0, 0])
        return jnp.vstack([jnp.pad(table[1:, 1:], ((0, 0), (0, 1))) - jnp.outer(table[1:, 0], row), row])

    return lax.fori_loop(0, n, eliminate, table, unroll=fusing.value and n <= 8)[:, 0]


def _cramer(rows: list[list[Array]], rhs: list[Array]) -> Array:
    """Cramer's rule has one division, where elimination waits for each of n in turn."""

    def determinant(rows: list[list[Array]]) -> Array:
        if len(rows) == 1:
            return rows[0][0]
        terms = [entry * determinant([row[:j] + row[j + 1 :] for row in rows[1:]]) for j, entry in enumerate(rows[0])]
        return functools.reduce(lambda total, term: term - total, reversed(terms))

    replaced = ([[*row[:j], b, *row[j + 1 :]] for row, b in zip(rows, rhs, strict=True)] for j in range(len(rows)))
    return jnp.stack(list(map(determinant, replaced))) * (1 / determinant(rows))


@jax.jit  # in a function of its own, the call of LAPACK is less exposed to the fault that `split_at` describes
def _solve_by_lu(table: Float[Array, "n columns"]) -> Float[Array, "n columns-n"]:
    """Factoring [A | B] applies the pivots to B. `jnp.linalg.solve` does that in a loop, which outlasts the rest."""
    factors, n = lax.linalg.lu(table)[0], len(table)
    return solve_triangular(factors[:, :n], factors[:, n:])


def _eliminate_with_pivots(table: Float[Array, "n columns"]) -> Float[Array, "n columns"]:
    """Gauss-Jordan elimination with partial pivoting, which turns [A | B] into [I | A⁻¹B]."""
    rows = jnp.arange(len(table))

    def eliminate(k: Array, table: Array) -> Array:
        best = jnp.where(rows >= k, abs(table[:, k]), -1).argmax()
        row = table[best]
        row, table = row * (1 / row[k]), jnp.where((rows == best)[:, None], table[k][None], table)
        return jnp.where((rows == k)[:, None], row[None], table - jnp.outer(table[:, k], row))

    return lax.fori_loop(0, len(table), eliminate, table)


@jax.custom_jvp
def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse. It pivots only if it must, which it need not for a matrix that is close to a definite one."""
    n = len(matrix)
    if _by_library(matrix) and on_accelerator():
        return jnp.linalg.inv(matrix)
    if _by_library(matrix):
        return library(_solve_by_lu)(jnp.hstack([matrix, jnp.eye(n, dtype=matrix.dtype)]))

    def sweep(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Gauss-Jordan elimination in place. Rows and columns go round, so that the pivot is always the first entry.
        table, sizes, stable = carry
        pivot, row, column = table[0, 0], table[0, 1:], table[1:, 0]
        # In a definite matrix aᵢₖ² ≤ aᵢᵢ·aₖₖ. While that nearly holds, no entry grows much, whatever the units.
        bounded = (jnp.maximum(row**2, column**2) < _GROWTH * abs(pivot) * sizes[1:]) | (k + jnp.arange(1, n) >= n)
        row = jnp.append(row, 1) * (1 / pivot)
        rest = jnp.pad(table[1:, 1:], ((0, 0), (0, 1))) - jnp.outer(column, row)
        return jnp.vstack([rest, row]), jnp.roll(sizes, -1), stable & bounded.all()

    unpivoted, _, stable = lax.fori_loop(0, n, sweep, (matrix, abs(diagonal(matrix)), jnp.bool_(True)))
    return when(
        ~stable, lambda: _eliminate_with_pivots(jnp.hstack([matrix, jnp.eye(n, dtype=matrix.dtype)]))[:, n:], unpivoted
    )


inverse.defjvps(full_products()(lambda tangent, result, _: -result @ tangent @ result))


def square_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Cholesky's L, with LLᵀ a positive semidefinite matrix. A pivot that is only rounding leaves a column of zeros."""
    noise = 16 * len(matrix) * jnp.finfo(matrix.dtype).eps * diagonal(matrix)

    def eliminate(table: Array, k: Array) -> tuple[Array, Array]:
        positive = table[k, k] > noise[k]
        column = jnp.where(positive, table[k] * lax.rsqrt(jnp.where(positive, table[k, k], 1)), 0)
        return table - jnp.outer(column, column), column

    return lax.scan(eliminate, matrix, jnp.arange(len(matrix)))[1].T


def is_definite(matrix: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether a symmetric matrix is positive definite beyond rounding, whatever its units."""
    n, matrix = len(matrix), lax.stop_gradient(matrix)
    noise = 16 * n * jnp.finfo(matrix.dtype).eps * diagonal(matrix)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, definite = carry
        row = table[k]
        return table - jnp.outer(row, row / row[k]), definite & (row[k] > noise[k])

    return lax.fori_loop(0, n, eliminate, (matrix, jnp.bool_(True)))[1]
