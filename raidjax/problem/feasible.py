"""The set of feasible actions."""

import abc
from itertools import pairwise
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from raidjax.config.checks import traced
from raidjax.errors import InputError
from raidjax.numerics.loops import batchable
from raidjax.numerics.precision import namespace


def informative(clearance: Any, margin: Any = 0.0) -> Any:
    """The paper's δ, from a response's distance to the boundary: it is inside, and by the margin η if there is one."""
    return (clearance > 0) & (clearance >= margin)


class FeasibleSet(eqx.Module):
    """The actions that the agents may take, as those constraints that a planner knows."""

    @abc.abstractmethod
    def project(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The nearest feasible point."""

    @abc.abstractmethod
    def active(self, x: Float[Array, " n"]) -> Int[Array, " constraints"]:
        """For each constraint: -1 where x is at its lower limit, 1 at its upper limit, and 0 between them."""

    @abc.abstractmethod
    def clearance(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        """The distance to the boundary: the paper's d_X."""


class Box(FeasibleSet):
    """The action set X, and how many of its coordinates each agent owns."""

    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    sizes: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, lower: Any, upper: Any, sizes: tuple[int, ...]) -> "Box":
        """From bounds that may be single numbers. NumPy's arrays stay NumPy's."""
        xp = namespace(lower, upper)
        return cls(xp.broadcast_to(lower, sum(sizes)), xp.broadcast_to(upper, sum(sizes)), sizes)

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

    def inset(self, margin: Any) -> "Box":
        """The points that are so far inside."""
        return Box(self.lower + margin, self.upper - margin, self.sizes)

    def project(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        # This form is two instructions, where `jnp.clip` also looks for NaN bounds.
        x = jnp.where(x < self.lower, self.lower, x)
        return jnp.where(x > self.upper, self.upper, x)

    def active(self, x: Float[Array, " n"]) -> Int[Array, " n"]:
        return (x >= self.upper).astype(jnp.int8) - (x <= self.lower).astype(jnp.int8)

    @batchable(1)
    def clearance(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        return jnp.minimum(x - self.lower, self.upper - x).min()

    @batchable(1)
    def from_unit(self, points: Float[Array, " n"]) -> Float[Array, " n"]:
        """Map a point of the unit cube into the box, faces onto faces exactly."""
        return jnp.clip(self.lower * (1 - points) + self.upper * points, self.lower, self.upper)


def check_bounds(lower: Any, upper: Any, n: int) -> None:
    """Raise `InputError` unless `game.lower` and `game.upper` make a box of n coordinates."""
    for key, bound in (("lower", lower), ("upper", upper)):
        if bound.shape not in ((), (n,)):
            raise InputError(f"game.{key} has {len(bound)} entries, but the game has {n} coordinates")
    if not traced((lower, upper)):
        lower, upper = np.broadcast_to(lower, n), np.broadcast_to(upper, n)
        for i in np.flatnonzero(lower >= upper):
            raise InputError(f"game.lower must be below game.upper; x{i + 1} has {lower[i]:g} and {upper[i]:g}")


def check_interior(target: np.ndarray, box: Box, name: str) -> None:
    """Refuse a target that is not strictly inside the box, as the paper's Assumption 1 requires."""
    lower, upper = np.asarray(box.lower), np.asarray(box.upper)
    for i in np.flatnonzero((target <= lower) | (target >= upper)):
        raise InputError(
            f"{name} must lie strictly inside the box: x{i + 1} = {target[i]:g} is not between {lower[i]:g} and "
            f"{upper[i]:g}"
        )
