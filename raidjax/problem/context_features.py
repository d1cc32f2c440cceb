"""Features of the actions, joined by some of the context."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.numerics.precision import namespace
from raidjax.problem.context import Context
from raidjax.problem.features import Features, Legendre, Monomials


class WithContext(Features):
    """Some `plain` features, and then the powers of each series up to `context_degree`."""

    plain: Features
    context_degree: int = eqx.field(static=True)

    @property
    def _context(self) -> Context:
        assert self.box.context is not None
        return self.box.context

    @property
    def _powers(self) -> dict[str, tuple[int, int]]:
        return self._context.powers(self.context_degree)

    @property
    def count(self) -> int:
        return self.plain.count + len(self._powers)

    def names(self) -> list[str]:
        return [*self.plain.names(), *self._powers]

    def __call__(self, x: Array) -> Array:
        plain = self.plain(x)
        values = jnp.asarray(self._context.values, plain.dtype)
        return jnp.append(plain, jnp.stack([values[k] ** power for k, power in self._powers.values()]))

    def check(self) -> None:
        self.plain.check()

    def about(self, responses: np.ndarray) -> "WithContext":
        return dataclasses.replace(self, plain=self.plain.about(responses))

    @property
    def reported(self) -> "WithContext":
        reported = self.plain.reported
        return self if reported is self.plain else dataclasses.replace(self, plain=reported)

    def to_reported(self, theta: Any) -> Any:
        own, rest = theta[:, : self.plain.count], theta[:, self.plain.count :]
        return namespace(theta).concatenate([self.plain.to_reported(own), rest], 1)

    def from_reported(self, theta: Array) -> Array:
        own, rest = theta[:, : self.plain.count], theta[:, self.plain.count :]
        return jnp.concatenate([self.plain.from_reported(own), rest], 1)

    def regress(self, unit: np.ndarray, values: Array) -> tuple[Array, Array]:
        if isinstance(self.plain, Monomials):  # which are badly conditioned
            return dataclasses.replace(self, plain=Legendre(self.box, self.degree)).regress(unit, values)
        design = self.sampled(jax.vmap(self.box.from_unit, 1)(jnp.asarray(unit, values.dtype)))
        sizes = jnp.linalg.norm(design, axis=0, keepdims=True)  # the series have units of their own
        theta = jnp.linalg.lstsq(design / sizes, values.T)[0].T / sizes
        return self.to_reported(theta), theta @ design.T


def with_context(plain: Features, degree: int) -> Features:
    """Some features that all coordinates share, with a polynomial in each series of their box's context, if any."""
    return plain if plain.box.context is None else WithContext(plain.box, plain.degree, plain, degree)


def in_place_of(features: Features, plain: Features) -> Features:
    """Other features of the actions, with whatever of the context the first ones had."""
    return (
        dataclasses.replace(features, degree=plain.degree, plain=plain) if isinstance(features, WithContext) else plain
    )
