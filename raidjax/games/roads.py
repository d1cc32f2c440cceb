"""A game of drivers on a road network. Its actions are the flows on the links, and its prices are tolls."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.config.checks import reals, traced, wholes
from raidjax.config.settings import setting
from raidjax.errors import InputError
from raidjax.games import benchmark
from raidjax.games.conditions import Solvable
from raidjax.games.equilibrium import Equilibrium, SolverStatus
from raidjax.games.game import Game
from raidjax.games.solver import Solver, as_equilibrium
from raidjax.numerics.blocks import Jacobian
from raidjax.numerics.derivatives import without_derivatives
from raidjax.numerics.precision import cast
from raidjax.problem.feasible import Box
from raidjax.problem.task import Task
from raidjax.roads.changes import MOVING, RoadChange, maps
from raidjax.roads.columns import LINK
from raidjax.roads.domain import RoadDomain
from raidjax.roads.network import ByOrigin, LinkTimes, RoadMap, TravelTime
from raidjax.roads.tables import FACTORS, Rows, checked_links, checked_trips, read_links, read_positions, read_trips
from raidjax.roads.tolls import best_tolls
from raidjax.roads.traffic import MOST_STEPS, LinkCosts, all_or_nothing, differentiable, equilibrate, with_slopes
from raidjax.solvers.multistart import Effort

_PATIENCE = 60
"""Of the search for the best tolls."""
_SWEEPS = 1000
"""About how many operations a solve takes for each origin and link."""


class TrafficSolver(Solver):
    """Its residual is the relative gap, which shortest paths measure.

    Attributes:
        start: Each origin's flows at some equilibrium, from which a solve starts unless it is given others.
    """

    start: ByOrigin | None = None

    advice = "Check that no subsidy, or noise, makes a cycle of links cost less than nothing"
    on_host = True

    def start_from(self, found: Equilibrium) -> Array:
        return found.x if found.origin_flows is None else found.origin_flows

    def near(self, game: Solvable, incentive: Array) -> Self:
        """Solves that all start from one equilibrium don't depend on each other, so a run has one result."""
        return dataclasses.replace(self, start=equilibrate(_map(game.box), _costs(game, incentive)).flows)

    def sizes(self, box: Box) -> tuple[int, int]:
        return _map(box).allowed.size + box.n**2, _SWEEPS

    def newton_only(self) -> Self:
        return self

    def solve(self, game: Solvable, incentive: Array, start: Array | None = None, far: bool = True) -> Equilibrium:
        game = cast(game, incentive.dtype)
        roads, costs = _map(game.box), _costs(game, incentive)
        if start is not None and start.ndim > 1 and start.shape != roads.allowed.shape:
            raise InputError(f"start has the flows of {len(start):,} origins, and the game has {len(roads.origins):,}")
        start = self.start if start is None or start.ndim == 1 else start
        found = equilibrate(roads, costs, start, self.tolerance, self.max_steps)
        found = differentiable(roads, costs, found) if self.differentiable else found
        equilibrium = as_equilibrium(game.box, found.x, found.converged, found.gap, self.max_steps >= MOST_STEPS)
        status = jnp.where(found.looping, jnp.int8(SolverStatus.NEGATIVE_CYCLE), equilibrium.status)  # type: ignore[arg-type]
        flows = found.flows if self.start is None else None  # a study has no use for them
        return equilibrium._replace(status=status, routes=found.flows > 0, origin_flows=flows)


def _costs(game: Solvable, incentive: Array) -> LinkCosts:
    """Those of a network, or of any game on its flows whose costs are linear, as those of a projection are."""
    if isinstance(game, Roads):
        return LinkCosts(game.private_times, incentive)
    ones = jnp.ones_like(incentive)
    return LinkCosts(LinkTimes(*with_slopes(game.pseudo_gradient, 0 * ones), ones, ones), incentive)


def _map(box: Box) -> RoadMap:
    assert isinstance(box.domain, RoadDomain)
    return box.domain.roads


def _moving(roads: RoadMap) -> dict[str, Any]:
    return {name: getattr(roads, name) for name in MOVING}


def _fits_a_float(label: Any) -> bool:
    return isinstance(label, int) and abs(label) <= 10**15


