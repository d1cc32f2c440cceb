"""From the prices that a planner posts to the force that they put on each coordinate."""

import abc
from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from raidjax.config.checks import one_of, reals, refuse, texts, traced
from raidjax.config.expressions import words
from raidjax.config.settings import Settings, setting
from raidjax.errors import InputError
from raidjax.numerics.blocks import apply, orthonormalise
from raidjax.numerics.compilation import computed
from raidjax.problem.constraints import Constraints
from raidjax.problem.feasibility import check_feasible
from raidjax.problem.feasible import Box
from raidjax.problem.labels import check_labels
from raidjax.problem.price_range import Posted, PriceRange, price_constraints
from raidjax.tabular.labels import Label, to_label

MAX_PRICES = 200
"""The most that are searched for. A step of that search costs their number times a solve."""


class Prices(eqx.Module):
    """A linear map B, under which the agents play the game whose pseudo-gradient is G₀(x) + Bp."""

    @property
    def personal(self) -> bool:
        """Whether B is the identity, so that any feasible actions can be brought about."""
        return False

    @abc.abstractmethod
    def count(self, n: int) -> int:
        """How many prices there are for so many coordinates."""

    @abc.abstractmethod
    def force(self, posted: Posted) -> Float[Array, " n"]:
        """Bp."""

    @abc.abstractmethod
    def gather(self, values: Float[Array, " n"]) -> Posted:
        """Bᵀv."""

    @abc.abstractmethod
    def posting(self, force: Float[Array, " n"]) -> Posted:
        """The prices whose force is nearest to this one."""

    @property
    def unsigned(self) -> "Prices":
        """|B|."""
        return self

    def average(self, values: Float[Array, " n"]) -> Posted:
        """For each price, the mean over the coordinates that it acts on."""
        return self.unsigned.gather(values) / self.unsigned.gather(jnp.ones_like(values))


class Personal(Prices):
    """A price for each coordinate, as in the paper."""

    @property
    def personal(self) -> bool:
        return True

    def count(self, n: int) -> int:
        return n

    def force(self, posted: Array) -> Array:
        return posted

    def gather(self, values: Array) -> Array:
        return values

    def posting(self, force: Array) -> Array:
        return force


class Common(Prices):
    """A price for each of an agent's coordinates, which all agents pay."""

    agents: int = eqx.field(static=True)

    def count(self, n: int) -> int:
        return n // self.agents

    def force(self, posted: Array) -> Array:
        return jnp.tile(posted, self.agents)

    def gather(self, values: Array) -> Array:
        return values.reshape(self.agents, -1).sum(0)

    def posting(self, force: Array) -> Array:
        return self.gather(force) / self.agents


class Mapped(Prices):
    """Any B."""

    matrix: Float[Array, "n prices"]

    def count(self, n: int) -> int:
        return self.matrix.shape[1]

    def force(self, posted: Array) -> Array:
        return apply(jnp.asarray(self.matrix, posted.dtype), posted)

    def gather(self, values: Array) -> Array:
        return apply(jnp.asarray(self.matrix, values.dtype).T, values)

    def posting(self, force: Array) -> Array:
        basis, triangle = orthonormalise(jnp.asarray(self.matrix, force.dtype), 1e-6)
        return apply(triangle, apply(basis.T, force))

    @property
    def unsigned(self) -> "Mapped":
        return Mapped(abs(self.matrix))


def check_links(value: Any, name: str) -> tuple[tuple[Label, ...], ...]:
    """The check of a setting that names links."""
    rows: Any = np.asarray(value, object) if isinstance(value, Collection) else np.zeros(0)
    if rows.shape[1:] != (2,) or not len(rows):
        raise refuse(name, "a list of links, each by its two nodes, such as [[2, 5], [5, 7]]", value)
    return tuple(tuple(map(to_label, row)) for row in rows.tolist())


class Pricing(Settings):
    """Which prices the planner can post. Limits on them are `policy.min_incentive` and `policy.max_incentive`.

    Attributes:
        kind: `"personal"`, for a price on each coordinate, or `"common"`, for one tariff that all agents pay.
        map: Or any matrix B, with a row for each coordinate and a column for each price.
        links: Or, on roads, the links that may be tolled, each by its two nodes. By default all may be.
        constraints: Linear ones, which the posted prices meet in every round. They are `p`, or `p1`, `p2`, …
        labels: What results call prices that are common, or that have a map.
    """

    table = "prices"

    kind: str = setting(one_of(["personal", "common"]), "personal", static=True)
    map: Array | None = setting(reals(2), None)
    links: tuple[tuple[Label, ...], ...] | None = setting(check_links, None, static=True)
    constraints: tuple[str, ...] | None = setting(texts, None, static=True)
    labels: tuple[Label, ...] | None = setting(check_labels, None, static=True)

    @property
    def names_used(self) -> set[str]:
        """The words in its constraints. The planner knows any parameter or type among them."""
        return words(*self.constraints or ())

    @property
    def personal(self) -> bool:
        """Whether each coordinate has a price of its own."""
        return self.kind == "personal" and self.map is None and self.links is None

    def on(self, box: Box) -> Prices:
        """The prices for some actions. It raises `InputError` if they don't fit."""
        return box.domain.prices(self) or self._usual(box)

    def check(self, box: Box, limits: PriceRange) -> None:
        """Raise `InputError` unless some prices within the limits meet the constraints."""
        if self.labels and (self.personal or self.links):
            raise InputError("prices.labels is for common or mapped prices; these have the names of their actions")
        if self.labels and len(self.labels) != box.price_count:
            raise InputError(f"prices.labels has {len(self.labels):,} entries, and needs {box.price_count:,}")
        if self.constraints and not traced((self, box, limits)):
            low, high = (np.broadcast_to(each, box.price_count) for each in limits.bounds)
            where = " between policy.min_incentive and policy.max_incentive" * limits.limited
            check_feasible(computed(_rows, self, box), low, high, where)

    def _usual(self, box: Box) -> Prices:
        if self.map is not None:
            if self.kind != "personal":
                raise InputError("give prices.kind or prices.map, not both")
            if len(self.map) != box.n:
                raise InputError(
                    f"prices.map needs a row for each of the {box.n:,} coordinates; it has {len(self.map):,}"
                )
            for column in [] if traced(self.map) else np.flatnonzero(~self.map.any(0)):
                raise InputError(f"column {column + 1} of prices.map is all zero, so that price would act on nothing")
            return Mapped(self.map)
        if self.kind == "personal":
            return Personal()
        if len(set(box.sizes)) > 1:
            raise InputError("common prices need agents with the same game.sizes; otherwise give prices.map")
        return Common(len(box.sizes))


def _rows(pricing: Pricing, box: Box) -> Constraints:
    return price_constraints(pricing.constraints or (), box)
