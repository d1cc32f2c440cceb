"""The set of feasible actions."""

from itertools import pairwise

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from raidjax.numerics.loops import batchable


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
        """The lower and upper bounds, ready to broadcast over so many batch axes, which come last."""
        shape = (self.n,) + (1,) * lanes
        return jnp.reshape(self.lower, shape), jnp.reshape(self.upper, shape)

    @batchable(1)
    def clearance(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        """The distance to the nearest face: the paper's d_X."""
        return jnp.minimum(x - self.lower, self.upper - x).min()

    @batchable(1)
    def from_unit(self, points: Float[Array, " n"]) -> Float[Array, " n"]:
        """Map a point of the unit cube into the box, faces onto faces exactly."""
        return jnp.clip(self.lower * (1 - points) + self.upper * points, self.lower, self.upper)
