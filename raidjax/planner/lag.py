"""Telling how far the agents lag where no price can be held, since a context moves it in every round.

It takes the likeliest of the paces that `lag_regressions` tries, and is good to about half a step between those. The
effect of a price in its own round, which is the pace over the slope, comes out far more exactly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from raidjax.numerics.loops import select_tree, when
from raidjax.planner.lag_regressions import PACES, Fits, Sums
from raidjax.planner.protocol import Lag
from raidjax.problem.price_range import Posted

_PROMPT = 0.85
"""A pace above this counts as one."""

_SOME, _CLEAR, _CERTAIN = 4.0, 12.0, 100.0
"""Degrees of evidence, as χ²."""

_SATURATING, _OVERSHOOTING = 0.2, 0.07
"""Below the first pace, prices may be too large unnoticed. Below the second, a search that took the agents to be
several times faster is sure to have made them so."""


class LagMemory(NamedTuple):
    """What the rounds so far have shown of the lag."""

    sums: Sums
    position: Float[Array, ""]
    """Where the pace lies among those that are tried, as an index that need not be whole."""
    prompt: Bool[Array, ""]
    """Whether the agents are certain not to lag, so that the regressions rest."""

    @classmethod
    def none(cls, terms: Float[Array, " terms"], prices: Posted) -> "LagMemory":
        """Before round 1."""
        return cls(Sums.none(terms, prices), jnp.zeros((), prices.dtype), jnp.bool_(False))

    @property
    def pace(self) -> Float[Array, ""]:
        """The present estimate."""
        return _pace(self.position)

    def after(
        self, terms: Float[Array, " terms"], posted: Posted, seen: Posted, weight: Array, fastest: Array
    ) -> tuple["LagMemory", Lag]:
        """The memory after a round of this `weight`, and what it shows. The pace is never above the `fastest`."""

        def counted() -> tuple[LagMemory, Lag]:
            return self._judged(self.sums.after(terms, posted, seen, weight), fastest)

        return when(~self.prompt, counted, (self, Lag.none(terms, posted, seen)))

    def _judged(self, sums: Sums, fastest: Array) -> tuple["LagMemory", Lag]:
        fits = sums.fits()
        deviances, background = fits.deviance(fits.left), fits.left.mean(3).min((1, 2)).argmin()
        position, doubt = _moved(self.position, fits, background)
        position = jnp.maximum(position, _position(fastest))
        position = jnp.where(_pace(position) > _PROMPT, 0, position)

        pace, (on_prices, on_signs), by_pace = _pace(position), deviances.min((0, 1)), deviances.min((0, 2))
        saturated = (on_prices - on_signs > 2 * _SOME) & (pace < _SATURATING)
        overshot = (pace < 0.3 * self.pace) & (pace < _OVERSHOOTING) & (sums.rounds > 1)
        prompt = (position == 0) & (by_pace[PACES <= 0.5].min() - by_pace[0] > _CERTAIN)
        lag = Lag(
            pace,
            doubt,
            saturated | overshot,
            *sums.parts(_at(position, sums.felt)),
            noise=jnp.exp(fits.left[background, :, 0].min(0) / 2) / jnp.sqrt(fits.freedom + 1e-9),
            log_slope=_at(position, fits.slopes[background, :, 0]),
            evidence=fits.freedom * _at(position, fits.explained[background, :, 0]),
        )
        sums = select_tree(lag.astray | prompt, jax.tree.map(jnp.zeros_like, sums), sums)
        return LagMemory(sums, position, prompt), lag


def _moved(position: Array, fits: Fits, background: Array) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The next position, and the evidence for a far slower pace if that is too weak to move it.

    A context alone can mimic lag, so a slower pace has no more evidence than the prices' own effect at that pace.
    """
    costs, explained = fits.left.mean(3).min((0, 2)), fits.explained[background]
    best, ratio = _least(jnp.exp(costs - costs.min()), position)
    evidence = fits.worth * jnp.log(ratio)
    evidence = jnp.where(best > position, jnp.minimum(evidence, _at(best, fits.deviance(explained).max(1))), evidence)
    refining = (position > 0) & (fits.freedom * _at(position, explained[:, 0]).mean() > _CLEAR)
    moved = jnp.where(evidence > jnp.where(refining, _SOME, _CLEAR), best, position)
    return moved, jnp.where(best > moved + 2, evidence, 0)


def _at(position: Array, values: Float[Array, "paces ..."]) -> Array:
    """Linear interpolation between the paces."""
    return jnp.maximum(1 - abs(position - jnp.arange(len(values), dtype=values.dtype)), 0) @ values


def _least(values: Float[Array, " paces"], position: Array) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Where the least lies, by a parabola through its neighbours, and how many times more there is at `position`."""
    index = jnp.clip(values.argmin(), 1, len(values) - 2)
    before, here, after, middle = *(values[index + k] for k in (-1, 0, 1)), index.astype(values.dtype)
    slope, bend = (after - before) / 2, before + after - 2 * here
    vertex = middle - jnp.clip(slope / jnp.where(bend > 0, bend, 1), -1, 1)
    best = jnp.where(bend > 0, vertex, values.argmin().astype(values.dtype))

    def value(at: Array) -> Array:
        curve = jnp.maximum(here + (at - middle) * (slope + bend / 2 * (at - middle)), values.min() / 2)
        return jnp.where(abs(at - middle) < 1, curve, _at(at, values))

    return best, value(position) / value(best)


def _pace(position: Array) -> Float[Array, ""]:
    return jnp.exp(_at(position, jnp.asarray(np.log(PACES), position.dtype)))


def _position(pace: Array) -> Float[Array, ""]:
    return jnp.interp(-jnp.log(pace), -np.log(PACES, dtype=pace.dtype), jnp.arange(len(PACES), dtype=pace.dtype))
