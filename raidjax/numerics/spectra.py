"""Eigenvalues and singular values of one matrix. A small one needs no library call."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from raidjax.numerics.linalg import library, symmetric, trace
from raidjax.numerics.loops import fusing, on_accelerator, repeat_while
from raidjax.numerics.precision import full_products

_MOST_STEPS = 100


@jax.custom_jvp
def largest_eigenvalue(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """The largest eigenvalue of a positive semidefinite matrix that is not zero."""
    if not fusing.value:  # XLA would take too long to compile the reduction, and is quick at matrix products
        return (_top_projector(matrix) * matrix).sum()
    size = trace(matrix)
    return size * _largest_root(*_tridiagonal(matrix * (1 / size)))


def _tridiagonal(matrix: Float[Array, "n n"]) -> tuple[list[Array], list[Array]]:
    """Householder's reduction: the diagonal, and the squares beside it, of a matrix with the same eigenvalues."""
    matrix, diagonal, squares = symmetric(matrix), [], []
    while len(matrix) > 1:
        column, rest = matrix[1:, 0], matrix[1:, 1:]
        diagonal.append(matrix[0, 0])
        squares.append(square := column @ column)
        # Reflecting in the plane that is normal to v leaves only the column's first entry.
        edge = jnp.where(column[0] < 0, -1, 1) * jnp.sqrt(square)
        v, weight = column.at[0].add(edge), jnp.where(square > 0, 1 / (square + edge * column[0]), 0)
        w = weight * (rest @ v)
        w = w - weight / 2 * (w @ v) * v
        matrix = symmetric(rest - jnp.outer(v, w) - jnp.outer(w, v))
    return [*diagonal, matrix[0, 0]], squares


