"""Matrices that have a block for each agent, in time and memory that are linear in the agents.

A vector has a row for each block. Blocks are a stack of square matrices, or a row each if they are diagonal.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from raidjax.numerics import linalg
from raidjax.numerics.loops import LARGE, alone, fusing, on_accelerator

_SIDE_BY_SIDE, _CACHED_NUMBERS = 32, 2**14

Vector = Float[Array, "blocks m"]
Blocks = Float[Array, "blocks m"] | Float[Array, "blocks m m"]


def product(left: Float[Array, "... i j"], right: Float[Array, "... j k"]) -> Float[Array, "... i k"]:
    """`left @ right`. XLA calls a library for each of a stack of products, which does not pay for tiny ones."""
    if min(*left.shape[-2:], right.shape[-1]) > 6:
        return left @ right
    return (left[..., None] * right[..., None, :, :]).sum(-2)


def apply(matrices: Float[Array, "... i j"], vectors: Float[Array, "... j"]) -> Float[Array, "... i"]:
    """Each matrix times its own vector."""
    return (matrices * vectors[..., None, :]).sum(-1)


def times(blocks: Blocks, vector: Vector) -> Vector:
    """Each block times its row of a vector. A single row serves them all."""
    return blocks * vector if blocks.ndim == 2 else apply(blocks, vector)


def diagonal(blocks: Blocks) -> Vector:
    """The diagonal of each block."""
    if blocks.ndim == 2:
        return blocks
    return lax.slice_in_dim(lax.collapse(blocks, 1), 0, None, blocks.shape[1] + 1, axis=1)


def full(blocks: Blocks) -> Float[Array, "blocks m m"]:
    """The blocks as square matrices."""
    return blocks if blocks.ndim == 3 else blocks[..., None] * jnp.eye(blocks.shape[1], dtype=blocks.dtype)[None]


def inverse(blocks: Blocks) -> Blocks:
    """The inverse of each block."""
    if blocks.ndim == 2 or blocks.shape[1] <= 1:
        return 1 / blocks
    if len(blocks) == 1:
        return linalg.inverse(blocks[0])[None]
    with alone(False):
        return jax.vmap(linalg.inverse)(blocks)


def definite_inverse(blocks: Float[Array, "blocks m m"]) -> Float[Array, "blocks m m"]:
    """`inverse` for positive definite blocks, which need no pivots. Small ones are worked on side by side."""
    count, order = blocks.shape[:2]
    if fusing.value and order**2 <= LARGE:
        return lax.map(_swept_entries, blocks)
    if order > _SIDE_BY_SIDE or count < order:
        return inverse(blocks)
    parts = math.ceil(blocks.size / _CACHED_NUMBERS) if not on_accelerator() else 1
    padded = jnp.pad(blocks, ((0, -count % parts), (0, 0), (0, 0)), constant_values=1)
    return lax.map(_swept, padded.reshape(parts, -1, order, order)).reshape(padded.shape)[:count]


def _swept(blocks: Float[Array, "blocks m m"]) -> Float[Array, "blocks m m"]:
    """Gauss-Jordan elimination in place, with the blocks on the last axis so that it is all vector arithmetic."""
    index = jnp.arange(blocks.shape[1])

    def sweep(k: Array, table: Array) -> Array:
        own, scale = (index == k)[:, None], 1 / table[k, k][None]
        row, column = lax.optimization_barrier((jnp.where(own, scale, scale * table[k]), table[:, k]))
        return jnp.where(own[:, None], row[None], jnp.where(own[None], 0, table) - column[:, None] * row[None])

    return lax.fori_loop(0, len(index), sweep, blocks.transpose(1, 2, 0)).transpose(2, 0, 1)


def _swept_entries(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The same for one matrix in a fused kernel, which works on only half of it. Its sweeps leave minus the inverse."""
    table = linalg.symmetric(matrix)
    for k in range(len(matrix)):
        own, scale = np.arange(len(matrix)) == k, 1 / table[k, k]
        row = jnp.where(own, -scale, scale * table[k])
        rest = table - jnp.outer(table[k], row)
        table = linalg.symmetric(jnp.where(own[:, None], row[None], jnp.where(own[None], row[:, None], rest)))
    return -table


def orthonormalise(columns: Float[Array, "rows k"], tolerance: float) -> tuple[Array, Float[Array, "k k"]]:
    """Orthonormal columns Q with the same span, and the triangular T for which Q = columns·T.

    A column that those before it explain, to within `tolerance` of its length, becomes zero in both.
    """
    rows, count = columns.shape
    stacked = jnp.hstack([columns.T, jnp.eye(count, dtype=columns.dtype)])

    def add(k: Array, done: Array) -> Array:
        vector = stacked[k]
        for _ in range(2):  # Gram-Schmidt, twice, is accurate to rounding
            vector = vector - apply(done.T, apply(done[:, :rows], vector[:rows]))
        square = (vector[:rows] ** 2).sum()
        new = square > tolerance**2 * (stacked[k, :rows] ** 2).sum()
        return done.at[k].set(jnp.where(new, vector * lax.rsqrt(jnp.where(new, square, 1)), 0))

    done = lax.fori_loop(0, count, add, jnp.zeros_like(stacked)) if count else stacked
    return done[:, :rows].T, done[:, rows:].T


class Jacobian(NamedTuple):
    """The derivative of the forces in the actions: what each agent feels of its own, of the total, and of the rest."""

    own: Blocks
    total: Blocks | None = None
    rest: Callable[[Vector], Vector] | None = None
    """Any other linear coupling, such as a network's."""

    def __call__(self, vector: Vector) -> Vector:
        result = times(self.own, vector)
        if self.total is not None:
            result += times(self.total, vector.sum(0, keepdims=True))
        return result if self.rest is None else result + self.rest(vector)

    def magnitude(self, lengths: Vector) -> Vector:
        """About how much the forces can change when the actions move by these lengths."""
        return Jacobian(abs(self.own), None if self.total is None else abs(self.total))(lengths)

    @property
    def diagonal(self) -> Vector:
        """Each coordinate's slope in itself."""
        return diagonal(self.own) if self.total is None else diagonal(self.own) + diagonal(self.total)

    def dense(self) -> Float[Array, "n n"]:
        """The whole matrix, for a small problem."""
        shape = self.own.shape[:2]
        identity = jnp.eye(shape[0] * shape[1], dtype=self.own.dtype)
        return jax.vmap(lambda column: self(column.reshape(shape)).ravel(), out_axes=1)(identity)

    def with_own_slopes(self, slopes: Array) -> "Jacobian":
        """Each row that has a positive one of these `slopes` is given that on its diagonal, and nothing else."""
        slopes = slopes.reshape(self.own.shape[:2])
        kept = ~(slopes > 0)
        rows, own = (kept, slopes) if self.own.ndim == 2 else (kept[..., None], full(slopes))
        total = (
            None if self.total is None else jnp.where(kept if self.total.ndim == 2 else kept[..., None], self.total, 0)
        )
        rest = self.rest
        return Jacobian(jnp.where(rows, self.own, own), total, rest and (lambda move: jnp.where(kept, rest(move), 0)))
