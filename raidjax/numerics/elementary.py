"""Elementary functions as plain arithmetic.

On a CPU, XLA calls the C library one number at a time for the float64 logarithm, sine and cosine.
These versions vectorise, and are accurate to a few units in the last place unless they say otherwise.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from raidjax.numerics.loops import fusing, when


def _polynomial(x: Array, coefficients: Sequence[Any]) -> Array:
    """Horner's scheme in x², on the even and the odd terms, so that one can work while the other waits."""
    square = x * x
    even, odd = (functools.reduce(lambda total, c: total * square + c, coefficients[i::2][::-1]) for i in (0, 1))
    return even + odd * x


def _economised(taylor: Sequence[float], top: float, terms: int) -> list[float]:
    """A series cut down to so many terms, by subtracting the Chebyshev polynomials on [0, top] that cancel the rest."""
    series = np.array(taylor)
    while len(series) > terms:
        chebyshev = np.polynomial.Chebyshev.basis(len(series) - 1, [0, top]).convert(kind=np.polynomial.Polynomial).coef
        series = (series - series[-1] / chebyshev[-1] * chebyshev)[:-1]
    return series.tolist()


_TWICE_ATANH = _economised([2 / (2 * k + 1) for k in range(11)], 0.0295, 7)
_SINE = [(-1) ** k * (math.pi / 2) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]
_SHORT_SINE = _economised(_SINE, 1, 8)


def log(x: Array) -> Array:
    """The natural logarithm of positive, finite, normal numbers. It has no derivative."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = 2^exponent * mantissa, with the mantissa between 1/sqrt(2) and sqrt(2).
    bits = lax.bitcast_convert_type(x, jnp.uint64)
    biased = (bits + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (biased << 52) + (1023 << 52), jnp.float64)
    # The last bits of 2^52 count in ones. Many processors have no quicker way from 64-bit integers to floats.
    exponent = lax.bitcast_convert_type(biased | (1075 << 52), jnp.float64) - (2.0**52 + 1023)
    s = (mantissa - 1) / (mantissa + 1)
    return exponent * math.log(2) + s * _polynomial(s * s, _TWICE_ATANH)


def exp(x: Array) -> Array:
    """The exponential of any float64, for a fused kernel. It has no derivative."""
    # x = k·log 2 + r. The logarithm comes in two parts, so that the product with the first is exact.
    x = jnp.clip(x, -760, 760)
    k = jnp.rint(x * (1 / math.log(2)))
    r = x - k * 0.6931471803691238 - k * 1.9082149292705877e-10
    series = 1 + (r + r * r * _polynomial(r, [1 / math.factorial(j) for j in range(2, 14)]))

    def power_of_two(whole: Array) -> Array:
        return lax.bitcast_convert_type(lax.bitcast_convert_type(whole + (2.0**52 + 1023), jnp.uint64) << 52, x.dtype)

    half = jnp.floor(k / 2)  # 2^k itself may overflow where the result does not
    return series * power_of_two(half) * power_of_two(k - half)


def sin_quarter_turns(x: Array) -> Array:
    """sin(πx/2), for x between -1 and 1."""
    return x * _polynomial(x * x, _SHORT_SINE if x.dtype == jnp.float64 else _SINE[:6])


def _sin_beyond(x: Array, half_turns: Array) -> Array:
    """sin(x - π·half_turns). π comes in three parts, so that the products with the first two are exact."""
    for part in (3.1415926534682512, 1.2154201012607932e-10, 4.044532497591901e-21):
        x = x - half_turns * part
    return sin_quarter_turns(jnp.clip(x * (2 / math.pi), -1, 1))


def _sign(whole: Array) -> Array:
    """(-1) to a whole power."""
    return 1 - 2 * whole + 4 * jnp.floor(whole / 2)


@jax.custom_jvp
def sin(x: Array) -> Array:
    """The sine. Beyond a million, its error is that of rounding x."""
    k = jnp.floor(x * (1 / math.pi) + 0.5)
    return _sign(k) * _sin_beyond(x, k) if k.dtype == jnp.float64 else jnp.sin(x)


@jax.custom_jvp
def cos(x: Array) -> Array:
    """The cosine, likewise."""
    k = jnp.floor(x * (1 / math.pi))
    return -_sign(k) * _sin_beyond(x, k + 0.5) if k.dtype == jnp.float64 else jnp.cos(x)


sin.defjvps(lambda tangent, _, x: tangent * cos(x))
cos.defjvps(lambda tangent, _, x: -tangent * sin(x))


@functools.cache
def _erfinv_series() -> tuple[list[float], list[float]]:
    """erfinv(x)/x as two polynomials in s, which runs from -1 to 1.

    In the first, x² meanwhile runs from 0 to 1/4. In the second, 1/(12 - log(1 - x²)) runs from 1/49 to 1/12.
    """
    from scipy import special

    def central(s: Any) -> Any:
        x = np.sqrt((s + 1) / 8)
        return special.erfinv(x) / x

    def anywhere(s: Any) -> Any:
        w = 1176 / (37 * s + 61) - 12
        x = np.sqrt(-np.expm1(-w))
        return special.erfcinv(np.exp(-w) / (1 + x)) / x

    def series(ratio: Any, degree: int) -> list[float]:
        return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(ratio, degree)).tolist()

    return series(central, 11), series(anywhere, 32)


@jax.custom_jvp
def erfinv(x: Array) -> Array:
    """The inverse error function strictly between -1 and 1, to 13 digits."""
    if x.dtype != jnp.float64:
        return lax.erf_inv(x)
    central, anywhere = _erfinv_series()
    near, far = _polynomial(8 * x * x - 1, central), abs(x) > 0.5

    def with_tails() -> Array:
        return jnp.where(far, _polynomial(1176 / 37 / (12 - log((1 - x) * (1 + x))) - 61 / 37, anywhere), near)

    return x * (when(far.any(), with_tails, near) if fusing.value else with_tails())


erfinv.defjvps(lambda tangent, value, _: tangent * (math.sqrt(math.pi) / 2) * jnp.exp(value**2))


_LAMBERT_GUESS = [1, 1.126055, 0.2480345, 0.06137016, 0.001679255], [1, 1.6244, 0.4110866, 0.07011348, 0.001685541]
"""The numerator and denominator of a minimax fit of W(z)/u, where u = log(1 + z)."""


@jax.custom_jvp
def lambert_w(z: Array) -> Array:
    """The positive root w of w·exp(w) = z, for positive z up to 1e30."""
    # The guess is right to four digits, so one step is enough.
    u = jnp.where(z < 1e-5, z, log(1 + z))
    w = u * _polynomial(u, _LAMBERT_GUESS[0]) / _polynomial(u, _LAMBERT_GUESS[1])
    miss = log(z / w) - w  # Fritsch's iteration, which is of fourth order
    q = 2 * (1 + w) * (1 + w + 2 / 3 * miss)
    return w * (1 + miss * (q - miss) / ((1 + w) * (q - 2 * miss)))


lambert_w.defjvps(lambda tangent, w, z: tangent * w / (z * (1 + w)))
