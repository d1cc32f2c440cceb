"""Users' functions, in a form that compiled code can be keyed on.

JAX keys compiled code on a function's identity. But a Python function may read a global or a closure's cell, and so
compute something else today than it did yesterday. So it is traced whenever it enters an experiment or a solve, and
the key is a digest of that trace.
"""

import functools
import hashlib
import os
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from raidjax.config.checks import traced
from raidjax.numerics.precision import float64, reach_callbacks

_LARGE = 500
"""An array with more entries is passed to compiled code, and not written into it."""
_CALLS_BACK = " with callbacks"
"""Ends the digest of a function that calls back into Python."""


def hashable(function: Callable[..., Any]) -> Callable[..., Any]:
    """A version of a user's function that can be a static field."""
    plain = isinstance(function, Hashable) and not isinstance(function, eqx.Module)
    return function if plain else functools.partial(function)


def _trace(function: Callable[..., Any], arguments: Any) -> tuple[Any, Any]:
    """A trace that is made afresh, and the shapes of the results. Arguments that are no arrays are held fixed."""
    arrays, rest = eqx.partition(arguments, lambda leaf: hasattr(leaf, "dtype"))
    return jax.make_jaxpr(lambda arrays: function(*eqx.combine(arrays, rest)), return_shape=True)(arrays)


def _values(jaxpr: Any) -> Iterator[Any]:
    """Every number that is written in a trace."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if hasattr(atom, "val"))
        for inner in jax.tree.leaves(list(equation.params.values())):
            yield from _values(inner) if hasattr(inner, "eqns") else ()


def _digest(jaxpr: Any) -> str:
    digest = hashlib.sha256(re.sub(r" at 0x\w+", "", text := str(jaxpr)).encode())
    for value in _values(jaxpr):
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        digest.update(os.urandom(16) if traced(value) else np.asarray(value).tobytes())
    return digest.hexdigest() + _CALLS_BACK * ("callback[" in text)


def _is_large(value: Any) -> bool:
    return np.size(value) > _LARGE and jax.dtypes.issubdtype(value.dtype, np.floating)


def behaviour(function: Callable[..., Any], *arguments: Any) -> tuple[str, tuple[Any, ...]]:
    """A digest of what a function computes from such arguments, and the large arrays that it reads."""
    try:
        with float64():
            jaxpr = _trace(function, arguments)[0]
    except Exception:  # it will fail again where it is used, and there the error can say what was wanted of it
        return "", ()
    digest = _digest(jaxpr)
    if digest.endswith(_CALLS_BACK):
        reach_callbacks()
    return digest, tuple(each if traced(each) else np.array(each) for each in filter(_is_large, jaxpr.consts))


class Function(eqx.Module):
    """A user's function, with what it was last seen to compute."""

    function: Callable[..., Any] = eqx.field(static=True)
    digest: str = eqx.field(default="", static=True)
    arrays: tuple[Any, ...] = ()
    """The large ones that it reads."""

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Function":
        """One that has not been looked at yet, unless it is a `Function` already."""
        return function if isinstance(function, Function) else cls(hashable(function))

    def as_now(self, *arguments: Any) -> "Function":
        """The same function, with what it computes now from such arguments."""
        return Function(self.function, *behaviour(self.function, *arguments))

    def __call__(self, *arguments: Any) -> Any:
        if self.digest.endswith(_CALLS_BACK):  # this may be a cluster's worker, which has not looked at it
            reach_callbacks()
        if not self.arrays:
            return self.function(*arguments)
        jaxpr, results = _trace(self.function, arguments)
        constants, large = list(jaxpr.consts), [i for i, each in enumerate(jaxpr.consts) if _is_large(each)]
        if [constants[i].shape for i in large] == [array.shape for array in self.arrays]:
            for i, array in zip(large, self.arrays, strict=True):
                constants[i] = jnp.asarray(array, jaxpr.jaxpr.constvars[i].aval.dtype)
        leaves = (leaf for leaf in jax.tree.leaves(arguments) if hasattr(leaf, "dtype"))
        return jax.tree.unflatten(jax.tree.structure(results), jax.core.eval_jaxpr(jaxpr.jaxpr, constants, *leaves))


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)


def functions_in(tree: Any) -> list[Function]:
    """The users' functions in some settings."""
    return list(filter(_is_function, jax.tree.leaves(tree, _is_function)))


def as_now(tree: Any, *arguments: Any) -> Any:
    """Some settings, all of whose functions take such arguments, with what those compute now."""
    if not functions_in(tree):
        return tree
    return jax.tree.map(
        lambda node: node.as_now(*arguments) if _is_function(node) else node, tree, is_leaf=_is_function
    )
