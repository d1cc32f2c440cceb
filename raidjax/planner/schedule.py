"""When to probe."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from raidjax.numerics.elementary import lambert_w


class Schedule(eqx.Module):
    """A switch that, for a fixed level of information, turns from exploiting to probing once."""

    @abc.abstractmethod
    def probes(self, information: Float[Array, "*lanes"], t: Int[Array, "*lanes"]) -> Bool[Array, "*lanes"]:
        """Whether round `t` is a probe."""

    @abc.abstractmethod
    def due(self, information: Float[Array, "*lanes"]) -> Int[Array, "*lanes"]:
        """The first round that `probes`. It may be capped, far beyond any horizon."""


class Threshold(Schedule):
    """Probe in round t while the information is below A(t - 1), where A(t) = scale·t^γ·log t.

    Round 1 never probes. With no information at all, every later round does.
    """

    gamma: Float[Array, ""]
    scale: Float[Array, ""]

    def __call__(self, t: ArrayLike) -> Array:
        """A(t)."""
        t = jnp.asarray(t, jnp.result_type(self.gamma))
        return self.scale * t**self.gamma * jnp.log(t)

    def probes(self, information: Array, t: Array) -> Array:
        return (t > 1) & ((information < self(jnp.maximum(t - 1, 1))) | ~(information > 0))

    def due(self, information: Array) -> Array:
        information, gamma, scale = lax.stop_gradient((information, self.gamma, self.scale))
        whole = jnp.result_type(int)
        # A(s) = information is w·exp(w) = γ·information/scale, in w = γ·log s.
        w = lambert_w(jnp.clip(information * (gamma / scale), 1e-30, 1e30))
        root = jnp.minimum(jnp.exp(w * (1 / gamma)), float(jnp.iinfo(whole).max // 2))
        return jnp.where(information > 0, root.astype(whole) + 2, 2)


class Always(Schedule):
    """Probe in every round, the first included."""

    def probes(self, information: Array, t: Array) -> Array:
        return jnp.ones_like(information, bool)

    def due(self, information: Array) -> Array:
        return jnp.ones_like(information, int)
