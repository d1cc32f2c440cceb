"""Polynomial feature maps Φ."""

import abc
import functools
import math
import operator
from collections import Counter
from collections.abc import Sequence
from itertools import combinations_with_replacement

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from raidjax.errors import InputError
from raidjax.numerics.box import Box
from raidjax.numerics.loops import batchable

MAX_DEGREE, MAX_FEATURES = 30, 2000

_UNROLLED_FEATURES = 36


@functools.cache
def exponents(n: int, degree: int) -> np.ndarray:
    """The exponents of the D monomials, a row each, in the paper's order: 1, x1, x2, x1², x1·x2, …"""
    terms = (term for k in range(degree + 1) for term in combinations_with_replacement(range(n), k))
    return np.array([[counts[i] for i in range(n)] for counts in map(Counter, terms)])


def differentiate(coefficients: Float[Array, " D"], n: int, degree: int) -> Float[Array, "n fewer"]:
    """A polynomial's derivative in each coordinate, over the monomials of one degree less."""
    place, lower = {row.tobytes(): k for k, row in enumerate(exponents(n, degree))}, exponents(n, degree - 1)
    raised = np.array([[place[row.tobytes()] for row in lower + unit] for unit in np.eye(n, dtype=lower.dtype)])
    return coefficients[raised] * (lower.T + 1).astype(coefficients.dtype)


def monomial_names(n: int, degree: int, actions: Sequence[str] = ()) -> list[str]:
    """Names such as `1`, `x1` and `x1^2*x3`, in the paper's order. The `actions` may have names of their own."""
    actions = actions or [f"x{i + 1}" for i in range(n)]
    return [
        "*".join(name + (f"^{k}" if k > 1 else "") for name, k in zip(actions, row, strict=True) if k) or "1"
        for row in exponents(n, degree)
    ]


def count_features(n: int, degree: int, name: str) -> int:
    """D, unless it is beyond the limit. `name` is that of the degree's setting."""
    if (count := math.comb(n + degree, n)) > MAX_FEATURES:
        raise InputError(
            f"{name} = {degree} gives {count:,} features for {n} coordinates; the most is {MAX_FEATURES:,}"
        )
    return count


def degree_of(n: int, count: int) -> int | None:
    """The degree at which n coordinates have `count` monomials, if there is one."""
    degree = 0
    while math.comb(n + degree, n) < count:
        degree += 1
    return degree if math.comb(n + degree, n) == count else None


class Features(eqx.Module):
    """Products of one polynomial in each coordinate, up to a total degree."""

    box: Box
    degree: int = eqx.field(static=True)

    @property
    def count(self) -> int:
        """The number of features, D."""
        return math.comb(self.box.n + self.degree, self.degree)

    @abc.abstractmethod
    def _polynomials(self, x: Array) -> list[Array]:
        """The polynomials of degree 1 to `degree`, in each coordinate."""

    @abc.abstractmethod
    def to_monomials(self, theta: Float[Array, "n D"]) -> Float[Array, "n D"]:
        """Rewrite coefficients of these features as coefficients of the monomials."""

    @abc.abstractmethod
    def from_monomials(self, theta: Float[Array, "n D"]) -> Float[Array, "n D"]:
        """The inverse of `to_monomials`."""

    @batchable(1)
    def __call__(self, x: Float[Array, " n"]) -> Float[Array, " D"]:
        """Evaluate Φ(x)."""
        n, one = self.box.n, jnp.ones_like(x[0])
        polynomials = self._polynomials(x)
        factors = [[(k - 1, i) for i, k in enumerate(row) if k] for row in exponents(n, self.degree)]
        if self.count <= _UNROLLED_FEATURES:
            terms = [[polynomials[k][i] for k, i in row] or [one] for row in factors]
            return jnp.stack([functools.reduce(operator.mul, term) for term in terms])
        table = jnp.concatenate([one[None], *polynomials])
        width = min(n, self.degree)
        rows = np.array([[1 + k * n + i for k, i in row] + [0] * (width - len(row)) for row in factors])
        return functools.reduce(operator.mul, (table[column] for column in rows.T))


class Monomials(Features):
    """The paper's features."""

    def _polynomials(self, x: Array) -> list[Array]:
        return [x**k for k in range(1, self.degree + 1)]

    def to_monomials(self, theta: Array) -> Array:
        return theta

    def from_monomials(self, theta: Array) -> Array:
        return theta


class Legendre(Features):
    """Legendre polynomials, orthonormal under the uniform distribution on the box.

    They span the same functions as the monomials, but do not depend on the units of the actions.
    """

    def _polynomials(self, x: Array) -> list[Array]:
        lower, upper = self.box.lower, self.box.upper
        z = (x - (lower + upper) / 2) * (2 / (upper - lower))
        values = [jnp.ones_like(z), z]
        for k in range(1, self.degree):
            values.append((2 * k + 1) / (k + 1) * z * values[k] - k / (k + 1) * values[k - 1])
        return [math.sqrt(2 * k + 1) * values[k] for k in range(1, self.degree + 1)]

    def _expansion(self) -> Float[Array, "D D"]:
        """The lower triangular matrix whose rows are the features' coefficients in monomials."""
        lower, upper, orders = self.box.lower, self.box.upper, range(self.degree + 1)
        slope, shift = 2 / (upper - lower), (lower + upper) / (lower - upper)
        in_z = np.zeros((len(orders), len(orders)))
        for k in orders:
            in_z[k, : k + 1] = math.sqrt(2 * k + 1) * np.polynomial.legendre.leg2poly([0] * k + [1])
        # z^k = (slope·x + shift)^k, by the binomial theorem.
        binomials = jnp.array([[math.comb(k, j) * slope**j * shift ** max(k - j, 0) for j in orders] for k in orders])
        in_x = jnp.tensordot(in_z.astype(binomials.dtype), binomials, 1)
        powers = exponents(self.box.n, self.degree)
        return in_x[powers[:, None], powers[None, :], np.arange(self.box.n)[None, None]].prod(-1)

    def to_monomials(self, theta: Array) -> Array:
        return jnp.einsum("ia...,ab->ib...", theta, self._expansion().astype(theta.dtype))

    def from_monomials(self, theta: Array) -> Array:
        return solve_triangular(self._expansion(), theta.T, trans="T", lower=True).T


FEATURES: dict[str, type[Features]] = {"monomial": Monomials, "legendre": Legendre}
