"""Derivatives by differences, for a function whose jumps autodiff would miss."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from raidjax.errors import InputError

MOST_SECANTS = 200


def with_secants(function: Callable[..., Any], share: float) -> Callable[..., Any]:
    """`function(tree, *rest)`, whose derivative in each number of the tree is a central difference.

    The step is a `share` of the number. The mean of that over any randomness is the derivative of the function's mean,
    averaged over the step. Zero is often the end of a range, so from there it steps only upwards, by a share of the
    largest number in the same array, or of one. Only the arrays that are being differentiated are stepped.
    """
    smoothed = jax.custom_jvp(function)

    def jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        (tree, *rest), changes = primals, jax.tree.leaves(tangents[0], lambda each: isinstance(each, SymbolicZero))
        leaves, structure = jax.tree.flatten(tree)
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        values, change = (jnp.concatenate([jnp.ravel(each[i]) for i in moving]) for each in (leaves, changes))
        if len(values) > MOST_SECANTS:
            raise InputError(
                f"this derivative takes two runs for each of {len(values):,} numbers, and {MOST_SECANTS} is the most"
            )

        def at(values: Array) -> Any:
            parts = dict(zip(moving, jnp.split(values, np.cumsum([leaves[i].size for i in moving])[:-1]), strict=True))
            moved = [parts[i].reshape(leaf.shape) if i in parts else leaf for i, leaf in enumerate(leaves)]
            return function(jax.tree.unflatten(structure, moved), *rest)

        up = share * jnp.concatenate([_sizes(leaves[i]).ravel() for i in moving])
        down = jnp.where(values == 0, 0, up)
        found = lax.map(at, values[None] + jnp.vstack([0 * up[None], jnp.diag(up), -jnp.diag(down)]))

        def along(rows: Array) -> Array:
            above, below = jnp.split(rows[1:], 2)
            return jnp.tensordot(change / (up + down), jnp.where(jnp.isnan(rows[:1]), 0, above - below), 1)

        return jax.tree.map(lambda rows: rows[0], found), jax.tree.map(along, found)

    smoothed.defjvp(jvp, symbolic_zeros=True)
    return smoothed


def _sizes(array: Array) -> Array:
    sizes = jnp.where(jnp.isfinite(array), abs(array), 0)
    return jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), sizes.max(initial=0), 1))
