"""What a Nash solver returns."""

import enum
from typing import Any, NamedTuple

import jax
from jax import Array
from jaxtyping import Bool, Float, Int


class SolverStatus(enum.IntEnum):
    """How a solve ended."""

    CONVERGED = 0
    NOT_FINITE = 1
    STALLED = 2
    OUT_OF_STEPS = 3

    @property
    def message(self) -> str:
        """The cause in words, and its cure."""
        return (
            "the solve converged",
            "the incentive or a marginal cost is not a finite number; check the costs on the whole box",
            "no step brought the point any nearer; check that the costs have no kink, and that the game is monotone",
            "the steps ran out; raise max_steps, or check that the costs are smooth and the game is monotone",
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

    def with_status(self, status: Any, multipliers: Any = None) -> "Equilibrium":
        """A copy that has this status, and these multipliers."""
        copy = Equilibrium(*self)
        copy.status, copy.multipliers = status, multipliers
        return copy

    def _replace(self, **changes: Any) -> "Equilibrium":
        return super()._replace(**changes).with_status(self.status, self.multipliers)

    def tree_flatten_with_keys(self) -> tuple[list[Any], None]:
        names = *self._fields, "status", "multipliers"
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "Equilibrium":
        return cls(*leaves[:-2]).with_status(*leaves[-2:])
