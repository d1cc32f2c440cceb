"""The clock of the skipping engine: when each exploitation phase falls, and what it costs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from raidjax.numerics.lanes import numbers, running, spread, total
from raidjax.simulation.environment import Draws, Environment, Score
from raidjax.simulation.tally import Tally

SAMPLED_ROUNDS = 4
"""Under endogenous noise, this many rounds at the start of a phase are played, and stand for the rest."""


class Phases(NamedTuple):
    """One phase of exploitation for each of a sequence of states. It may have no rounds."""

    after: Int[Array, "states runs"]
    """The round that produced the state. The phase begins in the next."""
    length: Int[Array, "states runs"]
    score: Score
    """Of its first few rounds, along a leading axis."""

    def tally(self, t: Int[Array, " runs"] | None = None) -> Tally:
        """The sum over all the phases, up to round `t` if that is given."""
        rounds = self.length if t is None else jnp.clip(t[None] - self.after, 0, self.length)
        gap = self.score.gap.astype(float)
        regret, regret_variance = _extrapolate(gap**2, rounds)
        cost_gap, cost_gap_variance = _extrapolate(gap, rounds)
        failures, _ = _extrapolate(numbers(self.score.failed), rounds)
        return Tally(regret, cost_gap, regret_variance, cost_gap_variance, solver_failures=failures)


def idle_rounds(due: Int[Array, "states runs"], probes: Int[Array, "states runs"], idle: Int[Array, " runs"]) -> Array:
    """How many rounds have gone to exploitation, in all, by the end of each state's phase.

    The probe that follows `probes` others and i exploiting rounds falls in round probes + i + 1. That
    is its `due` round, or as soon after as can be, so the count is a running maximum.
    """
    return running(jnp.maximum, jnp.maximum(due - probes - 1, idle[None]))


def play(
    environment: Environment, draws: Draws, incentive: Float[Array, "n states runs"], after: Array, length: Array
) -> Phases:
    """Score the phases in which each `incentive` is held."""
    sampled = 1 if environment.noise.endogenous is None else SAMPLED_ROUNDS
    rounds = after[None] + spread(jnp.arange(1, sampled + 1), 2)
    held = jnp.broadcast_to(incentive[:, None], (len(incentive), *rounds.shape))
    unplayed = Score(jnp.zeros(rounds.shape, incentive.dtype), jnp.zeros(rounds.shape, bool))
    score = lax.cond(length.any(), lambda: environment.play(held, [draws.holding.key(rounds)])[1], lambda: unplayed)
    return Phases(after, length, score)


def _extrapolate(
    sample: Float[Array, "sampled states runs"], rounds: Int[Array, "states runs"]
) -> tuple[Array, Array | float]:
    """Sum a quantity over each phase's first `rounds`, and over the phases. Returns the error's variance too.

    The rounds of a phase are independent and alike. With q of m known, the mean of those is an unbiased
    stand-in for the others, and the error of the sum has the variance σ²·(m - q)·m/q.
    """
    q, m = len(sample), rounds.astype(sample.dtype)
    if q == 1:
        return total(jnp.where(m > 0, m * sample[0], 0)), 0.0
    mean, unseen = total(sample) / q, jnp.maximum(m - q, 0)
    seen = total(jnp.where(spread(jnp.arange(q), 2) < rounds[None], sample, 0))
    variance = total((sample - mean[None]) ** 2) / (q - 1) * unseen * m / q
    return total(seen + jnp.where(unseen > 0, unseen * mean, 0)), total(jnp.where(unseen > 0, variance, 0))