def _largest_root(diagonal: list[Array], squares: list[Array]) -> Array:
    """Laguerre's method on a tridiagonal matrix's characteristic polynomial. From above, it never overshoots."""
    n, eps = len(diagonal), jnp.finfo(diagonal[0].dtype).eps

    def descend(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The polynomial is the product of the pivots of xI - T, all of which are positive above its roots.
        x, _, steps = carry
        reciprocal = slope = bend = first = second = jnp.zeros_like(x)
        above = jnp.bool_(True)
        for entry, square in zip(diagonal, [jnp.zeros_like(x), *squares], strict=True):
            ratio = square * reciprocal
            reciprocal, above = 1 / (x - entry - ratio), above & (x - entry > ratio)
            # The pivot's first and second derivatives, over the pivot.
            slope, bend = (1 + ratio * slope) * reciprocal, ratio * (bend - 2 * slope**2) * reciprocal
            first, second = first + slope, second + slope**2 - bend  # Σ 1/(x - λ) and Σ 1/(x - λ)²
        spread = n * (1 + 64 * eps) * second - first**2  # rounding must not make the step too long
        step = n / (first + jnp.sqrt((n - 1) * jnp.maximum(spread, 0)))
        step = jnp.where(above & (step > 0), step, 0)
        return x - step, step, steps + 1

    # Frobenius's norm is a bound on the eigenvalues.
    start = jnp.sqrt(sum(entry**2 for entry in diagonal) + 2 * sum(squares))
    carry = start, start, jnp.int32(0)
    return lax.while_loop(lambda c: (c[1] > eps * c[0]) & (c[2] < _MOST_STEPS), descend, carry)[0]


@full_products()
def _top_projector(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The projector on the top eigenspace, over its trace, by repeated squaring. It is the eigenvalue's derivative."""
    fixed, eps = lax.stop_gradient(matrix), float(jnp.finfo(matrix.dtype).eps)

    def square(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        density, _, power = carry
        squared = density @ density
        return squared / trace(squared), trace(squared), 2 * power

    # An impurity of √ε is squared once more. Eigenvalues that a power of 1/ε can't part are equal.
    start = fixed / trace(fixed), jnp.zeros((), fixed.dtype), jnp.ones((), fixed.dtype)
    return repeat_while(lambda c: (c[1] < 1 - eps**0.5) & (c[2] < 1 / eps), square, start, 8)[0]


largest_eigenvalue.defjvps(lambda tangent, _, matrix: (_top_projector(matrix) * tangent).sum())


@full_products()
def projector_below(matrix: Float[Array, "n n"], level: float) -> Float[Array, "n n"]:
    """The orthogonal projector on the eigenvectors of a symmetric matrix whose eigenvalues are below `level`."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    shifted = (matrix + matrix.T) / 2 - level * identity
    if not on_accelerator():  # whose library may serve one run at a time
        values, vectors = library(jnp.linalg.eigh)(shifted)
        return jnp.where((values < 0)[None], vectors, 0) @ vectors.T

    # Newton and Schulz's iteration takes each eigenvalue in [-1, 1] to its sign.
    def sharpen(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        sign, _, steps = carry
        miss = identity - sign @ sign
        return sign + sign @ miss / 2, (miss**2).sum(), steps + 1

    limits = jnp.finfo(matrix.dtype)
    start = shifted / (jnp.linalg.norm(shifted) + limits.tiny), jnp.ones((), matrix.dtype), jnp.int32(0)
    return (identity - repeat_while(lambda c: (c[1] > limits.eps) & (c[2] < _MOST_STEPS), sharpen, start, 16)[0]) / 2


@jax.custom_jvp
def pseudo_inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The Moore-Penrose inverse. Singular values below 10·n·ε of the largest count as zero."""
    if not fusing.value and not on_accelerator():  # whose library would serve one run at a time
        return library(jnp.linalg.pinv)(matrix)
    # One-sided Jacobi: rotate pairs of columns until all are orthogonal, so that A·V = U·Σ.
    n, eps = len(matrix), jnp.finfo(matrix.dtype).eps
    half, scale = (n + 1) // 2, abs(matrix).max() + jnp.finfo(matrix.dtype).tiny
    columns = jnp.pad(jnp.hstack([matrix.T / scale, jnp.eye(n, dtype=matrix.dtype)]), ((0, n % 2), (0, 0)))
    # As in a round-robin tournament, one column stays where it is while the others go round.
    ring = np.r_[1:half, 2 * half - 1 : half - 1 : -1]
    next_pairing = np.arange(2 * half)
    next_pairing[ring] = np.roll(ring, 1)

    def rotate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        columns, quiet, steps = carry
        a, b = columns[:half], columns[half:]
        aa, bb, ab = ((x[:, :n] * y[:, :n]).sum(1, keepdims=True) for x, y in ((a, a), (b, b), (a, b)))
        askew = (ab**2 > (n * eps) ** 2 * aa * bb) & (jnp.minimum(aa, bb) > eps**3)
        gap = (bb - aa) / 2
        tangent = jnp.where(askew, ab / (gap + jnp.where(gap < 0, -1, 1) * jnp.sqrt(gap**2 + ab**2)), 0)
        cosine = lax.rsqrt(1 + tangent**2)
        rotated = jnp.vstack([cosine * (a - tangent * b), cosine * (b + tangent * a)])
        return rotated[next_pairing], jnp.where(askew.any(), 0, quiet + 1), steps + 1

    start = columns, jnp.int32(0), jnp.int32(0)
    columns = repeat_while(lambda c: (c[1] < 2 * half) & (c[2] < _MOST_STEPS * half), rotate, start, 4 * half)[0]
    squares = (columns[:, :n] ** 2).sum(1, keepdims=True)
    weights = jnp.where(squares > (10 * n * eps) ** 2 * squares.max(), 1 / (squares * scale), 0)
    return columns[:, n:].T @ (weights * columns[:, :n])


@pseudo_inverse.defjvp
@full_products()
def _pseudo_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Golub and Pereyra's formula, for a rank that does not change."""
    (a,), (change,) = primals, tangents
    p, identity = pseudo_inverse(a), jnp.eye(len(a), dtype=a.dtype)
    return p, -p @ change @ p + p @ p.T @ change.T @ (identity - a @ p) + (identity - p @ a) @ change.T @ p.T @ p
