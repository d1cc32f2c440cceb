"""What a learning policy can do about agents who lag, and about costs that drift."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from raidjax.planner.protocol import Request

_TICKS = 16
"""Observations fade in so many steps over a memory, so that the rounds between those can be skipped."""


class Cures(NamedTuple):
    """A policy's `settle` and `memory`. Each is None if it is off."""

    settle: Any = None
    memory: Any = None

    def span(self, request: Request) -> Int[Array, ""]:
        """The rounds from a request until the policy is next asked, which are more than one only if it learns."""
        return jnp.where(request.learns, request.hold + (0 if self.settle is None else self.settle - 1), 1)

    def fading(self, request: Request, t: Int[Array, ""]) -> tuple[Request, Float[Array, ""]]:
        """A request of round `t` that lets no step of the fading go by, and the weight left after those in its span.

        An observation's weight is exp(-2·age/memory). That gives an estimate the same variance and the same mean
        age as a plain window of `memory` rounds would.
        """
        tick = jnp.maximum(jnp.asarray(self.memory) / _TICKS, 1).astype(int)
        ticks = (t + self.span(request) - 1) // tick - (t - 1) // tick
        hold = jnp.where(request.learns, request.hold, jnp.minimum(request.hold, jnp.maximum(-t % tick, 1)))
        return request._replace(hold=hold), jnp.exp(-2 * (ticks * tick).astype(float) / self.memory)
