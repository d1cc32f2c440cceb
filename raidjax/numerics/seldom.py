"""A branch that stays a branch under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Bool

Tree = TypeVar("Tree")


def seldom(flag: Bool[Array, ""], function: Callable[..., Tree], operands: tuple[Any, ...], otherwise: Tree) -> Tree:
    """`function(*operands)` if `flag`, else `otherwise`, for a costly function that is seldom wanted.

    Under `vmap`, `lax.cond` would call it for every run at every step. This calls it for just the runs
    that want it, in turn. It has no derivative, and `function` must not close over arrays.
    """

    @custom_vmap
    def branch(flag: Array, operands: tuple[Any, ...], otherwise: Tree) -> Tree:
        return lax.cond(flag, lambda: function(*operands), lambda: otherwise)

    @branch.def_vmap
    def in_turn(size: int, mapped: list[Any], flag: Array, operands: tuple[Any, ...], otherwise: Tree) -> Any:
        def serve(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
            pending, results = carry
            run = pending.argmax()
            result = function(*jax.tree.map(lambda array, each: array[run] if each else array, operands, mapped[1]))
            return pending.at[run].set(False), jax.tree.map(lambda rows, row: rows.at[run].set(row), results, result)

        start = jax.tree.map(
            lambda array, each: array if each else lax.broadcast(array, (size,)),
            (flag, otherwise),
            (mapped[0], mapped[2]),
        )
        results = lax.while_loop(lambda carry: carry[0].any(), serve, start)[1]
        return results, jax.tree.map(lambda _: True, results)

    return branch(flag, *lax.stop_gradient((operands, otherwise)))
