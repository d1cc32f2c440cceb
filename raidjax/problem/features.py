"""Feature maps Φ: the functions in which a planner writes its model of the game, G₀(x) ≈ ΘΦ(x)."""

import abc
import dataclasses
import functools
import math
import operator
from collections import Counter
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from raidjax.errors import InputError
from raidjax.numerics.blocks import Jacobian
from raidjax.numerics.precision import float64, namespace
from raidjax.numerics.sampling import cube_points
from raidjax.problem.context import over_samples
from raidjax.problem.feasible import Box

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


def check_count(count: int, n: int, degree: int, name: str) -> int:
    """A number of features, unless it is beyond the limit. `name` is that of the degree's setting."""
    if count > MAX_FEATURES:
        raise InputError(
            f"{name} = {degree} gives {count:,} features for {n} coordinates; the most is {MAX_FEATURES:,}. In a "
            'population, policy.kind = "raid-auto" needs only a few for each agent'
        )
    return count


def degree_of(n: int, count: int) -> int | None:
    """The degree at which n coordinates have `count` monomials, if there is one."""
    degree = 0
    while math.comb(n + degree, n) < count:
        degree += 1
    return degree if math.comb(n + degree, n) == count else None


FEATURES: dict[str, type["Features"]] = {}
"""The kinds that `policy.features` can name."""


class Features(eqx.Module):
    """A basis. A subclass gives `__call__`, and sets `kind` if `policy.features` is to name it.

    Attributes:
        box: The actions.
        degree: The policy's `degree`, which a basis may take for its size.

    Examples:
        >>> class Cosines(Features):
        ...     def __call__(self, x):
        ...         angles = jnp.pi * (x - self.box.lower) / (self.box.upper - self.box.lower)
        ...         return jnp.concatenate([jnp.ones(1), *(jnp.cos(k * angles) for k in range(1, self.degree + 1))])
        >>> Cosines(Box.of(0.0, 1.0, (1, 1)), degree=3).count
        7
    """

    box: Box
    degree: int = eqx.field(static=True)

    kind: ClassVar[str] = ""
    per_coordinate: ClassVar[bool] = False
    """Whether each coordinate has its own values of them, so that Φ(x) has a row for each."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if vars(cls).get("kind"):
            FEATURES[cls.kind] = cls

    @abc.abstractmethod
    def __call__(self, x: Float[Array, " n"]) -> Float[Array, " D"]:
        """Φ(x)."""

    @property
    def count(self) -> int:
        """The number of features, D."""
        return int(jax.eval_shape(type(self).__call__, self, self.box.lower).size)

    def names(self) -> list[str]:
        """What a result calls each feature."""
        return [f"φ{k + 1}" for k in range(self.count)]

    def check(self) -> None:
        """Raise `InputError` if they can't serve as a model."""

    def usual_sizes(self) -> Float[Array, "n D"] | None:
        """Those of the features at the responses, if the box is no guide to them."""
        return None

    def about(self, responses: Float[np.ndarray, "rows n"]) -> "Features":
        """Features with the same span and the same `reported` ones, that are well conditioned at some responses."""
        return self

    def sampled(self, points: Float[Array, "count n"]) -> Array:
        """Φ at some points, which are spread over any context too."""
        return over_samples(type(self).__call__, self, self.box.context, points)

    def at_rows(self, x: np.ndarray) -> np.ndarray:
        """Φ at each row of x, on the host."""
        with float64():
            return np.asarray(jax.vmap(self)(jnp.asarray(x)))

    @property
    def reported(self) -> "Features":
        """The features in which results and `initial_estimate` give Θ."""
        return self

    def to_reported(self, theta: Float[Array, "n D"]) -> Float[Array, "n D"]:
        """Coefficients of these features, as coefficients of the `reported` ones."""
        return theta

    def from_reported(self, theta: Float[Array, "n D"]) -> Float[Array, "n D"]:
        """The inverse of `to_reported`."""
        return theta

    def jacobian(self, theta: Float[Array, "n D"], x: Float[Array, " n"]) -> Jacobian:
        """That of ΘΦ(x)."""
        return Jacobian((theta @ jax.jacfwd(self)(x))[None])

    def nodes(self) -> Any:
        """Points of the unit cube, as columns, at which to see whether the features can represent a game."""
        # Chebyshev spacing keeps the fit well conditioned. Half a step inwards avoids singular faces.
        return (1 - 0.999 * np.cos(np.pi * cube_points(self.box.n, 4 * self.count + 256))) / 2

    def regress(self, unit: np.ndarray, values: Float[Array, "n points"]) -> tuple[Array, Array]:
        """The least-squares fit of values at some points of the unit cube, as reported, and its values there."""
        design = self.sampled(jax.vmap(self.box.from_unit, 1)(jnp.asarray(unit, values.dtype)))
        theta = jnp.linalg.lstsq(design, values.T)[0].T
        return self.to_reported(theta), theta @ design.T


