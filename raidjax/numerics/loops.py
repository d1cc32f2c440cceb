"""Maps and branches for code that is written for one run, and that suit either way of batching it.

An engine runs such code as a fused kernel, where a loop is cheap and a branch is a real one. Or it runs it under
`jax.vmap`, where a loop is slow and `lax.cond` computes both sides. These functions mean the same in both.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Bool

from raidjax.numerics.precision import platform

Tree = TypeVar("Tree")

fusing = jax.make_user_context(False)
"""Whether the function being traced will become a fused kernel. It may change speed, and never meaning."""

alone = jax.make_user_context(False)
"""Whether XLA is to play one run by itself, so that its branches can be plain ones. It too changes only speed."""

accelerating = jax.make_user_context(None)
"""Whether the function being traced is meant for an accelerator. None leaves that to the default device."""

LARGE = 500
"""A fused kernel unrolls an array of up to so many entries, and loops over a larger one."""

_SHARES = 16


def on_accelerator() -> bool:
    """Whether to write for a GPU, where the host must be asked at every branch and at every test of a loop."""
    if fusing.value:
        return False
    return platform() != "cpu" if accelerating.value is None else bool(accelerating.value)


def select_tree(flag: Bool[Array, ""], chosen: Tree, otherwise: Tree) -> Tree:
    """One of two trees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, otherwise)


def map_rows(function: Callable[..., Any], *rows: Any) -> Any:
    """Apply a function to every row of some arrays, and stack the results."""
    if fusing.value:
        return lax.map(lambda row: function(*row), rows)
    with alone(False):
        return jax.vmap(function)(*rows)


def accumulate(combine: Callable[[Tree, Tree], Tree], rows: Tree, start: Tree, reverse: bool = False) -> Tree:
    """The running results of an associative function, such as a cumulative sum. Row i takes in row i."""
    if fusing.value:
        return lax.scan(lambda total, row: (combine(total, row),) * 2, start, rows, reverse=reverse)[1]
    return jax.vmap(functools.partial(combine, start))(lax.associative_scan(combine, rows, reverse))


def repeat_while(test: Callable[[Tree], Array], body: Callable[[Tree], Tree], carry: Tree, stride: int) -> Tree:
    """`lax.while_loop`, except that an accelerator takes `stride` turns before it asks the host whether to go on."""
    if not on_accelerator():
        return lax.while_loop(test, body, carry)
    return lax.while_loop(
        test, lambda carry: lax.fori_loop(0, stride, lambda _, c: select_tree(test(c), body(c), c), carry), carry
    )


def any_run(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether a flag is set in any of the runs that are played together. A branch on that stays a branch."""
    return flag if alone.value else eqxi.unvmap_any(flag)


def when(flag: Bool[Array, ""], function: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`function()` if `flag`, else `otherwise`. It is not computed unless some run wants it."""
    if fusing.value or alone.value:
        return lax.cond(flag, function, lambda: otherwise)
    return lax.cond(any_run(flag), lambda: select_tree(flag, function(), otherwise), lambda: otherwise)


def shortcut(sufficient: Bool[Array, ""], test: Callable[[], Bool[Array, ""]]) -> Bool[Array, ""]:
    """`test()`, which a fused kernel spares itself where a cheaper, `sufficient` condition for it holds."""
    return when(~sufficient, test, sufficient) if fusing.value else test()


def rare_cond(flag: Bool[Array, ""], function: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`when` for a costly function that few runs want at a time. It has no derivative.

    Under `vmap` those runs are gathered, a sixteenth of the batch at most, until all have been served.
    """
    if fusing.value or alone.value:
        return lax.cond(flag, function, lambda: otherwise)
    # The rule below runs later, so whatever the function closes over must become an argument.
    traced = jax.make_jaxpr(function)()

    def call(operands: list[Any]) -> Tree:
        return jax.tree.unflatten(jax.tree.structure(otherwise), jax.core.eval_jaxpr(traced.jaxpr, operands))

    branch = _gathering(call, [()] * len(traced.consts))
    return branch(flag, *lax.stop_gradient((list(traced.consts), otherwise)))


def _gathering(call: Callable[[list[Any]], Any], axes: list[tuple[bool, ...]]) -> Callable[..., Any]:
    """`rare_cond` under some `vmap`s. The flags have all the batch axes, and each operand those of its `axes`."""

    @custom_vmap
    def branch(flags: Array, operands: list[Any], otherwise: Any) -> Any:
        if not flags.ndim:
            return lax.cond(flags, lambda: call(operands), lambda: otherwise)

        def one(*place: Array) -> Any:
            return call([array[(*itertools.compress(place, own),)] for array, own in zip(operands, axes, strict=True)])

        def serve(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            pending, results = carry
            # Spare places repeat the first run, which then takes no longer than it would anyway.
            (runs,) = jnp.nonzero(pending.ravel(), size=math.ceil(flags.size / _SHARES), fill_value=-1)
            places = jnp.unravel_index(jnp.where(runs < 0, runs[0], runs), flags.shape)
            served = jax.tree.map(lambda rows, new: rows.at[places].set(new), results, jax.vmap(one)(*places))
            return pending.at[places].set(False), served

        def serve_all() -> Any:
            return lax.while_loop(lambda carry: carry[0].any(), serve, (flags, otherwise))[1]

        if not flags.size:
            return otherwise
        # XLA moves whatever the runs share out of the loop, where it would always be computed. Only a branch stops
        # that, and on an accelerator one would cost another wait for the host.
        return serve_all() if on_accelerator() else lax.cond(flags.any(), serve_all, lambda: otherwise)

    @branch.def_vmap
    def with_another_axis(size: int, mapped: list[Any], flags: Array, operands: list[Any], otherwise: Any) -> Any:
        flags, otherwise = jax.tree.map(
            lambda array, own: array if own else lax.broadcast(array, (size,)), (flags, otherwise), (*mapped[::2],)
        )
        wider = _gathering(call, [(own, *inner) for own, inner in zip(mapped[1], axes, strict=True)])
        return wider(flags, operands, otherwise), jax.tree.map(lambda _: True, otherwise)

    return branch


def over_columns(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map a function over the last axis of its arrays, and of its results.

    With JAX 0.10.2 on a CPU, XLA gets `((A @ x.T) ** 2).sum(0)` wrong at some sizes, as where x is 20,000 × 3. The
    barrier keeps this map's transposition out of any product. For the same reason, code for one run multiplies by a
    matrix that all runs share as `x @ A.T`, and never as `A @ x`.
    """
    # One barrier for all the results would give flags a derivative too.
    return lambda *arrays: jax.tree.map(lax.optimization_barrier, jax.vmap(function, -1, -1)(*arrays))
