"""The equilibrium conditions, and how far a point is from meeting them.

At an equilibrium under the incentive p, each coordinate's force Fᵢ = G₀ᵢ(x) + pᵢ is zero, or pushes
it against a bound. For any positive diagonal D this says x = clip(x - D·F).
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from raidjax.numerics.blocks import Jacobian
from raidjax.numerics.loops import shortcut
from raidjax.problem.feasible import Box


class Solvable(Protocol):
    """All that a solver needs of a game."""

    @property
    def box(self) -> Box: ...
    def pseudo_gradient(self, x: Float[Array, " n"]) -> Float[Array, " n"]: ...
    def jacobian(self, x: Float[Array, " n"]) -> Jacobian: ...
    def linearise(self, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]: ...


def forces(game: Solvable, incentive: Float[Array, " n"], x: Float[Array, " n"]) -> tuple[Array, Float[Array, "n n"]]:
    """F = G₀(x) + p and its Jacobian. A slope that is infinite at a bound, as √x's is, counts as zero."""
    value, jacobian = game.linearise(x)
    return value + incentive, jnp.where(jnp.isfinite(jacobian), jacobian, 0)


class Miss(NamedTuple):
    """The two ways in which a coordinate can meet its condition, each with the size that it is measured against.

    Those sizes are the terms' own, so that rounding alone leaves a residual near the machine's epsilon however
    the game is scaled.
    """

    force: Float[Array, " n"]
    """|F|."""
    price: Float[Array, " n"]
    """|p|."""
    force_scale: Float[Array, " n"]
    distance: Float[Array, " n"]
    """To the bound that the force pushes it towards."""
    distance_scale: Float[Array, " n"]

    @classmethod
    def at(cls, game: Solvable, incentive: Float[Array, " n"], x: Float[Array, " n"]) -> "Miss":
        """How far x is from the equilibrium under `incentive`."""
        box, least = game.box, game.box.floor
        force, jacobian = forces(game, incentive, x)
        # Close to a bound the slope may be huge, and must not excuse a force that is far from zero.
        typical = abs(forces(game, jnp.zeros_like(x), box.start)[1]) @ least
        # In a box that is far from zero, the usual tolerance must still allow for a few spacings of the floats.
        size, spacings = abs(x - box.origin), 4 * float(jnp.finfo(x.dtype).eps) ** (1 / 3) * abs(box.origin)
        scale = abs(incentive) + abs(jacobian) @ (size + spacings) + jnp.minimum(abs(jacobian) @ least, typical)
        distance = jnp.where(force > 0, x - box.lower, box.upper - x)
        return cls(abs(force), abs(incentive), scale, distance, size + least)

    @property
    def residual(self) -> Float[Array, ""]:
        """The largest entry of |x - clip(x - D·F)|, free of units. It is NaN if the incentive is not finite."""
        tiny = jnp.finfo(self.force.dtype).tiny
        return jnp.minimum(self.distance / self.distance_scale, self.force / (self.force_scale + tiny)).max()

    def within(self, tolerance: ArrayLike) -> Bool[Array, ""]:
        """`residual <= tolerance`, with no division."""

        def given(force_scale: Array) -> Array:
            excess = self.force - tolerance * force_scale
            return ((excess <= 0) | ((excess > 0) & (self.distance <= tolerance * self.distance_scale))).all()

        # The price alone is a part of the force's scale, and it takes no Jacobian.
        return shortcut(given(self.price), lambda: given(self.force_scale))
