"""A model that the user writes: the terms of which each marginal cost is a weighted sum."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from raidjax.config.checks import traced
from raidjax.config.expressions import Expression, parse
from raidjax.errors import InputError
from raidjax.numerics import random
from raidjax.numerics.blocks import Jacobian, apply, orthonormalise
from raidjax.numerics.compilation import computed
from raidjax.problem.context_features import with_context
from raidjax.problem.feasible import Box
from raidjax.problem.features import MAX_FEATURES, Features, Legendre
from raidjax.problem.scope import Values

_QUADRATIC_UP_TO = 10

CONTEXT_DEGREE = 3
"""Enough to follow a demand that rises in the cold and in the heat."""


def samples(box: Box, count: int) -> Float[Array, "count n"]:
    """Fixed points that are spread over a box. They are drawn where they are used, since there may be very many."""
    unit = random.uniform(random.run_keys(0, 0), count * box.n, jnp.result_type(box.lower)).reshape(count, box.n)
    return jax.vmap(box.from_unit)((1 + 0.999 * unit) / 2)


def dependence_tolerance(like: Array) -> float:
    """The share of a feature below which what the others leave of it is taken for rounding."""
    return float(jnp.finfo(like.dtype).eps) ** 0.75


class Terms(Features):
    """Formulas. In a population each coordinate has its own values of them, so Φ(x) has a row for each.

    Attributes:
        formulas: Those of `policy.terms`, and then those of `policy.agent_terms`.
        pooled: How many of the last are `agent_terms`, with one unknown for all of an agent's coordinates.
    """

    formulas: tuple[Expression, ...] = ()
    pooled: int = eqx.field(default=0, static=True)

    @classmethod
    def of(cls, box: Box, terms: Sequence[str], agent_terms: Sequence[str] = ()) -> "Terms":
        """Parse them."""
        if agent_terms and not box.scope.population:
            raise InputError("policy.agent_terms is for populations; in other games use policy.terms alone")
        if not 0 < len(terms) + len(agent_terms) <= MAX_FEATURES:
            raise InputError(f"policy.terms must have from 1 to {MAX_FEATURES:,} entries; it has {len(terms):,}")
        names, sums = box.scope.names(box.n), box.scope.population is not None
        formulas = tuple(
            parse(text, names, f"policy.{key}, entry {index}", sums)
            for key, texts in (("terms", terms), ("agent_terms", agent_terms))
            for index, text in enumerate(texts, 1)
        )
        return cls(box, 0, formulas, len(agent_terms))

    @property
    def per_coordinate(self) -> bool:  # type: ignore[override]
        return self.box.scope.population is not None

    @property
    def count(self) -> int:
        return len(self.formulas)

    def names(self) -> list[str]:
        return [formula.text for formula in self.formulas]

    def __call__(self, x: Array) -> Array:
        x, scope = jnp.asarray(x), self.box.scope
        if scope.population:
            return scope.population.each(self._of_agent, x).reshape(len(x), -1)
        values = scope.values(x)
        return jnp.stack([formula(values).astype(x.dtype) for formula in self.formulas])

    def _of_agent(self, values: Values) -> Float[Array, "m D"]:
        own = values["x"]
        return jnp.stack([jnp.broadcast_to(each(values).astype(own.dtype), own.shape) for each in self.formulas], 1)

    def jacobian(self, theta: Float[Array, "n D"], x: Float[Array, " n"]) -> Jacobian:
        if (population := self.box.scope.population) is None:
            return super().jacobian(theta, x)
        reads = {name for each in self.formulas for name in each.names}
        separable = not any(each.dependence(population.variables()).nesting for each in self.formulas)
        weights = theta.reshape(*population.shape, -1)
        return population.jacobian(
            lambda values, own: (self._of_agent(values) * own).sum(1), x, reads, separable, weights
        )

    def nodes(self) -> np.ndarray | Array:
        if self.box.scope.population is None:
            return super().nodes()
        return samples(Box.of(jnp.zeros_like(self.box.lower), 1.0, self.box.sizes), 2 * self.count + 8).T

    def regress(self, unit: np.ndarray, values: Array) -> tuple[Array, Array]:
        if (population := self.box.scope.population) is None:
            return super().regress(unit, values)
        design, own = (
            self.sampled(jax.vmap(self.box.from_unit, 1)(jnp.asarray(unit, values.dtype))).swapaxes(0, 1),
            self.count - self.pooled,
        )
        basis, triangle = jax.vmap(lambda columns: orthonormalise(columns, dependence_tolerance(values)))(design)
        theta = apply(triangle, apply(basis.mT, values)).reshape(*population.shape, -1)
        theta = theta.at[..., own:].set(theta[..., own:].mean(1, keepdims=True)).reshape(len(values), -1)
        return theta, apply(design, theta)

    def check(self) -> None:
        """A term must be finite on the box, and some data must be able to tell it from the others."""
        if traced(self):
            return
        finite, new, shares = computed(_examine, self)
        names = np.array(self.names())
        for name in names[~finite]:
            raise InputError(f"the term {name} is not a finite number everywhere between game.lower and game.upper")
        for k in np.flatnonzero(~new):
            if not (others := names[:k][shares[:k, k] > 1e-6]).size:
                raise InputError(f"the term {names[k]} is always zero; leave it out")
            raise InputError(f"the term {names[k]} can't be told apart from {' and '.join(others)}; leave one out")


def _examine(terms: Terms) -> tuple[Array, Array, Array]:
    """Which terms are finite, which add something for some coordinate, and how much of each the earlier ones make."""
    design = jnp.moveaxis(terms.sampled(samples(terms.box, 2 * terms.count + 8)), 0, -2)
    design = design.reshape(-1, *design.shape[-2:])
    basis, triangle = jax.vmap(lambda columns: orthonormalise(columns, dependence_tolerance(design)))(design)
    sizes = jnp.linalg.norm(design, axis=1)
    shares = abs(triangle @ (basis.mT @ design)) * sizes[..., None] / (sizes[:, None] + 1e-300)
    return jnp.isfinite(design).all((0, 1)), basis.any((0, 1)), shares.max(0)


def cost_features(
    box: Box,
    degree: int | None = None,
    terms: Sequence[str] | None = None,
    agent_terms: Sequence[str] | None = None,
    context_degree: int = CONTEXT_DEGREE,
) -> Features:
    """A model of the marginal costs that suits any problem. The arguments are the settings of `RaidAuto`.

    It is the game's own, if the form of its costs is known; or the given terms; or in a population a few terms for each
    agent; or else a polynomial in all actions. The last two have a polynomial in each series of any context too.
    """
    given = {"terms": terms, "agent_terms": agent_terms, "degree": degree}
    if (known := box.domain.features(box)) is not None:
        for key in (key for key, value in given.items() if value is not None):
            raise InputError(f"in this game the terms are {' and '.join(known.names())}, so there is no policy.{key}")
        return known
    if terms is not None or agent_terms is not None:
        return Terms.of(box, ("1",) if terms is None else terms, agent_terms or ())
    # Few prices move the responses in few directions, and curvature across those could never be learned.
    usual = 1 if box.shared_prices or box.obscured else 2
    if (population := box.scope.population) is None:
        return with_context(Legendre(box, degree or (usual if box.n <= _QUADRATIC_UP_TO else 1)), context_degree)
    moving = ["x", *(f"x^{k}" for k in range(2, (degree or usual) + 1))]
    moving += ["total"] * (population.shape[0] > 1) + ["neighbours"] * (population.network is not None)
    level = ["1", *(box.context.powers(context_degree) if box.context else ())]
    return Terms.of(box, level, moving) if population.shape[1] > 1 else Terms.of(box, [*level, *moving])
