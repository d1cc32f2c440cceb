"""How a round is scored, and what the engines add up along a run."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float


class Tally(NamedTuple):
    """Sums over rounds. Counts are floats too, and exact up to 2⁵³."""

    regret: Any = 0.0
    cost_gap: Any = 0.0
    regret_variance: Any = 0.0
    """The variance of the error in `regret`, where an engine samples rounds."""
    cost_gap_variance: Any = 0.0
    informative_probes: Any = 0.0
    boundary_contacts: Any = 0.0
    solver_failures: Any = 0.0

    def plus(self, *others: "Tally") -> "Tally":
        """The sum of tallies."""
        return Tally(*(sum(terms[1:], terms[0]) for terms in zip(self, *others, strict=True)))

    def where(self, flag: Bool[Array, ""]) -> "Tally":
        """This tally if the flag is set, and else an empty one."""
        return Tally(*(jnp.where(flag, each, 0) for each in self))

    def total(self, flags: Bool[Array, " rows"]) -> "Tally":
        """The sum of those rows of stacked tallies whose flags are set."""
        return Tally(*(each.sum() for each in self.where(flags)))


class Score(NamedTuple):
    """How a round went. One whose solve failed is left out of the regret, and counted."""

    gap: Float[Array, ""]
    """The social cost, less the oracle's."""
    failed: Bool[Array, ""]

    def tally(self, rounds: Any = 1) -> Tally:
        """What so many such rounds add to a run's sums."""
        gap, rounds = self.gap.astype(float), jnp.asarray(rounds, float)
        return Tally(regret=rounds * gap**2, cost_gap=rounds * gap, solver_failures=rounds * self.failed.astype(float))
