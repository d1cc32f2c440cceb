"""Matrices that have a block for each agent, in time and memory that are linear in the agents.

A vector has a row for each block. Blocks are a stack of square matrices, or a row each if they are diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from raidjax.numerics import linalg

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
    return blocks if blocks.ndim == 2 else jnp.diagonal(blocks, axis1=1, axis2=2)


def full(blocks: Blocks) -> Float[Array, "blocks m m"]:
    """The blocks as square matrices."""
    return blocks if blocks.ndim == 3 else blocks[..., None] * jnp.eye(blocks.shape[1], dtype=blocks.dtype)[None]


def inverse(blocks: Blocks) -> Blocks:
    """The inverse of each block."""
    return 1 / blocks if blocks.ndim == 2 or blocks.shape[1] <= 1 else jax.vmap(linalg.inverse)(blocks)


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
