"""What the planner wants, and what it pays to get it."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from raidjax.config.checks import reals, refuse, traced, wholes
from raidjax.config.expressions import Expression, numbered, parse
from raidjax.config.functions import Function
from raidjax.config.settings import Settings, Text, setting
from raidjax.errors import InputError
from raidjax.numerics.loops import batchable
from raidjax.problem.feasible import Box, check_interior
from raidjax.problem.prices import Personal, Prices


def _formula(value: Any, name: str) -> Any:
    if callable(value):
        return Function.of(value)
    if not isinstance(value, str):
        raise refuse(name, "an expression in quotes, or a function of x and u", value)
    return Text(value)


class Change(Settings):
    """From round `at` on, the target is `target`."""

    table = "goal.changes"

    at: int = setting(wholes(2, 10**18), static=True)
    target: Array = setting(reals(0, 1))


def _changes(value: Any, name: str) -> tuple[Change, ...]:
    if not isinstance(value, list | tuple):
        raise refuse(name, "a list of tables with at and target, each under [[goal.changes]]", value)
    changes = sorted(map(Change.from_table, value), key=lambda change: change.at)
    for earlier, later in itertools.pairwise(changes):
        if earlier.at == later.at:
            raise InputError(f"{name} has two entries at round {later.at:,}")
    return tuple(changes)


class Goal(Settings):
    """The social optimum that the planner steers towards. Give a target, a social cost, or both.

    Attributes:
        target: The desired actions x†. If left out, the minimiser of the social cost.
        payment: The desired payments u†, one for each agent. Zero where a target is given, and
            otherwise found along with it.
        social_cost: Ψ, as a function `f(x, u)` or an expression in `x1`, … and `u1`, ….
            By default ½‖x - x†‖² + ‖u - u†‖².
        changes: Later targets, as tables with `at` (a round) and `target`. Regret and p* follow the
            current one. A policy is not told of a change before it comes.
    """

    table = "goal"

    target: Array | None = setting(reals(0, 1), None)
    payment: Array | None = setting(reals(0, 1), None)
    social_cost: Any = setting(_formula, None)
    changes: tuple[Change, ...] | None = setting(_changes, None)

    def __check_init__(self) -> None:
        if self.target is None and self.social_cost is None:
            raise InputError("goal needs goal.target, goal.social_cost, or both")

    def check(self, box: Box) -> None:
        """Raise `InputError` unless the goal fits the box."""
        for key, count, what in (("target", box.n, "coordinates"), ("payment", len(box.sizes), "agents")):
            if (shape := np.shape(getattr(self, key))) not in ((), (count,)):
                raise InputError(f"goal.{key} has {shape[0]} entries, but the game has {count} {what}")
        later: dict[str, Any] = {
            f"the target of goal.changes at {change.at:,}": change.target for change in self.changes or ()
        }
        for name, target in ({"goal.target": self.target} | later).items():
            if target is None:
                continue
            if np.shape(target) not in ((), (box.n,)):
                raise InputError(f"{name} has {np.size(target)} entries, but the game has {box.n} coordinates")
            if not traced((target, box)):
                check_interior(np.broadcast_to(target, box.n), box, name)
        self.formula(box.sizes)

    def formula(self, sizes: tuple[int, ...]) -> Callable[..., Any] | None:
        """The social cost, parsed if it is text, for agents that own `sizes` coordinates."""
        if not isinstance(self.social_cost, str):
            return self.social_cost
        names = [*numbered("x", range(sum(sizes))), *numbered("u", sizes)]
        return parse(str(self.social_cost), names, "goal.social_cost")


def _as_tree(formula: Any) -> Any:
    return formula if formula is None or isinstance(formula, Expression) else Function.of(formula)


class Task(eqx.Module):
    """All that a policy is told in advance: the box, and the goal with nothing left out."""

    box: Box
    target: Float[Array, " n"]
    payment: Float[Array, " agents"]
    formula: Any = eqx.field(default=None, converter=_as_tree)
    precision: str | None = eqx.field(default=None, static=True)
    """The precision of random draws and Nash solves, where it is lower than that of everything else."""
    optimal_incentive: Float[Array, " n"] | None = None
    """p*, for a `clairvoyant` policy alone."""
    prices: Prices = eqx.field(default_factory=Personal)

    @batchable(1, 2)
    def payments(self, x: Float[Array, " n"], incentive: Float[Array, " n"]) -> Float[Array, " agents"]:
        """The affine incentive law γ: agent i pays uᵢ = u†ᵢ + Σⱼ pⱼ(xⱼ - x†ⱼ) over its coordinates."""
        terms = self.prices.force(incentive) * (x - self.target)
        if len(self.box.sizes) < self.box.n:
            terms = jnp.stack([terms[own].sum() for own in self.box.owned])
        return self.payment + terms

    @batchable(1, 2)
    def social_cost(self, x: Float[Array, " n"], u: Float[Array, " agents"]) -> Float[Array, ""]:
        """Ψ(x, u)."""
        if self.formula is None:
            return jnp.sum((x - self.target) ** 2) / 2 + jnp.sum((u - self.payment) ** 2)
        if isinstance(self.formula, Expression):
            return self.formula(numbered("x", x) | numbered("u", u)).astype(x.dtype)
        if (cost := jnp.asarray(self.formula(x, u))).shape:
            raise InputError("goal.social_cost must return one number")
        return cost.astype(x.dtype)
