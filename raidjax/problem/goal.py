"""What the planner wants, and what it pays to get it."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from raidjax.config.checks import reals, refuse, texts, traced
from raidjax.config.expressions import Expression, numbered, parse, words
from raidjax.config.functions import Function
from raidjax.config.settings import Settings, Text, setting
from raidjax.errors import InputError
from raidjax.numerics.precision import computed
from raidjax.problem.changes import GoalChange
from raidjax.problem.constraints import Constraints, matrices, parse_constraints
from raidjax.problem.directions import Contact, Free
from raidjax.problem.feasibility import check_feasible, check_met
from raidjax.problem.feasible import Box, check_target
from raidjax.problem.prices import Personal, PriceRange, Prices
from raidjax.problem.scope import Scope


def _formula(value: Any, name: str) -> Any:
    if callable(value):
        return Function.of(value)
    if not isinstance(value, str):
        raise refuse(name, "an expression in quotes, or a function of x and u", value)
    return Text(value)


class Goal(Settings):
    """The social optimum that the planner steers towards. Give a target, a social cost, or both.

    On roads the social cost is the total travel time, and the goal may be left out.

    Attributes:
        target: The desired actions x†. If left out, the minimiser of the social cost.
        payment: The desired payments u†, one for each agent. Zero where a target is given, and
            otherwise found along with it.
        social_cost: Ψ, as a function `f(x, u)` or an expression in `x1`, … and `u1`, ….
            By default ½‖x - x†‖² + ‖u - u†‖².
        changes: Later targets, as tables with `at` (a round) and `target`. Regret and p* follow the
            current one. A policy is not told of a change before it comes.
        constraints: Linear limits that the optimum must meet, and that the agents know nothing of.
    """

    table = "goal"

    target: Array | None = setting(reals(0, 1), None)
    payment: Array | None = setting(reals(0, 1), None)
    social_cost: Any = setting(_formula, None)
    changes: tuple[GoalChange, ...] | None = setting(GoalChange.listed(), None)
    constraints: tuple[str, ...] | None = setting(texts, None, static=True)

    @property
    def names_used(self) -> set[str]:
        """The words in its formulas. The planner knows any parameter or type among them."""
        return words(self.social_cost, *self.constraints or ())

    def check(self, box: Box) -> None:
        """Raise `InputError` unless the goal fits the box."""
        if defined := box.domain.social_cost:
            for key in set(self.to_table()) - {"target"}:
                raise InputError(f"in this game the social cost is {defined}, so there is no goal.{key}")
        elif self.target is None and self.social_cost is None:
            raise InputError("the table [goal] needs goal.target, goal.social_cost, or both")
        if (shape := np.shape(0 if self.payment is None else self.payment)) not in ((), (agents := len(box.sizes),)):
            raise InputError(f"goal.payment has {shape[0]} entries, but the game has {agents} agents")
        later: dict[str, Any] = {
            f"the target of goal.changes at {change.at:,}": change.target for change in self.changes or ()
        }
        for name, target in ({"goal.target": self.target} | later).items():
            if target is None:
                continue
            if np.shape(target) not in ((), (box.n,), box.scope.population and box.scope.population.shape[1:]):
                raise InputError(f"{name} has {np.size(target)} entries, but the game has {box.n} coordinates")
            if not traced((target, box)):
                check_target(box.filled(target), box, name)
        self.formula(box.sizes, box.scope)
        if self.constraints:
            self._check_constraints(box)

    def _check_constraints(self, box: Box) -> None:
        if self.changes:
            raise InputError("goal.constraints can't go with goal.changes; give targets that meet them")
        if traced((self, box)):
            return
        limits, every = computed(_with_limits, self, box)
        check_feasible(every, box.lower, box.upper)
        if self.target is not None and self.social_cost is not None:
            check_met(limits, box.filled(self.target), box.upper - box.lower, "goal.target")

    def formula(self, sizes: tuple[int, ...], scope: Scope | None = None) -> Callable[..., Any] | None:
        """The social cost, parsed if it is text, for agents that own `sizes` coordinates."""
        if not isinstance(self.social_cost, str):
            return self.social_cost
        scope = scope or Scope()
        names = [*scope.names(sum(sizes)), *([] if scope.population else numbered("u", sizes))]
        return parse(str(self.social_cost), names, "goal.social_cost", sums=scope.population is not None)

    def limits(self, box: Box) -> Constraints | None:
        """The rows of its constraints. Traceable."""
        if not self.constraints:
            return None
        relations = parse_constraints(self.constraints, box.scope, box.n, "goal.constraints")
        return matrices(relations, box.scope, box.n, "goal.constraints", box.lower.dtype)


def _with_limits(goal: Goal, box: Box) -> tuple[Any, Constraints]:
    limits: Any = goal.limits(box)
    return limits, box.rows + limits


class SocialCost(eqx.Module):
    """One that is made of arrays, and is called with x and u."""


class Distance(SocialCost):
    """The default social cost, about actions and payments that may be out of reach."""

    target: Float[Array, " n"]
    payment: Float[Array, " agents"]

    def __call__(self, x: Array, u: Array) -> Array:
        return jnp.sum((x - self.target) ** 2) / 2 + jnp.sum((u - self.payment) ** 2)


def _as_tree(formula: Any) -> Any:
    return formula if formula is None or isinstance(formula, Expression | SocialCost) else Function.of(formula)


class Task(eqx.Module):
    """All that a policy is told in advance: the box, and the goal with nothing left out."""

    box: Box
    target: Float[Array, " n"]
    payment: Float[Array, " agents"]
    formula: Any = eqx.field(default=None, converter=_as_tree)
    precision: str | None = eqx.field(default=None, static=True)
    """The precision of random draws and Nash solves, where it is lower than that of everything else."""
    optimal_incentive: Float[Array, " prices"] | None = None
    """p*, for a `clairvoyant` policy alone."""
    prices: Prices = eqx.field(default_factory=Personal)
    limits: Constraints | None = None
    """Those of `goal.constraints`."""
    inside: Float[Array, " n"] | None = None
    """Where the agents have constraints, a feasible point that is well clear of them."""
    hidden: bool = eqx.field(default=False, static=True)
    """Whether the target depends on the private costs. A policy is then not told it."""
    price_range: PriceRange = eqx.field(default_factory=PriceRange)
    """That of `policy.min_incentive` and `policy.max_incentive`."""

    @property
    def public(self) -> Self:
        """The task as a policy is told it: without whatever is made of the private costs."""
        if not (domain := self.box.domain).social_cost:
            return self
        return dataclasses.replace(self, formula=None, target=domain.usual_actions() if self.hidden else self.target)

    @property
    def rounding(self) -> Float[Array, " n"]:
        """How far rounding may leave a response from a bound or a constraint that it is on."""
        lower, upper, eps = self.box.lower, self.box.upper, float(jnp.finfo(self.precision or self.target.dtype).eps)
        margin = max(1e-7, 100 * eps) * (upper - lower) + 4 * eps * jnp.maximum(abs(lower), abs(upper))
        return jnp.where(jnp.isfinite(margin), margin, 0)

    @property
    def unpriced(self) -> Float[Array, " prices"]:
        """Zero for each price that the planner posts."""
        return jnp.zeros(self.prices.count(self.box.n), self.target.dtype)

    def payments(self, x: Float[Array, " n"], incentive: Float[Array, " n"]) -> Float[Array, " agents"]:
        """The affine incentive law γ: agent i pays uᵢ = u†ᵢ + Σⱼ pⱼ(xⱼ - x†ⱼ) over its coordinates."""
        return self.payment + self.box.by_agent(self.prices.force(incentive) * (x - self.target))

    def social_cost(self, x: Float[Array, " n"], u: Float[Array, " agents"]) -> Float[Array, ""]:
        """Ψ(x, u)."""
        if isinstance(self.formula, Expression):
            scope = self.box.scope
            cost = self.formula(scope.values(x) | ({} if scope.population else numbered("u", u)))
            cost = cost.reshape(()) if cost.size == 1 else cost
        else:
            cost = jnp.asarray((self.formula or Distance(self.target, self.payment))(x, u))
        if cost.shape:
            adding = "; add over agents and coordinates with sum(…)" * isinstance(self.formula, Expression)
            raise InputError(f"goal.social_cost must return one number{adding}")
        return cost.astype(x.dtype)

    def social_slope(self, x: Float[Array, " n"], incentive: Float[Array, " prices"]) -> Float[Array, " n"]:
        """∇ₓΨ. Where the goal's constraints hold the optimum back, it is less its value there."""
        slope = jax.grad(self.social_cost)
        here = slope(x, self.payments(x, incentive))
        return here if self.limits is None else here - slope(self.target, self.payment)

    def effective(self, change: Float[Array, " prices"]) -> Float[Array, " prices"]:
        """A change in the prices, less any part that the agents' equations keep from having an effect."""
        if not any(group.equal for group in self.box.rows.groups):
            return change
        return self.prices.posting(Free.of(self.box, Contact.always(self.box))(self.prices.force(change)))

    def violation(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        """The most by which x breaks any of the goal's `limits`, in that one's own units."""
        assert self.limits is not None
        excess = self.limits.times(x) - self.limits.bound
        return jnp.where(self.limits.equal, abs(excess), jnp.maximum(excess, 0)).max()
