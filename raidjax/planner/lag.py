"""Telling how far the agents lag where no price can be held, since a context moves it in every round.

Slow agents answer a probe only in part. A search that took this for a probe that is too small would widen it without
end. Two things give the lag away: the `Echoes` of the probes, and the `Swings` into which such a search falls.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.numerics.blocks import apply, definite_inverse

_NO_TRACE, _LEAST_LAG, _MOST_LAG = 1e-5, 0.1, 0.95
_FEW, _ECHO_MEMORY = 6, 60
"""In probes."""

_WIDE = 0.03
"""A swing or a miss is wide beyond this share of the box."""
_SWING_MEMORY, _WIDTH_MEMORY = 100, 20
"""In rounds."""

_SLOWEST_PACE = 0.04
"""Slower agents are taken to be this fast, since a probe that suited them would be lost in any noise."""


class Echoes(NamedTuple):
    """Running sums over the probes, of the misses along each probe's direction.

    From each miss it takes what was left of the one before the probe, which for slow agents is nearly all of it.
    """

    first: Float[Array, ""]
    """In its own round."""
    second: Float[Array, ""]
    """In the next."""
    sizes: Float[Array, ""]
    """What the first would be if each probe had all of its effect at once."""
    squares: Float[Array, ""]
    """Of what the ratio of the first two leaves of each."""
    probes: Float[Array, ""]
    """Their number, in which each counts as it does in those."""
    products: Float[Array, " 2"]
    """Of a miss times the next, and times itself, over the few rounds before the last."""
    effect: Float[Array, " n"]
    """This and the next are of the last round."""
    response: Float[Array, " n"]
    misses: Float[Array, "2 n"]
    """Of the last round, and of the one before."""

    @classmethod
    def none(cls, x: Float[Array, " n"]) -> "Echoes":
        """Before round 1."""
        zero, misses = 0 * x[0], jnp.stack([0 * x] * 2)
        return cls(zero, zero, zero, zero, zero, misses[:, 0], 0 * x, x, misses)

    @property
    def share(self) -> Float[Array, ""]:
        """How much of a probe's effect is left a round later."""
        return self.second / jnp.where(self.first > 0, self.first, jnp.inf)

    @property
    def error(self) -> Float[Array, ""]:
        """The standard error of that. It is above one while the probes hardly show."""
        return jnp.where(self.first > 0, jnp.sqrt(self.squares) / self.first, jnp.inf)

    def exceed(self, least: float, errors: float) -> Bool[Array, ""]:
        """Whether the share is above the `least`, and so many standard `errors` above zero."""
        return (self.share > jnp.maximum(errors * self.error, least)) & (self.probes >= _FEW)

    @property
    def lag(self) -> Float[Array, ""]:
        """The share of their way to the equilibrium that the agents have left after a round.

        One that is too large would magnify the noise, so it errs on the low side, and is zero if in doubt.
        """
        least = jnp.maximum(jnp.minimum(self.share, _MOST_LAG) - self.error, 0)
        return jnp.where(self.exceed(_LEAST_LAG, 2), least, 0)

    def after(self, x: Array, expected: Array, effect: Array, usual: Array, side: Array) -> "Echoes":
        """With a round counted, whose probe was to have some `effect`. A large `usual` miss lowers its weight."""
        size, miss, (last, earlier) = ((self.effect / side) ** 2).sum(), x - expected, self.misses
        weight = 1 / (size + ((usual / side) ** 2).sum() + 1e-30)
        left = jnp.clip(self.products[0] / (self.products[1] + 1e-30), 0, 1)
        strength = jnp.clip(self.first / (self.sizes + 1e-30), 0, 3)
        misses = last - left * earlier, miss - left**2 * earlier - strength * effect, miss - effect
        first, second, trace = (weight * (self.effect / side**2) @ each for each in misses)
        kept, share = 1 - jnp.sign(size) / _ECHO_MEMORY, jnp.clip(self.share, 0, 1)
        # A probe that leaves no trace at all shows that what seemed to be echoes were chance.
        lags = abs(trace) >= _NO_TRACE * abs(first)
        return Echoes(
            first=kept * self.first + first,
            second=jnp.where(lags, kept * self.second + second, 0),
            sizes=kept * self.sizes + weight * size,
            squares=kept**2 * self.squares + (second - share * first) ** 2,
            probes=kept * self.probes + jnp.sqrt(weight * size),
            products=0.9 * self.products + self.misses @ (earlier / side**2),
            effect=effect,
            response=x,
            misses=jnp.stack([miss, last]),
        )


