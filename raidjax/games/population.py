"""A game in which all agents share one cost formula. It is traced once, and nothing in it is n × n."""

import inspect
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.config.checks import refuse
from raidjax.config.expressions import Expression, parse
from raidjax.config.functions import Function, as_now
from raidjax.errors import InputError
from raidjax.games.game import Game
from raidjax.numerics.blocks import Jacobian
from raidjax.numerics.precision import float64
from raidjax.problem.scope import PopulationScope, Values


class Population(Game):
    """Build one with `Game.from_population`."""

    marks = ("cost",)

    cost: Any = None

    def _settle_costs(self) -> None:
        for key in ("costs", "marginal_costs", "theta"):
            if getattr(self, key) is not None:
                raise InputError(f"game.cost is one formula for all agents, so it can't go with game.{key}")
        self.settle_population()
        names = self._scope.names()
        if isinstance(self.cost, str):
            object.__setattr__(self, "cost", parse(self.cost, names, "game.cost", sums=True))
        elif callable(self.cost):
            object.__setattr__(self, "cost", Function.of(self.cost))
            for name in self._reads:
                if name not in names:
                    raise InputError(f"game.cost takes an argument {name}, but the names here are {', '.join(names)}")
            object.__setattr__(self, "cost", self.as_now().cost)
        else:
            raise refuse("game.cost", "an expression in quotes or a function", self.cost)
        with float64():
            jax.eval_shape(lambda game, x: game._scope.each(game._own_cost, x), *self._example())

    def _example(self) -> tuple[Any, Array]:
        """The game with nothing in it that is still to be checked, and some actions."""
        bare = object.__new__(type(self))
        vars(bare).update(vars(self), constraints=None, changes=None)
        return bare, jax.ShapeDtypeStruct((self.n,), jnp.result_type(float))  # type: ignore[return-value]

    @property
    def _scope(self) -> PopulationScope:
        return self.scope()  # type: ignore[return-value]

    @property
    def _reads(self) -> list[str]:
        """The names that the cost uses. A function has them as those of its arguments that have no default."""
        if isinstance(self.cost, Expression):
            return sorted(self.cost.names)
        arguments = inspect.signature(self.cost.function).parameters.values()
        return [each.name for each in arguments if each.default is each.empty]

    def as_now(self) -> Self:
        if isinstance(self.cost, Expression):
            return self
        population, own = self._scope, np.zeros(self.size or 1)
        values = population.shared | {name: rows[0] for name, rows in population.types.items()}
        return as_now(self, *self._arguments(population.with_actions(values, own, own, own)))  # type: ignore[arg-type]

    def _arguments(self, values: Values) -> list[Any]:
        """A function is given plain numbers, unless the agents have several coordinates."""
        return [values[name] if (self.size or 1) > 1 else values[name].reshape(()) for name in self._reads]

    def _own_cost(self, values: Values) -> Array:
        cost = (
            self.cost(values) if isinstance(self.cost, Expression) else jnp.asarray(self.cost(*self._arguments(values)))
        )
        if cost.size != 1:
            raise InputError("game.cost must give one number for an agent; add over its coordinates with sum(…)")
        return cost.reshape(()).astype(values["x"].dtype)

    def _marginal(self, values: Values) -> Array:
        """An agent knows that its own action is a part of the total."""
        x, total, neighbours, population = values["x"], values["total"], values["neighbours"], self._scope
        return jax.grad(
            lambda move: self._own_cost(population.with_actions(values, x + move, total + move, neighbours))
        )(0 * x)

    def _marginals(self, x: Any) -> Array:
        return self._scope.each(self._marginal, jnp.asarray(x)).ravel()

    def against(self, own: Array, others: Array) -> Array:
        population = self._scope

        def alone(values: Values, x: Array) -> Array:
            total = values["total"] + (x - values["x"])
            return self._marginal(population.with_actions(values, x, total, values["neighbours"]))

        return population.each(alone, others, own.reshape(population.shape)).ravel()

    def jacobian(self, x: Array) -> Jacobian:
        population, separable = self._scope, (self.size or 1) == 1
        if isinstance(self.cost, Expression) and not separable:  # it may be a plain sum over the coordinates
            form = self.cost.dependence(population.variables())
            separable = form.summed <= 1 and form.nesting <= 1
        return population.jacobian(self._marginal, x, self._reads, separable)

    def linearise(self, x: Array) -> tuple[Array, Array]:
        return self._marginals(x), self.jacobian(x).dense()
