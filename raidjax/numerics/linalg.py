"""Linear algebra on many small matrices at once, with the lanes last."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from raidjax.numerics.lanes import UNROLL, fill, spread

_LOOPED = 16
"""Above this order, one LAPACK call for each matrix beats elimination across the lanes."""


def _lanes_first(matrix: Array) -> Array:
    return jnp.moveaxis(matrix, (0, 1), (-2, -1))


def _lanes_last(matrix: Array) -> Array:
    return jnp.moveaxis(matrix, (-2, -1), (0, 1))


def identity_like(matrix: Float[Array, "n n *lanes"]) -> Float[Array, "n n *lanes"]:
    """The identity matrix in every lane."""
    return fill(jnp.eye(len(matrix), dtype=matrix.dtype), matrix.shape[2:])


def diagonal(matrix: Float[Array, "n n *lanes"]) -> Float[Array, "n *lanes"]:
    """The diagonal in every lane."""
    n = len(matrix)
    if n <= UNROLL:
        return jnp.stack([matrix[i, i] for i in range(n)])
    return lax.slice_in_dim(matrix.reshape(n * n, *matrix.shape[2:]), 0, n * n, n + 1)


def outer(a: Float[Array, "m *lanes"], b: Float[Array, "n *lanes"]) -> Float[Array, "m n *lanes"]:
    """The outer product abᵀ."""
    return a[:, None] * b[None]


def matmul(a: Float[Array, "l m *lanes"], b: Float[Array, "m n *lanes"]) -> Float[Array, "l n *lanes"]:
    """The matrix product."""
    return _lanes_last(_lanes_first(a) @ _lanes_first(b))


def solve(matrix: Float[Array, "n n *lanes"], rhs: Float[Array, "n *lanes"]) -> Float[Array, "n *lanes"]:
    """Solve linear systems whose leading minors are not zero, as a monotone game's are.

    Small systems are eliminated without pivoting, so the caller must check the outcome.
    """
    n = len(matrix)
    if n <= UNROLL:
        return _solve_unrolled(matrix, rhs)
    if n > _LOOPED:
        return _lanes_last(jnp.linalg.solve(_lanes_first(matrix), _lanes_first(rhs[:, None])))[:, 0]

    def eliminate(k: Array, table: Array) -> Array:
        row = table[k] / table[k, k][None]
        return jnp.where(spread(jnp.arange(n) == k, matrix.ndim - 1), row[None], table - outer(table[:, k], row))

    return lax.fori_loop(0, n, eliminate, jnp.concatenate([matrix, rhs[:, None]], 1))[:, n]


def _solve_unrolled(matrix: Array, rhs: Array) -> Array:
    n = len(matrix)
    rows = [[*(matrix[i, j] for j in range(n)), rhs[i]] for i in range(n)]
    reciprocals = []
    for k in range(n):
        reciprocals.append(1 / rows[k][k])
        for i in range(k + 1, n):
            factor = rows[i][k] * reciprocals[k]
            rows[i][k + 1 :] = [rows[i][j] - factor * rows[k][j] for j in range(k + 1, n + 1)]
    x: dict[int, Array] = {}
    for k in reversed(range(n)):
        x[k] = sum((-rows[k][j] * x[j] for j in range(k + 1, n)), rows[k][n]) * reciprocals[k]
    return jnp.stack([x[k] for k in range(n)])


def inverse(matrix: Float[Array, "n n *lanes"]) -> Float[Array, "n n *lanes"]:
    """The inverse, with partial pivoting."""
    return _lanes_last(jnp.linalg.inv(_lanes_first(matrix)))


def pseudo_inverse(matrix: Float[Array, "n n *lanes"]) -> Float[Array, "n n *lanes"]:
    """The Moore-Penrose inverse."""
    return _lanes_last(jnp.linalg.pinv(_lanes_first(matrix)))


def is_definite(matrix: Float[Array, "n n *lanes"]) -> Bool[Array, "*lanes"]:
    """Whether a symmetric matrix is positive definite beyond rounding, whatever its units."""
    matrix = lax.stop_gradient(matrix)
    pivots = diagonal(_lanes_last(jnp.linalg.cholesky(_lanes_first(matrix)))) ** 2
    return (pivots > 16 * len(matrix) * jnp.finfo(matrix.dtype).eps * diagonal(matrix)).all(0)


def largest_eigenvalue(matrix: Float[Array, "n n *lanes"]) -> Float[Array, "*lanes"]:
    """The largest eigenvalue of a positive semidefinite matrix."""
    return jnp.linalg.eigvalsh(_lanes_first(matrix))[..., -1]
