"""The set of feasible actions."""

from itertools import pairwise

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from raidjax.numerics.lanes import spread


class Box(eqx.Module):
    """The action set X, and how many of its coordinates each agent owns."""

    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    sizes: tuple[int, ...] = eqx.field(static=True)

    @property
    def n(self) -> int:
        """The number of coordinates."""
        return sum(self.sizes)

    @property
    def owned(self) -> list[slice]:
        """Each agent's coordinates."""
        return [slice(*ends) for ends in pairwise(np.cumsum((0, *self.sizes)).tolist())]

    @property
    def centre(self) -> Float[Array, " n"]:
        """The midpoint. An unbounded coordinate gets zero, or else one unit inside its bound."""
        bounded = jnp.isfinite(self.lower) & jnp.isfinite(self.upper)
        midpoint = (jnp.where(bounded, self.lower, 0) + jnp.where(bounded, self.upper, 0)) / 2
        return jnp.where(bounded, midpoint, jnp.clip(0, self.lower + 1, self.upper - 1))

    def bounds(self, lanes: int) -> tuple[Array, Array]:
        """The lower and upper bounds, ready to broadcast over that many lane axes."""
        return spread(self.lower, lanes), spread(self.upper, lanes)

    def clearance(self, x: Float[Array, "n *lanes"]) -> Float[Array, "*lanes"]:
        """The distance to the nearest face: the paper's d_X."""
        lower, upper = self.bounds(x.ndim - 1)
        return jnp.minimum(x - lower, upper - x).min(0)

    def from_unit(self, points: Float[Array, "n *lanes"]) -> Float[Array, "n *lanes"]:
        """Map points of the unit cube into the box, faces onto faces exactly."""
        lower, upper = self.bounds(points.ndim - 1)
        return jnp.clip(lower * (1 - points) + upper * points, lower, upper)
