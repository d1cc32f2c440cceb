"""A game between selfish agents, whose actions lie in a box and may have to meet linear constraints."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from raidjax.config.checks import reals, refuse, wholes
from raidjax.config.expressions import Expression, numbered, parse
from raidjax.config.functions import Function, as_now
from raidjax.config.settings import entries, setting
from raidjax.errors import InputError
from raidjax.games.benchmark import Benchmark, Guess, searched
from raidjax.games.changing import Changing
from raidjax.games.moves import Alone
from raidjax.games.solver import BoxSolver, Solver, StructuredSolver
from raidjax.numerics import derivatives
from raidjax.numerics.blocks import Jacobian
from raidjax.numerics.compilation import jit
from raidjax.numerics.loops import map_rows
from raidjax.numerics.precision import as_float, full_products
from raidjax.problem.actions import MAX_COORDINATES
from raidjax.problem.changes import GameChange
from raidjax.problem.feasible import Box
from raidjax.problem.features import Monomials, degree_of, differentiate, exponents
from raidjax.problem.labels import keyed
from raidjax.problem.task import Task
from raidjax.problem.types import check_parameters
from raidjax.solvers.multistart import Effort

Formula = Callable[..., Any] | str
Bound = ArrayLike | Sequence[float]


class Game(Changing):
    """The agents' private costs and their feasible actions.

    Build one with `from_costs`, `from_pseudo_gradient`, `from_theta`, `from_population` or `from_roads`. Under an
    incentive p, the agents play the game whose pseudo-gradient is G₀(x) + p.
    """

    lower: Array = setting(keyed(reals(0, 1, infinite=True)))
    upper: Array = setting(keyed(reals(0, 1, infinite=True)))
    costs: Any = None
    marginal_costs: Any = None
    theta: Array | None = setting(reals(2), None)
    sizes: tuple[int, ...] | None = setting(wholes(1, MAX_COORDINATES, rank=1), None, static=True)
    parameters: dict[str, Array] | None = setting(check_parameters, None)
    changes: tuple[GameChange, ...] | None = setting(GameChange.listed(), None, keyword=True)

    marks: ClassVar[tuple[str, ...]] = ()
    """For a subclass, the keys by which a table `[game]` is known to be of its kind."""

    @classmethod
    def from_table(cls, table: Any, name: str = "") -> Self:
        kind = cls.kind_of(table) if cls is Game and isinstance(table, Mapping) else cls
        return super().from_table(table, name) if kind is cls else kind.from_table(table, name)

    @classmethod
    def kind_of(cls, table: Mapping[str, Any]) -> type[Self]:
        """The class of the game that a table `[game]` describes."""
        keys = entries(table, "game").keys()
        return next((kind for kind in cls.__subclasses__() if not keys.isdisjoint(kind.marks)), cls)

    @classmethod
    def from_population(
        cls,
        cost: Formula,
        lower: Bound,
        upper: Bound,
        *,
        agents: int | None = None,
        size: int | None = None,
        types: Any = None,
        parameters: Mapping[str, Any] | None = None,
        network: Any = None,
        labels: Sequence[str | int] | None = None,
        action_labels: Sequence[str | int] | None = None,
        constraints: Sequence[str] | None = None,
    ) -> Self:
        """A game in which every agent has the same cost formula, with types of its own.

        Args:
            cost: An expression, or a function for one agent. Both may use `x`, the agent's own action; `total` and
                `mean`, over all agents; `neighbours`, the weighted sum over its neighbours; and the types and the
                parameters. A function is given those that its arguments name.
            lower: The least action: a number, or one for each of an agent's coordinates, or of all agents'.
            upper: The greatest action, likewise.
            agents: How many there are, if neither a type nor a graph shows that.
            size: The coordinates of each. Actions are ordered agent by agent.
            types: A table with a row for each agent. Or by name: arrays, values by label, uniform draws
                `{"low", "high", "seed"}`, or columns of tables `{"file", "column"}`.
            parameters: Named numbers that all agents share. Each may have an entry for every coordinate of an agent.
            network: Undirected edges `[i, j]` or `[i, j, weight]`, by the agents' labels or numbered from 1; a table of
                those; a networkx graph; or a symmetric SciPy sparse matrix.
            labels: The agents', in order. By default, any that the types or the network have.
            action_labels: What results call an agent's coordinates.
            constraints: Linear ones: each agent's own, such as `"sum(x) == energy"`, or shared, as `"total <= 9"` is.

        Examples:
            >>> cost = "x^2/2 - x*(value + neighbours/4)"
            >>> game = Game.from_population(cost, 0, 9, types={"value": [1, 2, 3]}, network=[[1, 2], [2, 3]])
            >>> game.pseudo_gradient([4.0, 4.0, 4.0]).tolist()
            [2.0, 0.0, 0.0]
        """
        table = dict(agents=agents, size=size, types=types, parameters=parameters, network=network)
        table |= dict(labels=labels, action_labels=action_labels)
        return Game.from_table(dict(cost=cost, lower=lower, upper=upper, constraints=constraints, **table))  # type: ignore[return-value]

    @classmethod
    def from_roads(
        cls,
        roads: Any,
        trips: Any,
        *,
        nodes: Any = None,
        first_thru_node: int | None = None,
        distance_factor: float | None = None,
        toll_factor: float | None = None,
    ) -> Self:
        """Drivers on a road network, who each take a route of the least time plus toll.

        The actions are the flows on the links, in their order. A link takes the time
        free_flow_time·(1 + b·(flow/capacity)^power), where b is 0.15 and the power is 4 unless they are given.

        Args:
            roads: A TNTP file; a table with the columns `from`, `to`, `capacity`, `free_flow_time`,
                `b` and `power`; rows of those; or a networkx graph whose edges have the last four as attributes.
            trips: A TNTP file; a table or rows of `origin`, `destination` and `trips`; or a dictionary of those.
            nodes: Positions for the map: a TNTP file, a table or rows of `node`, `x` and `y`, or a dictionary.
            first_thru_node: Nodes with lower numbers are only origins and destinations. By default, as the file says.
            distance_factor: The time that drivers and society count for each unit of a link's `length`.
            toll_factor: The time that drivers count for each unit of a `toll` that is there already. Both factors are
                as the file says by default, or else zero.

        Examples:
            >>> game = Game.from_roads([[1, 2, 100, 10, 1, 2], [1, 2, 100, 30, 0, 1]], {(1, 2): 300})
            >>> game.pseudo_gradient([200.0, 100.0]).tolist()
            [50.0, 30.0]
        """
        table = dict(roads=roads, trips=trips, nodes=nodes, first_thru_node=first_thru_node)
        table |= dict(distance_factor=distance_factor, toll_factor=toll_factor)
        return Game.from_table(table)  # type: ignore[return-value]

    @classmethod
    def from_costs(
        cls,
        costs: Sequence[Formula],
        lower: Bound,
        upper: Bound,
        sizes: Sequence[int] | None = None,
        parameters: Mapping[str, Any] | None = None,
        constraints: Sequence[str] | None = None,
    ) -> Self:
        """A game from each agent's nominal cost ℓᵢ. The pseudo-gradient comes from autodiff.

        Args:
            costs: One for each agent: a function `l(x)` of all actions, `l(x, parameters)` where
                `parameters` is given, or an expression in `x1`, `x2`, … and the parameters' names.
            lower: The least action: a number, or one for each coordinate.
            upper: The greatest action, likewise.
            sizes: How many coordinates each agent owns. One each by default.
            parameters: Named numbers that can be swept and differentiated.
            constraints: Linear ones, such as `"x1 + x2 <= 5"`. Agents who share one face the same multiplier.

        Examples:
            >>> game = Game.from_costs(["x1*(x1 + x2 - 16)", "x2*(x1 + x2 - 16)"], lower=0, upper=10)
            >>> game.pseudo_gradient([1.0, 2.0]).tolist()
            [-12.0, -11.0]
        """
        table = dict(lower=lower, upper=upper, sizes=sizes, parameters=parameters, constraints=constraints)
        return cls.from_table({"costs": costs, **table})

    @classmethod
    def from_pseudo_gradient(
        cls,
        pseudo_gradient: Callable[..., Any] | Sequence[Formula],
        lower: Bound,
        upper: Bound,
        sizes: Sequence[int] | None = None,
        parameters: Mapping[str, Any] | None = None,
        constraints: Sequence[str] | None = None,
    ) -> Self:
        """A game from G₀: the derivative of each agent's cost in its own coordinates.

        `pseudo_gradient` is a function that returns a vector, or a formula for each coordinate. With
        a function, a bound or `sizes` must show how many coordinates there are.
        """
        table = dict(lower=lower, upper=upper, sizes=sizes, parameters=parameters, constraints=constraints)
        return cls.from_table({"marginal_costs": pseudo_gradient, **table})

    @classmethod
    def from_theta(cls, theta: Any, lower: Bound, upper: Bound, sizes: Sequence[int] | None = None) -> Self:
        """The game with G₀(x) = Θ*Φ(x). `theta` has a row for each coordinate, over the monomials."""
        return cls.from_table(dict(theta=theta, lower=lower, upper=upper, sizes=sizes))

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle_costs()
        self.settle_actions()
        self._check_changes()

    def _settle_costs(self) -> None:
        for key in ("agents", "size", "types", "network"):
            if getattr(self, key) is not None:
                raise InputError(f"game.{key} is for a population, whose agents share one formula: game.cost")
        forms = [key for key in ("costs", "marginal_costs", "theta") if getattr(self, key) is not None]
        if len(forms) != 1:
            raise InputError("game needs exactly one of game.costs, game.marginal_costs, game.theta and game.cost")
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
        return as_now(self, np.zeros(self.n), *([] if self.parameters is None else [self._named]))

    def _formula(self, formula: Any, form: str, index: int) -> Any:
        name = f"game.{form}, entry {index + 1}"
        if callable(formula):
            return Function.of(formula)
        if not isinstance(formula, str):
            raise refuse(name, "an expression in quotes or a function", formula)
        return parse(formula, self.scope().names(self.n), name)

    def _check_shapes(self, form: str) -> None:
        n, given = self.n, getattr(self, form)
        if n > MAX_COORDINATES:
            raise InputError(
                f"a game may have {MAX_COORDINATES:,} coordinates at most, unless it is a population; got {n:,}"
            )
        if not callable(given) and len(given) != (wanted := len(self.agent_sizes) if form == "costs" else n):
            raise InputError(f"game.{form} has {len(given)} entries, but game.sizes calls for {wanted}")
        if self.theta is not None and degree_of(n, self.theta.shape[1]) is None:
            counts = ", ".join(str(len(exponents(n, degree))) for degree in (1, 2))
            raise InputError(f"game.theta needs a column for each monomial up to some degree: {counts}, …")

    @property
    def agent_sizes(self) -> tuple[int, ...]:
        """How many coordinates each agent owns."""
        if sizes := super().agent_sizes:
            return sizes
        for rows in (self.costs, self.marginal_costs, self.theta, self.lower, self.upper):
            if isinstance(rows, Sequence) or getattr(rows, "shape", None):
                return (1,) * len(rows)  # type: ignore[arg-type]
        raise InputError("the number of coordinates is unknown; give game.sizes, or game.lower as a list")

    @property
    def plain(self) -> bool:
        """Whether it is the paper's kind of game: a few agents with formulas of their own, on a box."""
        return not (self.constraints or self.agents or self.has_fixed)

    @property
    def solver(self) -> Solver:
        """The solver that suits its structure."""
        return BoxSolver() if self.plain else StructuredSolver()

    def jacobian(self, x: Float[Array, " n"]) -> Jacobian:
        """∇G₀ in the form that suits its structure. A slope that is infinite at a bound counts as zero."""
        matrix = self.linearise(x)[1]
        return Jacobian(jnp.where(jnp.isfinite(matrix), matrix, 0)[None])

    def linearise(self, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """G₀ and its Jacobian."""
        return _linearise(self, x)

    @full_products()
    def pseudo_gradient(self, x: Any) -> Float[Array, " n"]:
        """G₀(x): the derivative of each agent's cost in its own coordinates."""
        return self._marginals(as_float(x))

    def against(self, own: Float[Array, " n"], others: Float[Array, " n"]) -> Float[Array, " n"]:
        """Each agent's marginal costs at its `own` actions, were all the other agents at `others`."""
        owner = np.repeat(np.arange(len(self.agent_sizes)), self.agent_sizes)
        mine = jnp.asarray(owner[None] == np.arange(len(self.agent_sizes))[:, None])
        return map_rows(lambda mine: jnp.where(mine, self._marginals(jnp.where(mine, own, others)), 0), mine).sum(0)

    def best_response(self, x: Float[Array, " n"], price: Float[Array, " n"], solver: Solver) -> Float[Array, " n"]:
        """What each agent would do if the others stayed at x, or NaN. A constraint that they share is met jointly."""
        return solver.solve(Alone(self, x), price, jax.lax.stop_gradient(x)).or_nan()

    def as_known(self) -> Self | None:
        """A game of the same kind without the private costs, if its bounds and constraints would not describe it."""
        return None

    def with_social_cost(self, task: Task) -> Task:
        """A task, with the social cost that this kind of game defines, if any."""
        return task

    def best_prices(self, task: Task, guess: Guess | None, effort: Effort, differentiable: bool) -> Benchmark:
        """Those of a planner who knew the costs, by a search."""
        return searched(self, self.solver, task, guess, effort, differentiable)

    def optimal_incentive(self, target: Any) -> Float[Array, " n"]:
        """p* = -G₀(x†), the incentive of Lemma 1 under which `target` is the equilibrium."""
        return -self.pseudo_gradient(target)

    def _marginals(self, x: Any) -> Array:
        """G₀ of an array, or of the list of its entries."""
        if self.theta is not None:
            x = jnp.asarray(x)
            return Monomials(self._bounds, self._degree)(x) @ jnp.asarray(self.theta, x.dtype).T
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

        return jnp.concatenate(list(map(own_slopes, formulas, self._bounds.owned)))

    @property
    def _named(self) -> dict[str, Any]:
        return self.scope().shared

    @property
    def _bounds(self) -> Box:
        return Box.of(self.lower, self.upper, self.agent_sizes)

    @property
    def _degree(self) -> int:
        """That of `theta`, or zero if there is none."""
        return 0 if self.theta is None else degree_of(self.n, self.theta.shape[1]) or 0

    def _call(self, formula: Any, x: Any, shape: tuple[int, ...] = ()) -> Array:
        if isinstance(formula, Expression):
            value = formula(numbered("x", x) | self._named)
        else:
            x = jnp.asarray(x)
            value = jnp.asarray(formula(x) if self.parameters is None else formula(x, self._named))
        if value.shape != shape:
            wanted = f"a vector of {shape[0]}" if shape else "one number"
            raise InputError(f"a function of the game must return {wanted}; it returned shape {value.shape}")
        return value.astype(x[0].dtype)


# A solve evaluates the game in many places, and `jit` traces its formulas once for all of them.
@jit
def _linearise(game: Game, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    if not (degree := game._degree):
        return game._marginals(x), derivatives.jacobian(game._marginals, x)
    # Autodiff would carry n tangents through every monomial.
    fewer, rows = Monomials(game._bounds, degree - 1)(x), jnp.asarray(game.theta, x.dtype)
    return game._marginals(x), map_rows(lambda row: fewer @ differentiate(row, game.n, degree).T, rows)
