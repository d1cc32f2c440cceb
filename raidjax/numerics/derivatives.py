"""Derivatives that leave out what is not needed."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.numerics.loops import fusing


def partial(function: Callable[[Sequence[Array]], Any], x: Sequence[Array], j: int) -> Any:
    """The derivative in entry j. The others are left out of it, so no term that is always zero is computed."""
    return jax.jvp(lambda entry: function([*x[:j], entry, *x[j + 1 :]]), (x[j],), (jnp.ones_like(x[j]),))[1]


def jacobian(function: Callable[[Any], Array], x: Float[Array, " n"]) -> Float[Array, "m n"]:
    """The Jacobian of a function that takes a vector as an array or as a list.

    A column at a time is the quickest to run, and takes n times as long to trace.
    """
    if len(x) > (6 if fusing.value else 4):
        return jax.jacfwd(function)(x)
    entries = list(x)
    return jnp.stack([partial(function, entries, j) for j in range(len(x))], 1)


def without_derivatives(function: Callable[[], Any]) -> Any:
    """The value of a function as a constant, whatever it closes over. It may then have loops of unknown length."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    values = jax.core.eval_jaxpr(traced.jaxpr, jax.lax.stop_gradient(traced.consts))
    return jax.tree.unflatten(jax.tree.structure(shapes), values)


def refusing_derivatives(tree: Any, error: Exception) -> Any:
    """The same arrays. An attempt to differentiate through them raises the error."""

    def refuse(*_: Any) -> Any:
        raise error

    identity = jax.custom_jvp(lambda leaves: leaves)
    identity.defjvp(refuse)
    return identity(tree)


@jax.custom_jvp
def with_derivative_if(right: Array, values: Array) -> Array:
    """The same values. Their derivative is NaN unless it is `right`, which is not known until the program runs."""
    return values


with_derivative_if.defjvps(None, lambda change, _, right, values: change * jnp.where(right, 1, jnp.nan))
