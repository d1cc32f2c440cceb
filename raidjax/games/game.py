"""A game between selfish agents, whose actions lie in a box."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from raidjax.config.checks import reals, refuse, wholes
from raidjax.config.expressions import FUNCTIONS, Expression, numbered, parse
from raidjax.config.functions import Function, as_now
from raidjax.config.settings import Settings, setting
from raidjax.errors import InputError
from raidjax.games.solver import BoxSolver, Solver
from raidjax.numerics import derivatives
from raidjax.numerics.loops import map_rows
from raidjax.numerics.precision import as_float, full_products
from raidjax.problem.feasible import Box, check_bounds
from raidjax.problem.features import Monomials, degree_of, differentiate, exponents

MAX_COORDINATES = 1000

Formula = Callable[..., Any] | str
Bound = ArrayLike | Sequence[float]


def _parameters(table: Any, name: str) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise refuse(name, "a table of named numbers", table)
    for key in table:
        if not isinstance(key, str) or not key.isidentifier() or re.fullmatch(r"x\d+", key) or key in FUNCTIONS:
            raise InputError(f"{name}: {key!r} can't name a parameter; use a word that is no action or function")
    return {key: reals(0, 1, 2)(value, f"{name}.{key}") for key, value in table.items()}


class Game(Settings):
    """The agents' private costs and their feasible actions.

    Build one with `from_costs`, `from_pseudo_gradient` or `from_theta`. Under an incentive p, the
    agents play the game whose pseudo-gradient is G₀(x) + p.
    """

    table = "game"

    lower: Array = setting(reals(0, 1, infinite=True))
    upper: Array = setting(reals(0, 1, infinite=True))
    costs: Any = None
    marginal_costs: Any = None
    theta: Array | None = setting(reals(2), None)
    sizes: tuple[int, ...] | None = setting(wholes(1, MAX_COORDINATES, rank=1), None, static=True)
    parameters: dict[str, Array] | None = setting(_parameters, None)

    @classmethod
    def from_costs(
        cls,
        costs: Sequence[Formula],
        lower: Bound,
        upper: Bound,
        sizes: Sequence[int] | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> Self:
        """A game from each agent's nominal cost ℓᵢ. The pseudo-gradient comes from autodiff.

        Args:
            costs: One for each agent: a function `l(x)` of all actions, `l(x, parameters)` where
                `parameters` is given, or an expression in `x1`, `x2`, … and the parameters' names.
            lower: The least action: a number, or one for each coordinate.
            upper: The greatest action, likewise.
            sizes: How many coordinates each agent owns. One each by default.
            parameters: Named numbers that can be swept and differentiated.

        Examples:
            >>> game = Game.from_costs(["x1*(x1 + x2 - 16)", "x2*(x1 + x2 - 16)"], lower=0, upper=10)
            >>> game.pseudo_gradient([1.0, 2.0]).tolist()
            [-12.0, -11.0]
        """
        return cls.from_table(dict(costs=costs, lower=lower, upper=upper, sizes=sizes, parameters=parameters))

    @classmethod
    def from_pseudo_gradient(
        cls,
        pseudo_gradient: Callable[..., Any] | Sequence[Formula],
        lower: Bound,
        upper: Bound,
        sizes: Sequence[int] | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> Self:
        """A game from G₀: the derivative of each agent's cost in its own coordinates.

        `pseudo_gradient` is a function that returns a vector, or a formula for each coordinate. With
        a function, a bound or `sizes` must show how many coordinates there are.
        """
        table = dict(lower=lower, upper=upper, sizes=sizes, parameters=parameters)
        return cls.from_table({"marginal_costs": pseudo_gradient, **table})

    @classmethod
    def from_theta(cls, theta: Any, lower: Bound, upper: Bound, sizes: Sequence[int] | None = None) -> Self:
        """The game with G₀(x) = Θ*Φ(x). `theta` has a row for each coordinate, over the monomials."""
        return cls.from_table(dict(theta=theta, lower=lower, upper=upper, sizes=sizes))

    def __post_init__(self) -> None:
        super().__post_init__()
        forms = [key for key in ("costs", "marginal_costs", "theta") if getattr(self, key) is not None]
        if len(forms) != 1:
            raise InputError("game needs exactly one of game.costs, game.marginal_costs and game.theta")
        form = forms[0]
        given = getattr(self, form)
        if form == "marginal_costs" and callable(given):
            object.__setattr__(self, form, Function.of(given))
        elif form != "theta":
            if isinstance(given, str) or not isinstance(given, Sequence) or not given:
                raise refuse(f"game.{form}", "a list of formulas", given)
            object.__setattr__(self, form, tuple(given))
        self._check_shapes(form)  # before any formula is parsed, since there may be far too many
        if isinstance(formulas := getattr(self, form), tuple):
            object.__setattr__(self, form, tuple(self._formula(item, form, i) for i, item in enumerate(formulas)))
        object.__setattr__(self, form, getattr(self.as_now(), form))

    def as_now(self) -> Self:
        """The game with what its Python functions compute now, which may not be what they once did."""
        return as_now(self, np.zeros(self.n), *([] if self.parameters is None else [self.parameters]))

    def _formula(self, formula: Any, form: str, index: int) -> Any:
        name = f"game.{form}, entry {index + 1}"
        if callable(formula):
            return Function.of(formula)
        if not isinstance(formula, str):
            raise refuse(name, "an expression in quotes or a function", formula)
        scalars = [key for key, value in (self.parameters or {}).items() if value.ndim == 0]
        return parse(formula, [*numbered("x", range(self.n)), *scalars], name)

    def _check_shapes(self, form: str) -> None:
        n, given = self.n, getattr(self, form)
        if n > MAX_COORDINATES:
            raise InputError(f"a game may have {MAX_COORDINATES:,} coordinates at most; this one has {n:,}")
        if not callable(given) and len(given) != (wanted := len(self.agent_sizes) if form == "costs" else n):
            raise InputError(f"game.{form} has {len(given)} entries, but game.sizes calls for {wanted}")
        if self.theta is not None and degree_of(n, self.theta.shape[1]) is None:
            counts = ", ".join(str(len(exponents(n, degree))) for degree in (1, 2))
            raise InputError(f"game.theta needs a column for each monomial up to some degree: {counts}, …")
        check_bounds(self.lower, self.upper, n)

    @property
    def agent_sizes(self) -> tuple[int, ...]:
        """How many coordinates each agent owns."""
        if self.sizes is not None:
            return self.sizes
        for rows in (self.costs, self.marginal_costs, self.theta, self.lower, self.upper):
            if isinstance(rows, Sequence) or getattr(rows, "shape", None):
                return (1,) * len(rows)  # type: ignore[arg-type]
        raise InputError("the number of coordinates is unknown; give game.sizes, or game.lower as a list")

    @property
    def n(self) -> int:
        """The number of coordinates, which is also the number of prices."""
        return sum(self.agent_sizes)

    @property
    def box(self) -> Box:
        """The feasible actions."""
        return Box.of(jnp.asarray(self.lower), jnp.asarray(self.upper), self.agent_sizes)

    @property
    def solver(self) -> Solver:
        """The solver that suits its structure."""
        return BoxSolver()

    def linearise(self, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """G₀ and its Jacobian."""
        return _linearise(self, x)

    @full_products()
    def pseudo_gradient(self, x: Any) -> Float[Array, " n"]:
        """G₀(x): the derivative of each agent's cost in its own coordinates."""
        return self._marginals(as_float(x))

    def optimal_incentive(self, target: Any) -> Float[Array, " n"]:
        """p* = -G₀(x†), the incentive of Lemma 1 under which `target` is the equilibrium."""
        return -self.pseudo_gradient(target)

    def _marginals(self, x: Any) -> Array:
        """G₀ of an array, or of the list of its entries."""
        if self.theta is not None:
            x = jnp.asarray(x)
            return Monomials(self.box, self._degree)(x) @ jnp.asarray(self.theta, x.dtype).T
        if callable(self.marginal_costs):
            return self._call(self.marginal_costs, x, (self.n,))
        formulas = self.costs or self.marginal_costs
        x = list(x) if any(isinstance(formula, Expression) for formula in formulas) else jnp.asarray(x)
        if self.costs is None:
            return jnp.stack([self._call(formula, x) for formula in formulas])

        def own_slopes(formula: Any, own: slice) -> Array:
            cost = functools.partial(self._call, formula)
            if isinstance(formula, Expression):
                return jnp.stack([derivatives.partial(cost, x, j) for j in range(self.n)[own]])
            return jax.grad(cost)(jnp.asarray(x))[own]

        return jnp.concatenate(list(map(own_slopes, formulas, self.box.owned)))

    @property
    def _degree(self) -> int:
        """That of `theta`, or zero if there is none."""
        return 0 if self.theta is None else degree_of(self.n, self.theta.shape[1]) or 0

    def _call(self, formula: Any, x: Any, shape: tuple[int, ...] = ()) -> Array:
        if isinstance(formula, Expression):
            value = formula(numbered("x", x) | (self.parameters or {}))
        else:
            x = jnp.asarray(x)
            value = jnp.asarray(formula(x) if self.parameters is None else formula(x, self.parameters))
        if value.shape != shape:
            wanted = f"a vector of {shape[0]}" if shape else "one number"
            raise InputError(f"a function of the game must return {wanted}; it returned shape {value.shape}")
        return value.astype(x[0].dtype)


# A solve evaluates the game in many places, and `jit` traces its formulas once for all of them.
@jax.jit
def _linearise(game: Game, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    if not (degree := game._degree):
        return game._marginals(x), derivatives.jacobian(game._marginals, x)
    # Autodiff would carry n tangents through every monomial.
    fewer, rows = Monomials(game.box, degree - 1)(x), jnp.asarray(game.theta, x.dtype)
    return game._marginals(x), map_rows(lambda row: fewer @ differentiate(row, game.n, degree).T, rows)
