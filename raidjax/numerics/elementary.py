"""Elementary functions as plain arithmetic.

On a CPU, XLA calls the C library one number at a time for the float64 logarithm, sine and cosine.
These versions vectorise, and are accurate to a few units in the last place.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax


def _horner(x: Array, coefficients: Sequence[float]) -> Array:
    result = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = result * x + coefficient
    return result


def log(x: Array) -> Array:
    """The natural logarithm of positive, finite, normal numbers. It has no derivative."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = 2^exponent * mantissa, with the mantissa between 1/sqrt(2) and sqrt(2).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    twice_atanh = s * _horner(s * s, [2 / (2 * k + 1) for k in range(10)])
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + twice_atanh


def sin_quarter_turns(x: Array) -> Array:
    """sin(πx/2), for x between -1 and 1."""
    terms = 11 if x.dtype == jnp.float64 else 6
    taylor = [(-1) ** k * (math.pi / 2) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(terms)]
    return x * _horner(x * x, taylor)


def lambert_w(z: Array) -> Array:
    """The positive root w of w·exp(w) = z, for positive z. It has no derivative."""
    guess = jnp.where(z < 1e-3, z, log(1 + z))
    w = guess * (1 - log(1 + guess) / (2 + guess))  # Winitzki's approximation, good to 2%
    for _ in range(2):  # Fritsch's iteration is of fourth order
        miss = log(z / w) - w
        q = 2 * (1 + w) * (1 + w + 2 / 3 * miss)
        w = w * (1 + miss * (q - miss) / ((1 + w) * (q - 2 * miss)))
    return w
