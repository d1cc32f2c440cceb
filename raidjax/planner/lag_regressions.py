"""Regressions of the responses on what agents who lag would have felt, for several paces at once.

Agents with a *pace* r go that share of their way to the equilibrium in each round. Their actions then follow what they
have *felt* of the prices and the context, which is a moving average with the weight r. Each price's signal is
regressed on those averages.

What a regression leaves may be noise, or may be smooth, and a smooth remainder must not pass for lag. So each pace is
tried against several *backgrounds*, by first taking from every series what a smoother foretells of it.

Lag also hides that prices are far too large: the equilibrium is then on a bound, but the actions only creep. All that
matters of such a price is its sign, so that is tried in its place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from raidjax.numerics.blocks import definite_inverse, product
from raidjax.problem.price_range import Posted

PACES = np.array([1, 0.75, 0.5, 0.3, 0.17, 0.09, 0.045, 0.02, 0.008, 0.003])

_SMOOTHERS = np.array([(0.01, 0), (0.25, 0), (1, 0), (0.95, 0.25)])
"""The shares of a surprise that go to Holt's level and trend. The first background is nearly white noise."""

_MEMORY = 1000
"""In rounds. Until then, round k counts as k."""
_RIDGE = 1e-3


class Sums(NamedTuple):
    """The running regressions. The series are the terms, the prices, the prices' signs and the signals, in that order.

    The last term is 1 in the first round alone. It takes up the agents' way from wherever they were before.
    """

    felt: Float[Array, "paces series"]
    levels: Float[Array, "backgrounds paces series"]
    trends: Float[Array, "backgrounds paces series"]
    cross: Float[Array, "backgrounds paces terms series"]
    squares: Float[Array, "backgrounds paces 3 prices"]
    products: Float[Array, "backgrounds paces 2 prices"]
    """Of the signals with the prices, and with the signs."""
    samples: Float[Array, ""]
    rounds: Float[Array, ""]
    """Since the first that had any weight."""

    @classmethod
    def none(cls, terms: Float[Array, " terms"], prices: Posted) -> "Sums":
        """Before round 1."""
        grid, count, n = (len(_SMOOTHERS), len(PACES)), len(terms) + 1, len(prices)
        series = (*grid, count + 3 * n)
        shapes = series[1:], series, series, (*grid, count, series[-1]), (*grid, 3, n), (*grid, 2, n), (), ()
        return cls(*(jnp.zeros(shape, prices.dtype) for shape in shapes))

    def after(self, terms: Float[Array, " terms"], posted: Posted, seen: Posted, weight: Array) -> "Sums":
        """With a round counted, in which these signals were `seen`."""
        first, count, dtype = self.samples == 0, len(terms) + 1, seen.dtype
        now = jnp.concatenate([terms, first[None].astype(dtype), posted, jnp.sign(posted), seen])[None]
        averaged = np.arange(now.size) < now.size - len(seen)
        shares = jnp.where(first | ~averaged[None], 1, PACES[:, None].astype(dtype))
        felt = shares * now + (1 - shares) * self.felt

        to_level, to_trend = _SMOOTHERS.T[..., None, None].astype(dtype)
        levels = jnp.where(first, felt[None], self.levels)
        surprises = felt[None] - levels
        # Only a white background leaves a level for the constant term to fit.
        surprises = jnp.where(np.arange(now.size)[None, None] == 0, (to_level < 0.1).astype(dtype), surprises)
        own = surprises[..., count:].reshape(self.squares.shape)

        kept = jnp.minimum(self.rounds / (self.rounds + 1), 1 - 1 / _MEMORY)
        return Sums(
            felt=felt,
            levels=levels + self.trends + to_level * surprises,
            trends=self.trends + to_trend * surprises,
            cross=kept * self.cross + weight * surprises[..., :count, None] * surprises[..., None, :],
            squares=kept * self.squares + weight * own**2,
            products=kept * self.products + weight * own[:, :, :2] * own[:, :, 2:],
            samples=kept * self.samples + weight,
            rounds=jnp.where(first, 1, self.rounds + 1),
        )

    def parts(self, felt: Float[Array, " series"]) -> tuple[Float[Array, " terms"], Posted, Posted, Posted]:
        """The context's terms, the prices and the signals in a row of `felt`, and then the signals' recent mean."""
        count, n = self.cross.shape[2], self.squares.shape[3]
        return felt[: count - 1], felt[count : count + n], felt[-n:], self.levels[1, 0, -n:]

    def fits(self) -> "Fits":
        """The regressions, solved. One in which a price would raise its own signal leaves that price out."""
        count, dtype = self.cross.shape[2], self.cross.dtype
        tiny, rounding = jnp.finfo(dtype).tiny ** 0.25, jnp.finfo(dtype).eps ** 0.6
        gram, moments = jnp.split(jax.lax.collapse(self.cross, 0, 2), [count], 2)
        fitted = product(definite_inverse(gram + _RIDGE * jnp.eye(count, dtype=dtype)[None]), moments)
        fitted, moments = (each.reshape(*self.cross.shape[:3], 3, -1) for each in (fitted, moments))

        # These are of what the terms leave.
        squares = jnp.maximum(self.squares - (fitted * moments).sum(2), rounding * self.squares) + tiny
        effects = jnp.maximum((fitted[:, :, :, :2] * moments[:, :, :, 2:]).sum(2) - self.products, 0)
        prices, signals = squares[:, :, :2], squares[:, :, 2:]
        left = jnp.maximum(signals - effects**2 / prices, rounding * signals)
        slopes = jnp.log(prices) - jnp.log(effects + tiny)
        return Fits(jnp.log(left), jnp.log(signals / left), slopes, jnp.maximum(self.samples - 3, 0))


class Fits(NamedTuple):
    """Each regression's outcome, on the price and on its sign. All but the `freedom` are logarithms."""

    left: Float[Array, "backgrounds paces 2 prices"]
    """The sum of the squared residuals."""
    explained: Float[Array, "backgrounds paces 2 prices"]
    """How many times larger that would be without the price."""
    slopes: Float[Array, "backgrounds paces 2 prices"]
    freedom: Float[Array, ""]

    @property
    def worth(self) -> Float[Array, ""]:
        """The samples of all prices together. What their fits leave is much alike, so n count only as √n."""
        return self.freedom * self.left.shape[-1] ** 0.5

    def deviance(self, logarithms: Float[Array, "... prices"]) -> Float[Array, "..."]:
        """As a χ² for all prices."""
        return self.worth * logarithms.mean(-1)