class Swings(NamedTuple):
    """How each action goes to and fro about its aim, as a share of the box, beyond what the context explains."""

    gram: Float[Array, "terms terms"]
    """This and the next are the sums of a running regression of the misses on the context."""
    moments: Float[Array, "n terms"]
    residual: Float[Array, " n"]
    """What that left of the last miss."""
    covariance: Float[Array, " n"]
    """Of one such residual with the next. Noise adds nothing to it."""
    variance: Float[Array, " n"]
    side: Float[Array, " n"]
    """The sign of the last wide miss."""
    turns: Float[Array, " n"]
    """How often that has lately changed. A first approach to the aim, or a shift in the costs, makes one at most."""

    @classmethod
    def none(cls, x: Float[Array, " n"], terms: Float[Array, " terms"]) -> "Swings":
        """Before round 1."""
        return cls(0 * jnp.outer(terms, terms), 0 * jnp.outer(x, terms), 0 * x, 0 * x, 0 * x, 0 * x, 0 * x)

    @property
    def wide(self) -> Bool[Array, " n"]:
        """Whether they are wide and smooth, and keep coming."""
        return (self.covariance > jnp.maximum(_WIDE**2, 0.6 * self.variance)) & (self.turns > 1.5)

    def after(self, miss: Float[Array, " n"], terms: Float[Array, " terms"]) -> "Swings":
        """With a round counted, whose context had these `terms`."""
        kept, ridge = 1 - 1 / _SWING_MEMORY, 0.01 * jnp.eye(len(terms), dtype=terms.dtype)
        gram, moments = kept * self.gram + jnp.outer(terms, terms), kept * self.moments + jnp.outer(miss, terms)
        residual = miss - moments @ apply(definite_inverse((gram + ridge)[None]), terms[None])[0]
        wide = (jnp.minimum(abs(miss), abs(residual)) > _WIDE) & (miss * residual > 0)
        return Swings(
            gram,
            moments,
            residual,
            covariance=self.covariance + (residual * self.residual - self.covariance) / _WIDTH_MEMORY,
            variance=self.variance + (residual**2 - self.variance) / _WIDTH_MEMORY,
            side=jnp.where(wide, jnp.sign(miss), self.side),
            turns=kept * self.turns + (wide & (miss * self.side < 0)).astype(miss.dtype),
        )


def next_pace(pace: Array, echoes: Echoes, swings: Swings, probed: Array, miss: Float[Array, " n"]) -> Float[Array, ""]:
    """The share of their way that the agents may go in a round. Unlike `Echoes.lag`, it errs on the slow side.

    A low one makes the probes too small to show whether it is right. So it also rises while the `miss` is wide.
    """
    prompt = echoes.share + 1.5 * echoes.error < 0.5
    swinging = swings.wide.any() & (echoes.error < 1) & ~prompt
    slow = swinging | echoes.exceed(0.4, 2.5)
    lowered = jnp.clip(jnp.maximum(1 - echoes.share - echoes.error, _SLOWEST_PACE), 0.7 * pace, 1.2 * pace)
    raised = pace * jnp.where(probed & prompt, 1.2, 1) * jnp.where((abs(miss) > _WIDE).any(), 1.04, 1)
    return jnp.where(slow, jnp.where(probed | swinging, lowered, pace), jnp.minimum(raised, 1))
