"""What formulas can speak of: the actions, their aggregates, and some named numbers."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.config.expressions import numbered
from raidjax.numerics.blocks import Jacobian, times
from raidjax.problem.context import Context
from raidjax.problem.network import Network

AGGREGATES = ("total", "mean", "neighbours")

Values = dict[str, Any]


class Scope(eqx.Module):
    """That of a game whose agents each have a formula of their own, in x1, x2, …"""

    parameters: Values = eqx.field(default_factory=dict)
    context: Context | None = eqx.field(default=None, kw_only=True)

    @property
    def shared(self) -> Values:
        """The numbers that all agents share. A series of the context takes the place of a parameter of its name."""
        return self.parameters if self.context is None else self.parameters | self.context.named

    def variables(self, n: int) -> list[str]:
        """The names that stand for actions."""
        return list(numbered("x", range(n)))

    def names(self, n: int) -> list[str]:
        """All that a formula may use."""
        return [*self.variables(n), *(name for name, value in self.shared.items() if not jnp.ndim(value))]

    def defines(self, name: str) -> bool:
        """Whether the user has given a name a value."""
        return name in self.shared or name in getattr(self, "types", ())

    def constants(self, dtype: Any) -> Values:
        """The value of each name that is no action."""
        return {name: jnp.asarray(value, dtype) for name, value in self.shared.items()}

    def values(self, x: Float[Array, " n"]) -> Values:
        """The value of each name."""
        return numbered("x", x) | self.shared

    @property
    def population(self) -> "PopulationScope | None":
        """Itself, if it is a population's."""
        return None


class PopulationScope(Scope):
    """That of a population, whose agents share their formulas."""

    types: Values = eqx.field(default_factory=dict)
    """Each has a row for every agent."""
    network: Network | None = None
    shape: tuple[int, int] = eqx.field(default=(1, 1), static=True)
    """The agents, and the coordinates of each."""

    @property
    def population(self) -> "PopulationScope":
        return self

    def variables(self, n: int = 0) -> list[str]:
        return ["x", *AGGREGATES[: 2 if self.network is None else 3]]

    def names(self, n: int = 0) -> list[str]:
        return [*self.variables(), *self.shared, *self.types]

    def constants(self, dtype: Any) -> Values:
        values = self.types | {name: jnp.reshape(value, (1, -1)) for name, value in self.shared.items()}
        return {name: jnp.reshape(value, (len(value), -1)).astype(dtype) for name, value in values.items()}

    def values(self, x: Float[Array, " n"]) -> Values:
        """The values for all agents at once, as matrices. What they share has one row."""
        x = x.reshape(self.shape)
        values = self.constants(x.dtype)
        total = x.sum(0, keepdims=True)
        return values | {"x": x, "total": total, "mean": total / len(x), "neighbours": self._neighbours(x)}

    def each(self, function: Callable[..., Any], x: Float[Array, " n"], *rows: Any) -> Any:
        """Stack `function(values, *row)` over the agents, with each one's own values and its row of any `rows`."""
        x, dtype = x.reshape(self.shape), x.dtype

        def one(own: Array, neighbours: Array, types: Values, *row: Any) -> Any:
            named = {name: jnp.asarray(value, dtype) for name, value in (self.shared | types).items()}
            return function(self.with_actions(named, own, total, neighbours), *row)

        total = x.sum(0)
        return jax.vmap(one)(x, self._neighbours(x), self.types, *rows)

    def with_actions(self, values: Values, x: Array, total: Array, neighbours: Array) -> Values:
        """One agent's values, at other actions."""
        return values | {"x": x, "total": total, "mean": total / self.shape[0], "neighbours": neighbours}

    def jacobian(
        self, marginal: Callable[..., Array], x: Array, reads: Collection[str], separable: bool, *rows: Any
    ) -> Jacobian:
        """That of `each(marginal, …)`, which `reads` some aggregates. If `separable`, no coordinate feels another."""

        def slopes(values: Values, *row: Any) -> list[Array]:
            actions = [values[name] for name in ("x", "total", "neighbours")]

            def moved(k: int, action: Array) -> Array:
                own, total, neighbours = (action if j == k else each for j, each in enumerate(actions))
                return marginal(self.with_actions(values, own, total, neighbours), *row)

            return [_slope(functools.partial(moved, k), action, separable) for k, action in enumerate(actions)]

        own, total, neighbours = (jnp.where(jnp.isfinite(each), each, 0) for each in self.each(slopes, x, *rows))
        linked = self.network is not None and "neighbours" in reads
        return Jacobian(
            own,
            total if "total" in reads or "mean" in reads else None,
            (lambda vector: times(neighbours, self._neighbours(vector))) if linked else None,
        )

    def _neighbours(self, x: Array) -> Array:
        return jnp.zeros_like(x) if self.network is None else self.network(x)


def _slope(function: Callable[[Array], Array], x: Array, separable: bool) -> Array:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1] if separable else jax.jacfwd(function)(x)
