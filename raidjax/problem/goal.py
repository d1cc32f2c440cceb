"""What the planner wants, as the table `[goal]` gives it."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from raidjax.config.checks import reals, refuse, texts, traced
from raidjax.config.expressions import Relation, numbered, parse, words
from raidjax.config.functions import Function
from raidjax.config.settings import Settings, Text, setting
from raidjax.errors import InputError
from raidjax.numerics.compilation import computed
from raidjax.problem.changes import GoalChange
from raidjax.problem.constraints import Constraints, check_linear, matrices, parse_relations
from raidjax.problem.feasibility import check_feasible, check_met
from raidjax.problem.feasible import Box, check_target
from raidjax.problem.labels import Labelled, keyed
from raidjax.problem.prices import MAX_PRICES, Prices, Pricing
from raidjax.problem.scope import Scope

REVENUE = "revenue"
"""A goal's name for the sum of price times action, unless the game has a parameter or a type of that name."""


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
        target: The desired actions x†, in order or by label. If left out, the minimiser of the social cost.
        payment: The desired payments u†, one for each agent. Zero where a target is given, and
            otherwise found along with it.
        social_cost: Ψ, as a function `f(x, u)` or an expression in `x1`, … and `u1`, ….
            Either may take `revenue` too. By default ½‖x - x†‖² + ‖u - u†‖².
        changes: Later targets, as tables with `at` (a round) and `target`. Regret and p* follow the
            current one. A policy is not told of a change before it comes.
        constraints: Linear limits that the optimum must meet, and that the agents know nothing of. One that names
            `revenue` is a budget, and need not be linear.
    """

    table = "goal"

    target: Array | None = setting(keyed(reals(0, 1)), None)
    payment: Array | None = setting(reals(0, 1), None)
    social_cost: Any = setting(_formula, None)
    changes: tuple[GoalChange, ...] | None = setting(GoalChange.listed(), None)
    constraints: tuple[str, ...] | None = setting(texts, None, static=True)

    @property
    def names_used(self) -> set[str]:
        """The words in its formulas. The planner knows any parameter or type among them."""
        return words(self.social_cost, *self.constraints or ())

    def arranged(self, by_action: Callable[[Any], Any]) -> "Goal":
        """The goal with any targets that have labels put in the order of the actions."""
        if not any(isinstance(each.target, Labelled) for each in (self, *(self.changes or ()))):  # type: ignore[attr-defined]
            return self
        changes = [dataclasses.replace(change, target=by_action(change.target)) for change in self.changes or ()]
        return dataclasses.replace(self, target=by_action(self.target), changes=tuple(changes) or None)

    def values_revenue(self, scope: Scope) -> bool:
        """Whether the social cost depends on the revenue."""
        if isinstance(self.social_cost, Function):
            return _takes_revenue(self.social_cost)
        return _names_revenue(self.social_cost, scope)

    def priced(self, box: Box, prices: Prices, pricing: Pricing) -> Box:
        """A box that knows how many prices there are, and whether they have a budget."""
        budget = any(_names_revenue(text, box.scope) for text in self.constraints or ())
        budgeted, count = budget or self.values_revenue(box.scope) or bool(pricing.constraints), prices.count(box.n)
        box = dataclasses.replace(box, shared_prices=None if prices.personal else count, budgeted=budgeted)
        if box.searched and count > MAX_PRICES:
            raise InputError(
                f"there may be {MAX_PRICES} prices at most, unless they are personal and have no budget; got {count:,}"
            )
        return box

    def seeks_target(self, scope: Scope) -> bool:
        """Whether the target has to be found: none is given, or the one given may have to move to meet the limits."""
        limited = not all(_names_revenue(text, scope) for text in self.constraints or ())
        return self.target is None or (limited and self.social_cost is None)

    def check(self, box: Box) -> None:
        """Raise `InputError` unless the goal fits the box."""
        if defined := box.domain.social_cost:
            for key in set(self.to_table()) - {"target", "constraints"}:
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
        if not self._relations(box)[0]:
            return
        if self.changes:
            raise InputError("goal.constraints can't go with goal.changes; give targets that meet them")
        if traced((self, box)):
            return
        limits, every = computed(_with_limits, self, box)
        check_feasible(every, box.lower, box.upper)
        if self.target is not None and self.social_cost is not None:
            check_met(limits, box.filled(self.target), box.side, "goal.target")

    def formula(self, sizes: tuple[int, ...], scope: Scope | None = None) -> Callable[..., Any] | None:
        """The social cost, parsed if it is text, for agents that own `sizes` coordinates."""
        if not isinstance(self.social_cost, str):
            return self.social_cost
        scope = scope or Scope()
        names = [*scope.names(sum(sizes)), REVENUE, *([] if scope.population else numbered("u", sizes))]
        return parse(str(self.social_cost), names, "goal.social_cost", sums=scope.population is not None)

    def _relations(self, box: Box) -> tuple[dict[str, Relation], tuple[Relation, ...]]:
        """Its constraints on the actions alone, and those that name the revenue."""
        if not self.constraints:
            return {}, ()
        scope, sums = box.scope, box.scope.population is not None
        parsed = parse_relations(self.constraints, [*scope.names(box.n), REVENUE], "goal.constraints", sums)
        linear = {name: each for name, each in parsed.items() if not _names_revenue(each, scope)}
        check_linear(linear, scope.variables(box.n), "action")
        return linear, tuple(each for name, each in parsed.items() if name not in linear)

    def limits(self, box: Box) -> Constraints | None:
        """The rows of its constraints on the actions alone. Traceable."""
        linear, _ = self._relations(box)
        return matrices(linear, box.scope, box.n, box.lower.dtype) if linear else None

    def budget(self, box: Box) -> tuple[Relation, ...]:
        """Its constraints that name the revenue."""
        return self._relations(box)[1]


def _names_revenue(formula: Any, scope: Scope) -> bool:
    return REVENUE in words(formula) and not scope.defines(REVENUE)


def _takes_revenue(formula: Function) -> bool:
    """Whether a function of x and u has a third argument of that name, which must be given."""
    third = list(inspect.signature(formula.function).parameters.values())[2:3]
    return any(each.name == REVENUE and each.default is each.empty for each in third)


def _with_limits(goal: Goal, box: Box) -> tuple[Any, Constraints]:
    limits: Any = goal.limits(box)
    return limits, box.rows + limits
