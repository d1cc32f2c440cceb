"""The context of a round: named numbers, such as the temperature, that the planner sees before it posts."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.numerics import random

Tree = TypeVar("Tree")


class Context(eqx.Module):
    """The value of each series in one round. `context["temperature"]` is one of them."""

    values: Float[Any, " series"]
    lower: Float[Any, " series"]
    """This and the next are the ends of each series' usual range. They only set its scale."""
    upper: Float[Any, " series"]
    names: tuple[str, ...] = eqx.field(static=True)
    flags: tuple[bool, ...] = eqx.field(static=True)
    """Whether a series is only ever 0 or 1."""

    def __getitem__(self, name: str) -> Float[Array, ""]:
        return self.named[name]

    @property
    def named(self) -> dict[str, Any]:
        """The values, by name."""
        return {name: self.values[k] for k, name in enumerate(self.names)}

    def as_numbers(self) -> dict[str, float]:
        """The same on the host."""
        return {name: float(value) for name, value in self.named.items()}

    def powers(self, degree: int) -> dict[str, tuple[int, int]]:
        """The terms of a polynomial in each series, as formulas, each with its series and its exponent."""
        return {
            name + f"^{power}" * (power > 1): (k, power)
            for k, (name, flag) in enumerate(zip(self.names, self.flags, strict=True))
            for power in range(1, 2 if flag else degree + 1)
        }

    def samples(self, count: int) -> Float[Array, "count series"]:
        """Fixed values that are spread over the usual ranges."""
        draws = random.uniform(random.run_keys(0, 1), count * len(self.names), jnp.result_type(self.lower))
        return self.lower[None] + (self.upper - self.lower)[None] * (1 + draws.reshape(count, -1)) / 2


def _is_context(node: Any) -> bool:
    return isinstance(node, Context)


def under(tree: Tree, values: Float[Any, " series"] | None) -> Tree:
    """A game, some features or the like, with other values of the context wherever it has one."""
    if values is None:
        return tree
    return jax.tree.map(
        lambda node: dataclasses.replace(node, values=values) if _is_context(node) else node, tree, is_leaf=_is_context
    )


def over_samples(
    function: Callable[[Tree, Array], Any], tree: Tree, context: Context | None, points: Float[Array, "count n"]
) -> Any:
    """Stack `function(tree, point)` over some points, each under its own one of any context's `samples`."""
    values = None if context is None else context.samples(len(points))
    return jax.vmap(lambda point, values: function(under(tree, values), point))(points, values)
