"""What a Nash solver returns."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

_EXTRAS = ("status", "multipliers", "routes")


class SolverStatus(enum.IntEnum):
    """How a solve ended."""

    CONVERGED = 0
    NOT_FINITE = 1
    STALLED = 2
    OUT_OF_STEPS = 3
    NEGATIVE_CYCLE = 4

    @property
    def message(self) -> str:
        """The cause in words, and its cure."""
        return (
            "the solve converged",
            "the incentive or a marginal cost is not a finite number; check the costs on the whole box",
            "no step brought the point any nearer; check that the costs have no kink, and that the game is monotone",
            "the steps ran out; raise max_steps, or check that the costs are smooth and the game is monotone",
            "subsidies pay drivers to go round in circles; raise policy.min_incentive",
        )[self]


class _Fields(NamedTuple):
    x: Float[Array, "... n"]
    """The actions. A coordinate on a bound equals that bound exactly."""
    active: Int[Array, "... n"]
    """-1 on the lower bound, 1 on the upper bound, and 0 between them."""
    interior: Bool[Array, "..."]
    """The solve converged and no bound or constraint is active: the paper's δ."""
    converged: Bool[Array, "..."]
    """The residual is within the tolerance."""
    residual: Float[Array, "..."]
    """The worst miss of an equilibrium condition, relative to the size of its terms."""


@jax.tree_util.register_pytree_with_keys_class
class Equilibrium(_Fields):
    """A solve and its status. Trust `x` only where `converged` is true. It unpacks into its first five fields."""

    status: Int[Array, "..."] | None = None
    """The number of a `SolverStatus`, which says why a solve failed."""
    multipliers: Float[Array, "... rows"] | None = None
    """Those of the game's constraints, in their order. One that each agent has gives its rows agent by agent."""
    routes: Bool[Array, "... origins links"] | None = None
    """On roads, the links that the trips from each origin use. The origins are in the order of their numbers."""

    def or_nan(self) -> Float[Array, "... n"]:
        """The actions, or NaN where the solve failed."""
        return self.x + jnp.where(self.converged, 0, jnp.nan).astype(self.x.dtype)[..., None]

    def with_extras(self, **extras: Any) -> "Equilibrium":
        """A copy with another `status`, `multipliers` or `routes`."""
        copy = Equilibrium(*self)
        vars(copy).update(vars(self) | extras)
        return copy

    def _replace(self, **changes: Any) -> "Equilibrium":
        return super()._replace(**changes).with_extras(**vars(self))

    def tree_flatten_with_keys(self) -> tuple[list[Any], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in (*self._fields, *_EXTRAS)], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "Equilibrium":
        return cls(*leaves[:5]).with_extras(**dict(zip(_EXTRAS, leaves[5:], strict=True)))
