"""Linear constraints on the actions, as matrices with a block for each agent."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from raidjax.config.expressions import Relation, parse_relation
from raidjax.errors import InputError
from raidjax.numerics.blocks import apply
from raidjax.problem.scope import AGGREGATES, PopulationScope, Scope

MAX_CONSTRAINTS = 1000

Rows = Float[Array, " rows"]


class Group(NamedTuple):
    """The rows that one written constraint gives."""

    name: str
    """Its place and its text, for messages."""
    equal: bool
    shared: bool
    count: int  # type: ignore[assignment]
    """In each block, unless it is shared."""


class Constraints(eqx.Module):
    """Rows Cx ≤ d, or Cx = d. They are numbered block by block, and then come the shared ones.

    In a population each agent is a block. Any other game is a single block, which owns all the rows.
    """

    own: Float[Array, "blocks k m"]
    own_bound: Float[Array, "blocks k"]
    shared: Float[Array, "r n"]
    shared_bound: Float[Array, " r"]
    groups: tuple[Group, ...] = eqx.field(default=(), static=True)

    @classmethod
    def none(cls, shape: tuple[int, int], dtype: Any) -> "Constraints":
        """No constraints on so many blocks of so many coordinates."""
        blocks, m = shape
        own, shared = jnp.zeros((blocks, 0, m), dtype), jnp.zeros((0, blocks * m), dtype)
        return cls(own, own[..., 0], shared, shared[:, 0])

    def __add__(self, other: "Constraints") -> "Constraints":
        pairs = zip(jax.tree.leaves(self), jax.tree.leaves(other), (1, 1, 0, 0), strict=True)
        own, own_bound, shared, shared_bound = (jnp.concatenate([a, b], axis) for a, b, axis in pairs)
        return Constraints(own, own_bound, shared, shared_bound, self.groups + other.groups)

    @property
    def shape(self) -> tuple[int, int]:
        """The blocks, and the coordinates of each."""
        return self.own.shape[0], self.own.shape[2]

    @property
    def bound(self) -> Rows:
        """d."""
        return self.join(self.own_bound, self.shared_bound)

    @property
    def equations(self) -> np.ndarray:
        """Which rows are equations."""
        own, shared = (
            np.array([g.equal for g in self.groups if g.shared == kind for _ in range(g.count)], bool)
            for kind in (False, True)
        )
        return np.append(np.broadcast_to(own, self.own_bound.shape), shared)

    @property
    def equal(self) -> Array:
        """The same as a JAX array."""
        return jnp.asarray(self.equations)

    def join(self, own: Float[Array, "blocks k"], shared: Float[Array, " r"]) -> Rows:
        """One number for each row, from those of the blocks' rows and those of the shared ones."""
        return jnp.concatenate([own.ravel(), shared])

    def split(self, rows: Any) -> tuple[Any, Any]:
        """The inverse of `join`."""
        return rows[: self.own_bound.size].reshape(self.own_bound.shape), rows[self.own_bound.size :]

    def times(self, x: Float[Array, " n"]) -> Rows:
        """Cx."""
        return self.join(apply(self.own, x.reshape(self.shape)), apply(self.shared, x))

    def pull(self, multipliers: Rows) -> Float[Array, " n"]:
        """Cᵀλ."""
        own, shared = self.split(multipliers)
        return (self.own * own[..., None]).sum(1).ravel() + apply(self.shared.T, shared)

    def entrywise(self, function: Any) -> "Constraints":
        """With a function, such as `abs`, of each entry."""
        return jax.tree.map(function, self)

    def as_written(self, rows: Any) -> list[Any]:
        """For each written constraint, its numbers: a row for each block, or one row if it is shared."""
        parts, starts, found = self.split(rows), [0, 0], []
        for group in self.groups:
            start = starts[group.shared]
            found.append(parts[group.shared][..., start : start + group.count].reshape(-1, group.count))
            starts[group.shared] += group.count
        return found


def parse_relations(texts: Sequence[str], names: Collection[str], setting: str, sums: bool) -> dict[str, Relation]:
    """Parse constraints that may use some names, and with `sums` the function sum. They are `named`."""
    if len(texts) > MAX_CONSTRAINTS:
        raise InputError(f"{setting} may have {MAX_CONSTRAINTS:,} entries at most; it has {len(texts):,}")
    parsed = [parse_relation(text, names, f"{setting}, entry {i + 1}", sums) for i, text in enumerate(texts)]
    return named(parsed, setting)


def named(relations: Sequence[Relation], setting: str) -> dict[str, Relation]:
    """Each by its place and its text, for messages."""
    return {f"{setting}, entry {i + 1} ({each.text[:60]})": each for i, each in enumerate(relations)}


def check_linear(relations: Mapping[str, Relation], variables: Collection[str], noun: str) -> None:
    """Raise `InputError` unless each relation is linear in some variables, each of which is called a `noun`."""
    variables = set(variables)
    for name, relation in relations.items():
        if (degree := relation.excess.dependence(variables).degree) != 1:
            raise InputError(f"{name} is not linear in the {noun}s" if degree else f"{name} names no {noun}")


def matrices(relations: Mapping[str, Relation], scope: Scope, n: int, dtype: Any) -> Constraints:
    """The rows of `named` constraints. In those of a goal, a population's sums go over its agents too. Traceable."""
    population, zero = scope.population, jnp.zeros(n, dtype)
    none = Constraints.none(population.shape if population else (1, n), dtype)
    if population is None:

        def excesses(x: Array) -> Array:
            values = scope.values(x)
            return jnp.stack([each.excess(values) for each in relations.values()])

        matrix, bound = linear_form(excesses, zero)
        groups = tuple(Group(name, each.equal, False, 1) for name, each in relations.items())
        return Constraints(matrix[None], bound[None], none.shared, none.shared_bound, groups)
    rows = (_of_crowd(each, population, none, name) for name, each in relations.items())
    return sum(rows, none)


def linear_form(excess: Any, zero: Array) -> tuple[Array, Array]:
    """C and d, where `excess` is Cx - d."""
    return jax.jacrev(lambda x: excess(x).ravel())(zero).astype(zero.dtype), -excess(zero).ravel().astype(zero.dtype)


def _of_crowd(relation: Relation, population: PopulationScope, none: Constraints, name: str) -> Constraints:
    excess, zero = relation.excess, jnp.zeros(none.shared.shape[1], none.shared.dtype)

    def overall(x: Array) -> Array:
        return excess(population.values(x))

    if name.startswith("goal"):
        personal = jax.eval_shape(overall, zero).shape[:1] == (population.shape[0],) and population.shape[0] > 1
        mixed = personal and (excess.names & set(AGGREGATES) or excess.dependence(["x"]).nesting)
    else:
        personal = bool(excess.names & {"x", "neighbours", *population.types})
        mixed = personal and excess.names & set(AGGREGATES)
    if mixed:
        raise InputError(f"{name} ties each agent to the others; make it an agent's own, or one for them all")
    if not personal:
        matrix, bound = linear_form(overall, zero)
        return Constraints(none.own, none.own_bound, matrix, bound, (Group(name, relation.equal, True, len(bound)),))
    matrix, bound = population.each(lambda values: linear_form(lambda x: excess(values | {"x": x}), values["x"]), zero)
    group = Group(name, relation.equal, False, bound.shape[1])
    return Constraints(matrix, bound, none.shared, none.shared_bound, (group,))
