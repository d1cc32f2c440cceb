"""When to probe."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from raidjax.numerics.elementary import lambert_w
from raidjax.numerics.precision import namespace
from raidjax.planner.protocol import forever


class Schedule(eqx.Module):
    """A switch between probing and exploiting."""

    follows_information: ClassVar[bool] = True
    """Whether it probes from `due` on, and is told of no other rounds. An engine can then work out when probes fall."""
    watches: ClassVar[bool] = False
    """Whether the learner is told of the rounds in which it exploits too."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.follows_information = cls.follows_information and not cls.watches

    @abc.abstractmethod
    def probes(self, information: Float[Array, ""], t: Int[Array, ""]) -> Bool[Array, ""]:
        """Whether round `t` is a probe."""

    @abc.abstractmethod
    def due(self, information: Float[Array, ""]) -> Int[Array, ""]:
        """The round in which exploiting ends. It may be capped, far beyond any horizon."""

    def onset(self, information: Float[Array, ""]) -> Float[Array, ""]:
        """`due` as a real number, within half a round of it and differentiable where it can be."""
        return self.due(information).astype(information.dtype)

    def with_memory(self, memory: Float[Array, ""] | None) -> Self:
        """The form that it takes where observations fade over so many rounds."""
        return self


class Threshold(Schedule):
    """Probe in round t while the information is below A(t - 1), where A(t) = scale·t^γ·log t.

    Round 1 never probes. With no information at all, every later round does. Where observations fade, the information
    can't grow for ever, so A stops at round `memory`.
    """

    gamma: Any
    scale: Any
    memory: Any = eqx.field(default=None, kw_only=True)

    def __call__(self, t: ArrayLike) -> Array:
        """A(t)."""
        xp = namespace(self, t)
        t = xp.asarray(t, float) if self.memory is None else xp.minimum(xp.asarray(t, float), self.memory)
        return self.scale * t**self.gamma * xp.log(t)

    def probes(self, information: Array, t: Array) -> Array:
        return (t > 1) & ((information < self(jnp.maximum(t - 1, 1))) | ~(information > 0))

    def due(self, information: Array) -> Array:
        return lax.stop_gradient(self._crossing(information)).astype(int) + 2

    def onset(self, information: Array) -> Array:
        return jnp.maximum(self._crossing(information) + 1.5, 2)

    def with_memory(self, memory: Array | None) -> Self:
        return self if memory is None else dataclasses.replace(self, memory=memory)

    def burn_in(self, probes_per_threshold: ArrayLike) -> Array:
        """The round until which C·A(t) probes would fill every round: the larger root of t = C·A(t), or 0."""
        # In w = (1 - γ)·log t the equation is w - log w = level, which has no root below 1.
        xp = namespace(self, probes_per_threshold)
        level = xp.log(probes_per_threshold * self.scale / (1 - self.gamma))
        w = 2 * (safe := xp.where(level > 1, level, 2))
        for _ in range(30):
            w = w - (w - xp.log(w) - safe) / (1 - 1 / w)
        return xp.where(level > 1, xp.exp(xp.minimum(w / (1 - self.gamma), 700)), 0)

    def suitable_scale(self, probes_per_threshold: float, horizon: int, prior: float) -> float:
        """The scale, to one digit, at which a tenth of the rounds are probes two decades before the horizon.

        It is NaN if the threshold would then never get well above the information of the `prior`. Probes that teach so
        little need changing, and no scale will help.
        """
        early = max(horizon / 100, 10)
        scale = float(f"{0.1 * early * self.scale / (probes_per_threshold * self(early)):.0e}")
        return scale if scale * self(horizon) / self.scale > 10 * prior else math.nan

    @jax.jit  # so that it is traced once
    def _crossing(self, information: Array) -> Array:
        """The s at which A(s) = information. In w = γ·log s, that is w·exp(w) = γ·information/scale."""
        w = lambert_w(jnp.clip(information * (self.gamma / self.scale), 1e-30, 1e30))
        latest = math.log(jnp.iinfo(jnp.result_type(int)).max // 2)
        if self.memory is not None:
            w = jnp.where(information < self(self.memory), w, jnp.inf)
        return jnp.where(information > 0, jnp.exp(jnp.minimum(w * (1 / self.gamma), latest)), 0)


class Always(Schedule):
    """Probe in every round, the first included."""

    def probes(self, information: Array, t: Array) -> Array:
        return jnp.ones_like(information, bool)

    def due(self, information: Array) -> Array:
        return jnp.ones_like(information, int)


class FirstRounds(Schedule):
    """Probe for so many `rounds`, and then never again."""

    rounds: Any

    follows_information = False

    def probes(self, information: Array, t: Array) -> Array:
        return t.astype(float) <= self.rounds

    def due(self, information: Array) -> Array:
        return jnp.full_like(information, forever(), int)


class Never(Schedule):
    """Never probe, but learn from every round."""

    watches = True

    def probes(self, information: Array, t: Array) -> Array:
        return jnp.zeros_like(information, bool)

    def due(self, information: Array) -> Array:
        return jnp.full_like(information, forever(), int)
