"""What a Nash solver returns."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int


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


class Equilibrium(NamedTuple):
    """A solve and its status. Trust `x` only where `converged` is true."""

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
    status: Int[Array, "..."] | None = None
    """The number of a `SolverStatus`, which says why a solve failed."""
    multipliers: Float[Array, "... rows"] | None = None
    """Those of the game's constraints, in their order. One that each agent has gives its rows agent by agent."""
    routes: Bool[Array, "... origins links"] | None = None
    """On roads, the links that the trips from each origin use. The origins are in the order of their numbers."""
    origin_flows: Float[Array, "... origins links"] | None = None
    """On roads, the flows of those trips. Unlike their sum `x` they are not unique, and have no derivatives."""

    def or_nan(self) -> Float[Array, "... n"]:
        """The actions, or NaN where the solve failed."""
        return self.x + jnp.where(self.converged, 0, jnp.nan).astype(self.x.dtype)[..., None]