class Polynomials(Features):
    """Products of one polynomial in each coordinate, up to a total degree. They are reported as monomials."""

    @abc.abstractmethod
    def polynomials(self, x: Any) -> list[Any]:
        """The polynomials of degree 1 to `degree`, in each coordinate."""

    @property
    def count(self) -> int:
        return math.comb(self.box.n + self.degree, self.degree)

    def __call__(self, x: Float[Array, " n"]) -> Float[Array, " D"]:
        return self._products(jnp.asarray(x))

    def at_rows(self, x: np.ndarray) -> np.ndarray:
        return self._products(np.asarray(x))

    def about(self, responses: np.ndarray) -> "Legendre":
        lower, upper = responses.min(0), responses.max(0)
        room = np.where(lower < upper, 0, 1 + abs(lower))
        return Legendre(dataclasses.replace(self.box, lower=lower - room, upper=upper + room), self.degree)

    def _products(self, x: Any) -> Any:
        xp, n, polynomials = namespace(x), self.box.n, self.polynomials(x)
        one = xp.ones_like(x[..., 0])
        factors = [[(k - 1, i) for i, k in enumerate(row) if k] for row in exponents(n, self.degree).tolist()]
        if self.count <= _UNROLLED_FEATURES:
            terms = [[polynomials[k][..., i] for k, i in row] or [one] for row in factors]
            return xp.stack([functools.reduce(operator.mul, term) for term in terms], -1)
        table = xp.concatenate([one[..., None], *polynomials], -1)
        width = min(n, self.degree)
        rows = np.array([[1 + k * n + i for k, i in row] + [0] * (width - len(row)) for row in factors])
        return functools.reduce(operator.mul, (table[..., column] for column in rows.T))

    @property
    def reported(self) -> "Monomials":
        return Monomials(self.box, self.degree)

    def regress(self, unit: np.ndarray, values: Array) -> tuple[Array, Array]:
        # Legendre's polynomials are well conditioned, and at such points they are the same for every box.
        design = Legendre(Box.of(0.0, 1.0, self.box.sizes), self.degree).at_rows(unit.T).T
        theta = values @ jnp.asarray(np.linalg.pinv(design), values.dtype)
        return Legendre(self.box, self.degree).to_reported(theta), theta @ jnp.asarray(design, values.dtype)


class Monomials(Polynomials):
    """The paper's features."""

    kind = "monomial"

    def names(self) -> list[str]:
        return monomial_names(self.box.n, self.degree)

    def polynomials(self, x: Any) -> list[Any]:
        return [x**k for k in range(1, self.degree + 1)]


class Legendre(Polynomials):
    """Legendre polynomials, orthonormal under the uniform distribution on the box.

    They span the same functions as the monomials, but do not depend on the units of the actions.
    """

    kind = "legendre"

    def polynomials(self, x: Any) -> list[Any]:
        lower, upper = self.box.lower, self.box.upper
        z = (x - (lower + upper) / 2) * (2 / self.box.side)
        values = [namespace(z).ones_like(z), z]
        for k in range(1, self.degree):
            values.append((2 * k + 1) / (k + 1) * z * values[k] - k / (k + 1) * values[k - 1])
        return [math.sqrt(2 * k + 1) * values[k] for k in range(1, self.degree + 1)]

    def _expansion(self) -> Float[Array, "D D"]:
        """The lower triangular matrix whose rows are the features' coefficients in monomials."""
        lower, upper, orders, xp = self.box.lower, self.box.upper, range(self.degree + 1), namespace(self.box)
        slope, shift = 2 / self.box.side, -(lower + upper) / self.box.side
        in_z = np.zeros((len(orders), len(orders)))
        for k in orders:
            in_z[k, : k + 1] = math.sqrt(2 * k + 1) * np.polynomial.legendre.leg2poly([0] * k + [1])
        # z^k = (slope·x + shift)^k, by the binomial theorem.
        binomials = xp.array([[math.comb(k, j) * slope**j * shift ** max(k - j, 0) for j in orders] for k in orders])
        in_x = xp.tensordot(in_z.astype(binomials.dtype), binomials, 1)
        powers = exponents(self.box.n, self.degree).T
        return functools.reduce(operator.mul, (in_x[..., i][own][:, own] for i, own in enumerate(powers)))

    def to_reported(self, theta: Any) -> Any:
        return theta @ self._expansion().astype(theta.dtype)

    def from_reported(self, theta: Array) -> Array:
        return solve_triangular(self._expansion(), theta.T, trans="T", lower=True).T
