"""A goal in the form that a policy works with: the social cost, the payments and the constraints, as functions."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.config.expressions import Expression, Relation, numbered
from raidjax.config.functions import Function
from raidjax.errors import InputError
from raidjax.numerics.precision import namespace
from raidjax.problem.constraints import Constraints
from raidjax.problem.context import Context
from raidjax.problem.directions import Contact, Free
from raidjax.problem.feasible import Box
from raidjax.problem.goal import REVENUE, Goal
from raidjax.problem.price_range import Posted, PriceRange, price_constraints
from raidjax.problem.prices import Personal, Prices, Pricing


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
    """Those of `goal.constraints` on the actions alone."""
    inside: Float[Array, " n"] | None = None
    """Where the agents have constraints, a feasible point that is well clear of them."""
    hidden: bool = eqx.field(default=False, static=True)
    """Whether the target depends on the private costs. A policy is then not told it."""
    price_range: PriceRange = eqx.field(default_factory=PriceRange)
    """That of `policy.min_incentive`, `policy.max_incentive` and `prices.constraints`."""
    budget: tuple[Relation, ...] = ()
    """Those of `goal.constraints` that name the revenue."""
    values_revenue: bool = eqx.field(default=False, static=True)
    """Whether the social cost depends on it."""

    @classmethod
    def of(cls, goal: Goal, box: Box, prices: Prices, pricing: Pricing, limits: PriceRange) -> Self:
        """As far as it takes no solve. If the goal gives no target, the box's centre stands in for it. Traceable."""
        box, xp = goal.priced(box, prices, pricing), namespace(goal, box)
        payment = xp.asarray(0 if goal.payment is None else goal.payment, box.lower.dtype)
        payment, formula = xp.broadcast_to(payment, len(box.sizes)), goal.formula(box.sizes, box.scope)
        target = box.centre if goal.target is None else box.filled(goal.target)
        if goal.target is not None and goal.seeks_target(box.scope):
            formula = Distance(target, payment)
        if pricing.constraints:
            limits = limits._replace(constraints=price_constraints(pricing.constraints, box))
        return cls(
            box,
            target,
            payment,
            formula,
            prices=prices,
            limits=goal.limits(box),
            hidden=bool(box.domain.social_cost) and goal.target is None,
            price_range=limits,
            budget=goal.budget(box),
            values_revenue=goal.values_revenue(box.scope),
        )

    @property
    def constrained(self) -> bool:
        """Whether the goal has constraints."""
        return self.limits is not None or bool(self.budget)

    @property
    def context(self) -> Context | None:
        """That of this round, if the experiment has one."""
        return self.box.context

    def read(self, x: Float[Array, " n"]) -> Float[Array, " readings"]:
        """What the meters show of some actions. Of an observation's `response`, that is the reading that was made."""
        return x if self.box.meters is None else self.box.meters(x)

    def imputed(self, reading: Float[Array, " readings"]) -> Float[Array, " n"]:
        """The actions that give a reading and are otherwise the usual ones. They tell no more than it does."""
        if (meters := (box := self.box).meters) is None:
            return reading
        usual = box.centre if self.inside is None else self.inside
        usual = jnp.asarray(usual if box.domain.explicit else box.domain.usual_actions(), reading.dtype)
        x = usual + meters.least_change(reading - meters(usual))
        for bound in (box.lower, box.upper):
            x = jnp.where(abs(x - bound) <= self.rounding / 1e3, bound, x)
        return x

    @property
    def lengths(self) -> Float[Array, " n"]:
        """A range for each action: the box's side, unless that is so wide as to stand for no limit at all."""
        size = 1e3 * abs(self.target).max()
        return jnp.minimum(self.box.side, jnp.maximum(size, jnp.minimum(1e-6 * self.box.side, 1e3)))

    def narrowed(self) -> Self:
        """For a planner that takes its scale from the box: without the reaches of one that only stands for no limit."""
        box, xp = self.box, namespace(self.box.lower, self.target)
        size = abs(self.target).max()
        size = xp.where(size > 1e-6, xp.maximum(size, 1), xp.where(box.side > 1e9, 1, box.side))
        reach = xp.where(box.side > 1e5 * size, 1e3 * size, xp.inf)
        box = dataclasses.replace(box, lower=xp.maximum(box.lower, -reach), upper=xp.minimum(box.upper, reach))
        inside = None if self.inside is None else xp.clip(self.inside, box.lower, box.upper)
        return dataclasses.replace(self, box=box, inside=inside)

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
        margin = max(1e-7, 100 * eps) * self.box.side + 4 * eps * jnp.maximum(abs(lower), abs(upper))
        return jnp.where(jnp.isfinite(margin), margin, 0)

    @property
    def unpriced(self) -> Float[Array, " prices"]:
        """Zero for each price that the planner posts."""
        return jnp.zeros(self.prices.count(self.box.n), self.target.dtype)

    def payments(self, x: Float[Array, " n"], incentive: Float[Array, " n"]) -> Float[Array, " agents"]:
        """The affine incentive law γ: agent i pays uᵢ = u†ᵢ + Σⱼ pⱼ(xⱼ - x†ⱼ) over its coordinates."""
        return self.payment + self.box.by_agent(self.prices.force(incentive) * (x - self.target))

    def revenue(self, x: Float[Array, " n"], incentive: Posted) -> Float[Array, ""]:
        """The sum of price times action."""
        return (self.prices.force(incentive) * x).sum()

    def cost(self, x: Float[Array, " n"], incentive: Posted) -> Float[Array, ""]:
        """Ψ, where some actions are taken under some prices."""
        return self.social_cost(
            x, self.payments(x, incentive), self.revenue(x, incentive) if self.values_revenue else 0
        )

    def social_cost(self, x: Float[Array, " n"], u: Float[Array, " agents"], revenue: Any = 0) -> Float[Array, ""]:
        """Ψ(x, u)."""
        money = {REVENUE: jnp.asarray(revenue, x.dtype)} if self.values_revenue else {}
        if isinstance(self.formula, Expression):
            scope = self.box.scope
            cost = self.formula(scope.values(x) | ({} if scope.population else numbered("u", u)) | money)
            cost = cost.reshape(()) if cost.size == 1 else cost
        else:
            cost = jnp.asarray((self.formula or Distance(self.target, self.payment))(x, u, *money.values()))
        if cost.shape:
            adding = "; add over agents and coordinates with sum(…)" * isinstance(self.formula, Expression)
            raise InputError(f"goal.social_cost must return one number{adding}")
        return cost.astype(x.dtype)

    def social_slope(self, x: Float[Array, " n"], incentive: Float[Array, " prices"]) -> Float[Array, " n"]:
        """∇ₓΨ. Where the goal's constraints hold the optimum back, it is less its value there."""
        slope = jax.grad(self.social_cost)
        here = slope(x, self.payments(x, incentive), self.revenue(x, incentive))
        return here if self.limits is None else here - slope(self.target, self.payment)

    def effective(self, change: Float[Array, " prices"]) -> Float[Array, " prices"]:
        """A change in the prices, less any part that the agents' equations keep from having an effect."""
        if not (self.box.has_fixed or any(group.equal for group in self.box.rows.groups)):
            return change
        return self.prices.posting(Free.of(self.box, Contact.always(self.box))(self.prices.force(change)))

    def excess(self, x: Float[Array, " n"], incentive: Posted) -> Float[Array, " rows"]:
        """By how much each of the goal's constraints is broken, in its own units. An equation has a row each way."""
        rows = [x[:0]]
        if self.limits is not None:
            excess = self.limits.times(x) - self.limits.bound
            rows += [excess, -excess[self.limits.equations]]
        return jnp.concatenate([*rows, self._over_budget(x, self.revenue(x, incentive))])

    def violation(self, x: Float[Array, " n"], incentive: Posted) -> Float[Array, ""]:
        """The most by which any of them is."""
        return jnp.max(self.excess(x, incentive), initial=0)

    def constraint_sizes(self, scale: Posted) -> Float[Array, " rows"]:
        """About how much each `excess` can vary, where the prices vary by about `scale`."""
        rows, lengths = [self.target[:0]], self.lengths
        if self.limits is not None:
            sizes = self.limits.entrywise(abs).times(lengths)
            rows += [sizes, sizes[self.limits.equations]]
        money = self.prices.unsigned.force(scale) @ (lengths + abs(self.target))
        rows.append(abs(self._over_budget(self.target, money) - self._over_budget(self.target, 0 * money)))
        sizes = jnp.concatenate(rows)
        return jnp.where(sizes > 0, sizes, 1)

    def cost_range(self, scale: Posted) -> Float[Array, ""]:
        """The same for the social cost."""
        ends = jnp.stack([self.box.project(self.target + sign * self.lengths) for sign in (-1, 0, 1)])
        low, middle, high = jax.vmap(self.cost)(ends, jnp.stack([scale, 0 * scale, scale]))
        span = jnp.nan_to_num(abs(jnp.stack([low, high]) - middle), posinf=0).sum()
        return jnp.where(span > 0, span, 1)

    def _over_budget(self, x: Array, revenue: Array) -> Array:
        rows = [x[:0]]
        for relation in self.budget:
            excess = relation.excess(self.box.scope.values(x) | {REVENUE: revenue}).ravel().astype(x.dtype)
            rows += [excess, -excess] if relation.equal else [excess]
        return jnp.concatenate(rows)
