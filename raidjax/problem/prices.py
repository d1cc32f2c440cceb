"""From the prices that a planner posts to the force that they put on each coordinate."""

import abc

import equinox as eqx
from jax import Array
from jaxtyping import Float


class Prices(eqx.Module):
    """A linear map B, under which the agents play the game whose pseudo-gradient is G₀(x) + Bp."""

    @abc.abstractmethod
    def force(self, posted: Float[Array, " prices"]) -> Float[Array, " n"]:
        """Bp."""

    @abc.abstractmethod
    def posting(self, force: Float[Array, " n"]) -> Float[Array, " prices"]:
        """The prices whose force is nearest to this one."""


class Personal(Prices):
    """A price for each coordinate, as in the paper."""

    def force(self, posted: Array) -> Array:
        return posted

    def posting(self, force: Array) -> Array:
        return force
