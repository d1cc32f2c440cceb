"""A game of drivers on a road network. Its actions are the flows on the links, and its prices are tolls."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.config.checks import wholes
from raidjax.config.settings import setting
from raidjax.errors import InputError
from raidjax.games import benchmark
from raidjax.games.conditions import Solvable
from raidjax.games.equilibrium import Equilibrium, SolverStatus
from raidjax.games.game import Game
from raidjax.games.solver import MAX_STEPS, Solver, as_equilibrium
from raidjax.numerics.blocks import Jacobian
from raidjax.numerics.derivatives import without_derivatives
from raidjax.numerics.precision import cast
from raidjax.problem.feasible import Box
from raidjax.problem.task import Task
from raidjax.roads.domain import RoadDomain
from raidjax.roads.network import LinkTimes, RoadMap, TravelTime
from raidjax.roads.tables import Rows, checked_links, checked_trips, read_links, read_positions, read_trips, road_map
from raidjax.roads.tolls import best_tolls
from raidjax.roads.traffic import assign, equilibrate, with_slopes
from raidjax.solvers.multistart import Effort
from raidjax.solvers.solve import usual_tolerance

_PATIENCE = 60
"""Of the search for the best tolls."""


class TrafficSolver(Solver):
    """Its residual is the relative gap, which shortest paths measure."""

    advice = "Check that no subsidy, or noise, makes a cycle of links cost less than nothing"

    def sizes(self, box: Box) -> tuple[int, int]:
        origins, nodes = _map(box).trips.shape
        return origins * (nodes**2 + box.n**2), nodes

    def newton_only(self) -> Self:
        return self

    def solve(self, game: Solvable, incentive: Array, start: Array | None = None, far: bool = True) -> Equilibrium:
        game = cast(game, incentive.dtype)
        box, tolerance = game.box, usual_tolerance(incentive.dtype) if self.tolerance is None else self.tolerance
        solve = assign if self.differentiable else equilibrate
        found = solve(_map(box), lambda x: game.pseudo_gradient(x) + incentive, tolerance, self.max_steps)
        equilibrium = as_equilibrium(box, found.x, found.meets(tolerance), found.gap, self.max_steps >= MAX_STEPS)
        status = jnp.where(found.looping, jnp.int8(SolverStatus.NEGATIVE_CYCLE), equilibrium.status)  # type: ignore[arg-type]
        return equilibrium._replace(status=status, routes=found.routes)


def _map(box: Box) -> RoadMap:
    assert isinstance(box.domain, RoadDomain)
    return box.domain.roads


def _fits_a_float(label: Any) -> bool:
    return isinstance(label, int) and abs(label) <= 10**15


class Roads(Game):
    """Build one with `Game.from_roads`."""

    marks = ("roads", "trips")
    unobservable = "roads can only be simulated: learning them takes the routes in use, which no log or `tell` has"

    lower: Array = None  # type: ignore[assignment]
    upper: Array = None  # type: ignore[assignment]
    roads: Any = None
    trips: Any = None
    nodes: Any = None
    first_thru_node: int | None = setting(wholes(0, 10**15), None, static=True)
    map: RoadMap = None  # type: ignore[assignment]

    @classmethod
    def names(cls) -> list[str]:
        """The bounds and the map follow from the rest."""
        return [name for name in super().names() if name not in ("lower", "upper", "map")]

    def _settle_costs(self) -> None:
        for key in Game.names():
            if key not in ("lower", "upper") and getattr(self, key) is not None:
                raise InputError(f"game.{key} can't go with game.roads")
        if self.roads is None or self.trips is None:
            raise InputError("a road network needs both game.roads and game.trips")
        links, first = read_links(self.roads)
        trips = checked_trips(read_trips(self.trips), checked_links(links))
        first = first if self.first_thru_node is None else self.first_thru_node
        object.__setattr__(self, "map", road_map(links, trips, first))
        positions = None if self.nodes is None else read_positions(self.nodes, links.labels)
        found: dict[str, Any] = dict(roads=self._array(links), trips=self._array(trips), first_thru_node=first)
        found |= dict(
            nodes=positions and self._array(positions), lower=np.zeros(()), upper=np.asarray(trips.numbers.sum())
        )
        for name, value in found.items():
            object.__setattr__(self, name, value)

    @property
    def _numbered(self) -> bool:
        """Whether a float can hold each node's label. If not, the arrays have its place in `map.node_names`."""
        return all(map(_fits_a_float, self.map.node_names))

    def _array(self, rows: Rows) -> np.ndarray:
        if self._numbered:
            ends = np.array([label if _fits_a_float(label) else np.nan for label in rows.labels], float)[rows.ends]
        else:
            ends = np.where((places := rows.among(self.map.node_names)) < 0, np.nan, places)
        return np.hstack([ends, rows.numbers])[~np.isnan(ends).any(1)]  # a position may be of no node of ours

    def written(self, name: str, labelled: bool) -> Any:
        rows, count = super().written(name, labelled), {"roads": 2, "trips": 2, "nodes": 1}.get(name)
        if count is None or rows is None or self._numbered:
            return rows
        return [[*(self.map.node_names[int(end)] for end in row[:count]), *row[count:]] for row in rows.tolist()]

    def to_table(self) -> dict[str, Any]:
        return {name: self.written(name, labelled=True) for name in super().to_table()}

    @property
    def agent_sizes(self) -> tuple[int, ...]:
        return (len(self.roads),)

    @property
    def plain(self) -> bool:
        return False

    @property
    def solver(self) -> Solver:
        return TrafficSolver()

    @property
    def domain(self) -> RoadDomain:
        return RoadDomain(self.map)

    def as_now(self) -> Self:
        return self

    @property
    def times(self) -> LinkTimes:
        """The private costs."""
        free, b = jnp.asarray(self.roads).T[3:5]
        return LinkTimes(self.map, free, free * b)

    def best_response(self, x: Array, price: Array, solver: Solver) -> Array:
        """No one driver makes a difference to the times, so all take the shortest routes."""
        return self.map.all_or_nothing(self.pseudo_gradient(x) + price)

    def with_social_cost(self, task: Task) -> Task:
        return dataclasses.replace(task, formula=TravelTime(self.times))

    def best_prices(
        self, task: Task, guess: benchmark.Guess | None, effort: Effort, differentiable: bool
    ) -> benchmark.Benchmark:
        search = benchmark.TOLERANCE, benchmark.STEPS, _PATIENCE, effort
        tolls = None if guess is None else guess.incentive
        optima, aim, unpriced = without_derivatives(lambda: best_tolls(self.times, task, tolls, *search))
        return benchmark.of_optima(self, self.solver, task, optima, aim, None if differentiable else unpriced)

    def _marginals(self, x: Any) -> Array:
        x = jnp.asarray(x)
        return cast(self, x.dtype).times(x)

    def jacobian(self, x: Array) -> Jacobian:
        return Jacobian(with_slopes(self._marginals, x)[1][None])

    def linearise(self, x: Array) -> tuple[Array, Array]:
        return self._marginals(x), jnp.diag(self.jacobian(x).own[0])
