"""The set of feasible actions."""

import math
from itertools import pairwise
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from raidjax.config.checks import traced
from raidjax.errors import InputError
from raidjax.numerics.precision import namespace
from raidjax.problem.constraints import Constraints
from raidjax.problem.context import Context
from raidjax.problem.domain import USUAL_DOMAIN, Domain
from raidjax.problem.feasibility import check_met
from raidjax.problem.scope import Scope

_WIDE = 100.0


def informative(clearance: Any, margin: Any = 0.0) -> Any:
    """The paper's δ, from a response's distance to the boundary: it is inside, and by the margin η if there is one."""
    return (clearance > 0) & (clearance >= margin)


class Box(eqx.Module):
    """The action set X, and how many of its coordinates each agent owns."""

    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    sizes: tuple[int, ...] = eqx.field(static=True)
    constraints: Constraints | None = None
    """Any linear ones, which cut the box further."""
    scope: Scope = eqx.field(default_factory=Scope)
    """What a planner's formulas can speak of."""
    domain: Domain = USUAL_DOMAIN
    """Whatever else a planner knows of this kind of game."""
    shared_prices: int | None = eqx.field(default=None, static=True)
    """How many prices there are, unless each coordinate has its own."""
    budgeted: bool = eqx.field(default=False, static=True)
    """Whether the prices have constraints, or the goal names the revenue."""
    has_fixed: bool = eqx.field(default=False, static=True)
    """Whether some coordinate's bounds are equal."""
    meters: Any = None
    """The `Meters` through which the actions are seen, unless they are seen as they are."""

    @classmethod
    def of(cls, lower: Any, upper: Any, sizes: tuple[int, ...]) -> "Box":
        """From bounds that may be single numbers. NumPy's arrays stay NumPy's."""
        xp = namespace(lower, upper)
        return cls(xp.broadcast_to(lower, sum(sizes)), xp.broadcast_to(upper, sum(sizes)), sizes)

    @property
    def n(self) -> int:
        """The number of coordinates."""
        return math.prod(self.scope.population.shape) if self.scope.population else sum(self.sizes)

    @property
    def price_count(self) -> int:
        """The number of prices."""
        return self.shared_prices or self.n

    @property
    def reading_count(self) -> int:
        """The number of readings in a round."""
        return self.n if self.meters is None else self.meters.count(self.n)

    @property
    def obscured(self) -> bool:
        """Whether the meters hide something of the actions, or on roads the routes."""
        return self.meters is not None and self.meters.hides

    @property
    def context(self) -> Context | None:
        """That of the round, if there is one."""
        return self.scope.context

    @property
    def searched(self) -> bool:
        """Whether the best prices take a search, since they need not be those that bring the target about."""
        return bool(self.shared_prices) or self.budgeted

    @property
    def steered(self) -> bool:
        """Whether each price is to bring an action to a known target. On roads there is none to go by."""
        return self.domain.explicit and not self.searched

    @property
    def has_equations(self) -> bool:
        """Whether some directions are never free."""
        groups = self.constraints.groups if self.constraints else ()
        return self.has_fixed or not self.domain.explicit or any(group.equal for group in groups)

    @property
    def fully_priced(self) -> bool:
        """Whether it is a plain box, with a price for each coordinate."""
        return self.constraints is None and self.domain.explicit and not (self.shared_prices or self.has_fixed)

    @property
    def as_in_paper(self) -> bool:
        """Whether it is that, and the prices have no budget."""
        return self.fully_priced and not self.budgeted

    @property
    def rows(self) -> Constraints:
        """The constraints, of which there may be none."""
        shape = self.scope.population.shape if self.scope.population else (1, self.n)
        return self.constraints or Constraints.none(shape, jnp.result_type(self.lower))

    @property
    def fixed(self) -> Bool[Array, " n"]:
        """The coordinates whose bounds are equal."""
        return self.lower == self.upper

    @property
    def side(self) -> Float[Array, " n"]:
        """A scale for each coordinate: the distance between its bounds. One that is fixed takes the shortest other."""
        xp, side = namespace(self.lower, self.upper), self.upper - self.lower
        if not self.has_fixed:
            return side
        shortest = xp.where(side > 0, side, xp.inf).min()
        return xp.where(side > 0, side, xp.where(xp.isfinite(shortest), shortest, 1))

    def lengths(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """A scale near x: the side, unless that is so long that its far end can't matter there."""
        near = 1 + abs(x - self.origin)
        return jnp.where(self.side > _WIDE * near, near, self.side)

    @property
    def start(self) -> Float[Array, " n"]:
        """Where a solver begins: the centre, or near zero in a wide box, at whose centre costs may be astronomical."""
        return jnp.where(self.side > _WIDE, jnp.clip(0, self.lower + 1, self.upper - 1), self.centre)

    @property
    def floor(self) -> Float[Array, " n"]:
        """The size below which an action is judged by absolute error, and not by relative error."""
        return jnp.minimum(self.side, 1)

    @property
    def origin(self) -> Float[Array, " n"]:
        """The point that is nearest zero. An action's size is its distance from there."""
        return self.project(jnp.zeros_like(self.lower))

    def filled(self, values: Any) -> Any:
        """A number, or one for each of an agent's coordinates in a population, as one for each of all."""
        xp, population = namespace(values, self.lower), self.scope.population
        values = xp.asarray(values, self.lower.dtype)
        return (
            xp.tile(values, population.shape[0])
            if population and values.shape == population.shape[1:]
            else xp.broadcast_to(values, self.n)
        )

    def by_agent(self, values: Float[Array, " n"]) -> Float[Array, " agents"]:
        """The sum over each agent's coordinates."""
        if self.scope.population:
            return values.reshape(self.scope.population.shape).sum(1)
        return values if len(self.sizes) == self.n else jnp.stack([values[own].sum() for own in self.owned])

    @property
    def owned(self) -> list[slice]:
        """Each agent's coordinates."""
        return [slice(*ends) for ends in pairwise(np.cumsum((0, *self.sizes)).tolist())]

    @property
    def centre(self) -> Float[Array, " n"]:
        """The midpoint. An unbounded coordinate gets zero, or else one unit inside its bound."""
        bounded = jnp.isfinite(self.lower) & jnp.isfinite(self.upper)
        midpoint = (jnp.where(bounded, self.lower, 0) + jnp.where(bounded, self.upper, 0)) / 2
        return jnp.where(bounded, midpoint, jnp.clip(0, self.lower + 1, self.upper - 1))

    def inset(self, margin: Any) -> "Box":
        """The points that are so far inside."""
        return Box(self.lower + margin, self.upper - margin, self.sizes)

    def project(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The nearest point within the bounds."""
        # This form is two instructions, where `jnp.clip` also looks for NaN bounds.
        x = jnp.where(x < self.lower, self.lower, x)
        return jnp.where(x > self.upper, self.upper, x)

    def active(self, x: Float[Array, " n"]) -> Int[Array, " n"]:
        """-1 where x is on its lower bound, 1 on its upper bound, and 0 between them. A fixed coordinate has -1."""
        side = (x >= self.upper).astype(jnp.int8) - (x <= self.lower).astype(jnp.int8)
        return jnp.where(self.fixed, jnp.int8(-1), side) if self.has_fixed else side

    def clearance(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        """The distance to the nearest bound: the paper's d_X."""
        return jnp.minimum(x - self.lower, self.upper - x).min()

    def from_unit(self, points: Float[Array, " n"]) -> Float[Array, " n"]:
        """Map a point of the unit cube into the box, faces onto faces exactly."""
        return jnp.clip(self.lower * (1 - points) + self.upper * points, self.lower, self.upper)


def check_bounds(lower: Any, upper: Any, n: int) -> None:
    """Raise `InputError` unless `game.lower` and `game.upper` make a box of n coordinates."""
    for key, bound in (("lower", lower), ("upper", upper)):
        if bound.shape not in ((), (n,)):
            raise InputError(f"game.{key} has {len(bound)} entries, but the game has {n} coordinates")
    if not traced((lower, upper)):
        lower, upper = np.broadcast_to(lower, n), np.broadcast_to(upper, n)
        for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            raise InputError(f"game.lower must not be above game.upper; x{i + 1} has {lower[i]:g} and {upper[i]:g}")


def check_target(target: np.ndarray, box: Box, name: str) -> None:
    """Refuse a target that is not feasible."""
    lower, upper = np.asarray(box.lower), np.asarray(box.upper)
    for i in np.flatnonzero((target < lower) | (target > upper)):
        raise InputError(
            f"{name} must lie inside the box: x{i + 1} = {target[i]:g} is not between {lower[i]:g} and {upper[i]:g}"
        )
    if box.constraints is not None:
        check_met(box.constraints, target, box.side, name)
    box.domain.check_target(target, name)
