"""The noise on incentives and readings. Every kind is zero-mean, and independent across coordinates and trials."""

import abc
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, gammainc
from jax.typing import DTypeLike
from jaxtyping import Float, Key

from raidjax.config.checks import reals, refuse, truth
from raidjax.config.functions import Function
from raidjax.config.settings import Settings, Variant, setting
from raidjax.errors import InputError
from raidjax.numerics import random
from raidjax.numerics.elementary import erfinv
from raidjax.problem.feasible import Box

_LARGEST_SHARE = 0.02
"""Of the sum of squares in a large sample, that one draw may have."""


class Distribution(Variant):
    """A distribution of noise. Its settings are numbers, or lists with one for each coordinate.

    Attributes:
        relative: Whether a draw is a share of the reading that it is added to.
    """

    table = "noise.distribution"
    default_kind = "normal"
    places = ("noise.measurement", "noise.endogenous", "noise.response")

    relative: bool | None = setting(lambda given, name: truth(given, name) or None, None, static=True)

    @abc.abstractmethod
    def sample(self, key: Key[Array, ""], n: int, dtype: DTypeLike) -> Float[Array, " n"]:
        """Draw a vector."""

    def covariance(self, n: int) -> Float[Array, "n n"]:
        """The covariance of a draw: from a large sample, unless the kind knows better."""
        draws = self._many(n)
        return draws.T @ draws / len(draws)

    def variances(self, n: int) -> Float[Array, " n"]:
        """Its diagonal."""
        return (self._many(n) ** 2).mean(0)

    def has_variance(self, n: int) -> bool:
        """Whether its variance can be relied on. It can't if single draws sway it, as under Cauchy's law."""
        return True

    def _many(self, n: int) -> Float[Array, "draws n"]:
        keys = random.run_keys(0, jnp.arange(2**24 // (n + 64)))
        return jax.vmap(lambda key: self.sample(key, n, jnp.result_type(float)))(keys)

    @property
    def reach(self) -> float:
        """The largest size of an entry: the paper's v̄. NaN if it is not known."""
        return float(np.max(getattr(self, "bound", np.inf)))


class Independent(Distribution):
    """Noise whose entries are independent."""

    def covariance(self, n: int) -> Array:
        return jnp.diag(self.variances(n))


class Normal(Independent):
    """Gaussian noise."""

    kind = "normal"

    variance: Array = setting(reals(0, 1, ge=0))

    def sample(self, key: Array, n: int, dtype: DTypeLike) -> Array:
        return jnp.sqrt(self.variance).astype(dtype) * random.normal(key, n, dtype)

    def variances(self, n: int) -> Array:
        return jnp.broadcast_to(self.variance, n)


class Uniform(Independent):
    """Uniform noise from -`bound` to `bound`."""

    kind = "uniform"

    bound: Array = setting(reals(0, 1, ge=0))

    def sample(self, key: Array, n: int, dtype: DTypeLike) -> Array:
        return jnp.asarray(self.bound, dtype) * random.uniform(key, n, dtype)

    def variances(self, n: int) -> Array:
        return jnp.broadcast_to(self.bound**2 / 3, n)


class Rademacher(Independent):
    """Noise that is -`bound` or `bound`, with equal chance."""

    kind = "rademacher"

    bound: Array = setting(reals(0, 1, ge=0))

    def sample(self, key: Array, n: int, dtype: DTypeLike) -> Array:
        return jnp.asarray(self.bound, dtype) * jnp.sign(random.uniform(key, n, dtype))

    def variances(self, n: int) -> Array:
        return jnp.broadcast_to(self.bound**2, n)


class TruncatedNormal(Independent):
    """Gaussian noise, given that it is within `bound`. `variance` is that before truncation."""

    kind = "truncated-normal"

    variance: Array = setting(reals(0, 1, gt=0))
    bound: Array = setting(reals(0, 1, gt=0))

    def sample(self, key: Array, n: int, dtype: DTypeLike) -> Array:
        width = jnp.sqrt(2 * jnp.asarray(self.variance))
        return width.astype(dtype) * erfinv(erf(self.bound / width).astype(dtype) * random.uniform(key, n, dtype))

    def variances(self, n: int) -> Array:
        # This ratio is 1 - 2aφ(a)/(2Φ(a) - 1), for a bound of a deviations, without its cancellation.
        half_square = self.bound**2 / (2 * self.variance)
        return jnp.broadcast_to(self.variance * gammainc(1.5, half_square) / gammainc(0.5, half_square), n)


def _function(value: Any, name: str) -> Any:
    if not callable(value):
        raise refuse(name, "a Python function of a key and a shape", value)
    return Function.of(value)


class Custom(Distribution):
    """Noise from your own `sampler(key, shape)`, which must be traceable by JAX."""

    kind = "custom"

    sampler: Callable[..., Any] = setting(_function)

    def sample(self, key: Array, n: int, dtype: DTypeLike) -> Array:
        if (value := jnp.asarray(self.sampler(key, (n,)), dtype)).shape != (n,):
            raise InputError(f"a noise sampler was asked for shape {(n,)}, and returned shape {value.shape}")
        return value

    @property
    def reach(self) -> float:
        return math.nan

    def has_variance(self, n: int) -> bool:
        squares = np.asarray(self._many(n)) ** 2
        return bool((squares.max(0) <= _LARGEST_SHARE * squares.sum(0)).all())


def _distribution(value: Any, name: str) -> Distribution:
    return Custom(sampler=value) if callable(value) else Distribution.choose(value, name)


class Noise(Settings):
    """Each entry is a `Distribution`, its table, a function `sampler(key, shape)`, or left out.

    Attributes:
        measurement: e. The estimator sees p + e.
        endogenous: v. The agents respond to p + v.
        response: w. The planner reads x + w, or Mx + w through meters. That may lie outside the box.
    """

    table = "noise"

    measurement: Distribution | None = setting(_distribution, None)
    endogenous: Distribution | None = setting(_distribution, None)
    response: Distribution | None = setting(_distribution, None)

    @property
    def scatters(self) -> bool:
        """Whether the responses that are seen to one price differ at random, which biases least squares."""
        return self.endogenous is not None or self.response is not None

    def sizes(self, prices: int, readings: int) -> dict[str, int]:
        """The entries in a draw from each source that there is."""
        sizes = {"measurement": prices, "endogenous": prices, "response": readings}
        return {source: size for source, size in sizes.items() if getattr(self, source) is not None}

    def check(self, box: Box) -> None:
        """Raise `InputError` if a setting does not fit the prices or the readings."""
        for source, size in self.sizes(box.price_count, box.reading_count).items():
            what = "prices" if source != "response" else "actions" if box.meters is None else "readings"
            if getattr(self, source).relative and source != "response":
                raise InputError(f"noise.{source} can't be relative; only noise.response can")
            for key, value in getattr(self, source).to_table().items():
                if np.shape(value) not in ((), (size,)):
                    raise InputError(f"noise.{source}.{key} has {len(value)} entries, but there are {size} {what}")
