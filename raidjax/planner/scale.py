"""The scale of a learner's probes, from which its other parts take their units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task

REACH = 0.1
"""The share of the box by which a probe usually moves the responses."""


class Scale(NamedTuple):
    """Where a source's probes lie."""

    centre: Posted
    spread: Posted
    reach: Float[Array, " n"]
    """About how far they move each action."""
    found: Any = np.True_
    """False while the source is still searching for those."""

    @classmethod
    def of(cls, centre: Posted, spread: Posted, task: Task) -> "Scale":
        """That of probes whose effect is not known, and is taken to be the usual one."""
        return cls(centre, spread, REACH * task.box.side)

    def forces(self, task: Task) -> Float[Array, " n"]:
        """The spread as each coordinate feels it. One that no price bears on is given the greatest."""
        force = task.prices.unsigned.force(self.spread)
        return jnp.where(force > 0, force, force.max())