class Roads(Game):
    """Build one with `Game.from_roads`."""

    marks = ("roads", "trips")
    version_paths = ("game.map", "task.box.domain.roads")

    lower: Array = None  # type: ignore[assignment]
    upper: Array = None  # type: ignore[assignment]
    roads: Any = None
    trips: Any = None
    nodes: Any = None
    first_thru_node: int | None = setting(wholes(0, 10**15), None, static=True)
    distance_factor: Array | None = setting(reals(ge=0), None)
    toll_factor: Array | None = setting(reals(ge=0), None)
    changes: tuple[RoadChange, ...] | None = setting(RoadChange.listed(), None, keyword=True)  # type: ignore[assignment]
    map: RoadMap = None  # type: ignore[assignment]
    later: tuple[dict[str, Any], ...] = ()
    """What differs in the map after each change."""

    @classmethod
    def names(cls) -> list[str]:
        """The bounds and the maps follow from the rest."""
        return [name for name in super().names() if name not in ("lower", "upper", "map", "later")]

    def _settle_costs(self) -> None:
        for key in Game.names():
            if key not in ("lower", "upper", "changes", "context") and getattr(self, key) is not None:
                raise InputError(f"game.{key} can't go with game.roads")
        if self.roads is None or self.trips is None:
            raise InputError("a road network needs both game.roads and game.trips")
        given = {name: getattr(self, name) for name in ("first_thru_node", "distance_factor", "toll_factor")}
        links, found = read_links(self.roads, {name: value for name, value in given.items() if value is not None})
        trips = checked_trips(read_trips(self.trips), checked_links(links))
        first = found["first_thru_node"] = int(found["first_thru_node"]) if "first_thru_node" in found else None
        network, *later = maps(links, trips, first, self.changes or ())
        if links.numbers.shape[1] > len(LINK):
            found |= {name: reals(ge=0)(found.get(name, 0), f"game.{name}") for name in FACTORS}
            if (tolls := links.numbers[:, -1]).any() and (traced(found["toll_factor"]) or found["toll_factor"]):
                network = dataclasses.replace(network, charges=found["toll_factor"] * tolls)
        object.__setattr__(self, "map", network)
        positions = None if self.nodes is None else read_positions(self.nodes, links.labels)
        found |= dict(roads=self._array(links), trips=self._array(trips), nodes=positions and self._array(positions))
        most = max([trips.numbers.sum(), *(each.trips.sum() for each in later)])
        found |= dict(lower=np.zeros(()), upper=np.asarray(most), later=tuple(map(_moving, later)))
        for name, value in found.items():
            object.__setattr__(self, name, value)

    def _check_changes(self) -> None:
        """Their maps have been made already."""

    def versions(self) -> list[dict[str, Any]]:
        return [_moving(self.map) if self.later else {}, *self.later]

    def with_values(self, values: Mapping[str, Any]) -> Self:
        game = copy.copy(self)
        for name, value in dict(map=dataclasses.replace(self.map, **values), changes=None, later=()).items():
            object.__setattr__(game, name, value)
        return game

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

    def as_known(self) -> Self:
        if self.changes:
            raise InputError("a live planner can't follow game.changes on roads")
        table = {key: value for key, value in self.to_table().items() if key != "nodes"}
        links = [[*row[:3], 1.0, 0.15, *row[5:]] for row in np.asarray(table["roads"], object).tolist()]
        return self.from_table(table | {"roads": links})

    def as_now(self) -> Self:
        return self

    @property
    def times(self) -> LinkTimes:
        """What a trip over each link costs society, with the time that stands for its length."""
        capacity, free, b, power, *extras = jnp.asarray(self.roads).T[2:]
        return LinkTimes(free + self.distance_factor * extras[0] if extras else free, free * b, capacity, power)

    @property
    def private_times(self) -> LinkTimes:
        """What it costs the driver, who also pays any toll that is there already."""
        if self.toll_factor is None:
            return self.times
        return self.times.plus(self.toll_factor * jnp.asarray(self.roads)[:, -1])

    def best_response(self, x: Array, price: Array, solver: Solver) -> Array:
        """No one driver makes a difference to the times, so all take the shortest routes."""
        return all_or_nothing(self.map, self.pseudo_gradient(x) + price).sum(0)

    def with_social_cost(self, task: Task) -> Task:
        return dataclasses.replace(task, formula=TravelTime(self.times))

    def best_prices(
        self, task: Task, guess: benchmark.Guess | None, effort: Effort, differentiable: bool
    ) -> benchmark.Benchmark:
        search = benchmark.TOLERANCE, benchmark.STEPS, _PATIENCE, effort
        tolls = None if guess is None else guess.incentive
        optima, aim, unpriced = without_derivatives(lambda: best_tolls(self.map, self.times, task, tolls, *search))
        return benchmark.of_optima(self, self.solver, task, optima, aim, None if differentiable else unpriced)

    def _marginals(self, x: Any) -> Array:
        x = jnp.asarray(x)
        return cast(self, x.dtype).private_times(x)

    def jacobian(self, x: Array) -> Jacobian:
        return Jacobian(with_slopes(self._marginals, x)[1][None])

    def linearise(self, x: Array) -> tuple[Array, Array]:
        return self._marginals(x), jnp.diag(self.jacobian(x).own[0])
