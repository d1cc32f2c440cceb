"""The prices that may be posted: between two limits, and within any linear constraints."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from raidjax.config.expressions import Relation, numbered
from raidjax.errors import InputError
from raidjax.numerics.polyhedra import project
from raidjax.problem.constraints import Constraints, Group, check_linear, linear_form, parse_relations
from raidjax.problem.feasible import Box

Posted = Float[Array, " prices"]

_FAR = 1e7


class PriceRange(NamedTuple):
    """Each of these is None if there is no such limit."""

    low: Any = None
    high: Any = None
    constraints: Constraints | None = None
    """The rows of `prices.constraints`."""

    @property
    def limited(self) -> bool:
        """Whether there is any."""
        return any(each is not None for each in self)

    @property
    def bounds(self) -> tuple[Any, Any]:
        """The least and the greatest prices, as numbers that may be infinite."""
        return -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high

    def inequalities(self, like: Posted) -> tuple[Float[Array, "rows prices"], Float[Array, " rows"]]:
        """All of it as Ap ≤ b, in which an equation makes two rows."""
        identity, zero = jnp.eye(len(like), dtype=like.dtype), jnp.zeros_like(like)
        parts = [(identity[:0], zero[:0])]
        for sign, limit in ((-1, self.low), (1, self.high)):
            if limit is not None:
                parts.append((sign * identity, zero + sign * jnp.asarray(limit, like.dtype)))
        if (rows := self.constraints) is not None:
            matrix, bound = jnp.asarray(rows.own[0], like.dtype), jnp.asarray(rows.bound, like.dtype)
            parts += [(matrix, bound), (-matrix[rows.equations], -bound[rows.equations])]
        matrices, bounds = zip(*parts, strict=True)
        return jnp.concatenate(matrices), jnp.concatenate(bounds)

    def clip(self, posted: Posted) -> Posted:
        """The nearest prices within it."""
        if self.constraints is not None:
            posted = project(posted, *self.inequalities(posted)).point
        posted = posted if self.low is None else jnp.maximum(posted, self.low)
        return posted if self.high is None else jnp.minimum(posted, self.high)

    def allowed_part(self, posted: Posted, move: Posted) -> Posted:
        """What it leaves of a move from some prices within it. Rounding counts as nothing."""
        left = self.clip(posted + move) - posted
        return jnp.where(abs(left) > jnp.finfo(left.dtype).eps ** 0.7 * (abs(move) + abs(posted)).max(), left, 0)

    def widths(self, like: Posted) -> Any:
        """How far each price can vary. It is huge or infinite for one that has no limit, or that is fixed."""
        low, high = self.bounds
        if self.constraints is None:
            return high - low
        rows, bounds = self.inequalities(like)
        size = 1 + jnp.nan_to_num(abs(bounds) / abs(rows).max(1), posinf=0).max()
        far = _FAR * size * jnp.eye(len(like), dtype=like.dtype)
        greatest, least = jnp.diagonal(jax.vmap(jax.vmap(self.clip))(jnp.stack([far, -far])), axis1=1, axis2=2)
        return jnp.where(greatest - least > 100 * jnp.finfo(like.dtype).eps * _FAR * size, greatest - least, jnp.inf)


def price_constraints(texts: Sequence[str], box: Box) -> Constraints:
    """The rows of `prices.constraints`, for a box that knows how many prices there are. Traceable."""
    count, population, dtype = box.price_count, box.scope.population, jnp.result_type(box.lower)
    known = box.scope.constants(dtype)
    # Beside a population's types and parameters, p has a row for each agent, or one row that they all share.
    shape = (count,) if not population else (1, count) if box.shared_prices else population.shape
    variables = [name for name in ("p", *numbered("p", range(count))) if name not in known]
    relations = parse_relations(texts, [*variables, *known], "prices.constraints", sums=True)
    check_linear(relations, variables, "price")

    def excess(relation: Relation, posted: Posted) -> Array:
        entries = {name: posted[j] for name, j in numbered("p", range(count)).items() if name in relation.excess.names}
        return relation.excess(entries | {"p": posted.reshape(shape)} | known)

    matrices, groups = [], []
    for name, relation in relations.items():
        try:
            matrices.append(linear_form(functools.partial(excess, relation), jnp.zeros(count, dtype)))
        except (TypeError, ValueError):
            raise InputError(f"{name} joins p, which has {count} entries, with a list of another length") from None
        groups.append(Group(name, relation.equal, False, len(matrices[-1][1])))
    matrix, bound = map(jnp.concatenate, zip(*matrices, strict=True))
    return Constraints(matrix[None], bound[None], matrix[:0], bound[:0], tuple(groups))
