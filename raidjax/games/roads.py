"""A game of drivers on a road network. Its actions are the flows on the links, and its prices are tolls."""

from collections.abc import Collection
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.config.checks import wholes
from raidjax.config.settings import setting
from raidjax.errors import InputError
from raidjax.games.game import Game
from raidjax.games.road_tables import checked_links, checked_trips, read_rows, road_map
from raidjax.games.solver import Solver, TrafficSolver
from raidjax.numerics.blocks import Jacobian
from raidjax.numerics.precision import cast
from raidjax.problem.roads import LinkTimes, RoadMap
from raidjax.solvers.traffic import with_slopes


class Roads(Game):
    """Build one with `Game.from_roads`."""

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
        links = checked_links(read_rows(self.roads, "roads"))
        trips = checked_trips(read_rows(self.trips, "trips"), links)
        first = links.first_thru_node if self.first_thru_node is None else self.first_thru_node
        nodes = None if self.nodes is None else read_rows(self.nodes, "nodes").values
        for node in [] if nodes is None else np.setdiff1d(links.values[:, :2], nodes[:, 0]):
            raise InputError(f"game.nodes has no position for node {node:.0f}")
        found: dict[str, Any] = dict(
            roads=links.values, trips=trips.values, nodes=nodes, map=road_map(links, trips, first)
        )
        found |= dict(first_thru_node=first, lower=np.zeros(()), upper=np.asarray(trips.values[:, 2].sum()))
        for name, value in found.items():
            object.__setattr__(self, name, value)

    @property
    def agent_sizes(self) -> tuple[int, ...]:
        return (len(self.roads),)

    @property
    def plain(self) -> bool:
        return False

    @property
    def solver(self) -> Solver:
        return TrafficSolver()

    def scope(self, names: Collection[str] | None = None) -> RoadMap:
        return self.map

    def as_now(self) -> Self:
        return self

    @property
    def times(self) -> LinkTimes:
        """The private costs."""
        free, b = jnp.asarray(self.roads).T[3:5]
        return LinkTimes(self.map, free, free * b)

    def _marginals(self, x: Any) -> Array:
        x = jnp.asarray(x)
        return cast(self, x.dtype).times(x)

    def jacobian(self, x: Array) -> Jacobian:
        return Jacobian(with_slopes(self._marginals, x)[1][None])

    def linearise(self, x: Array) -> tuple[Array, Array]:
        return self._marginals(x), jnp.diag(self.jacobian(x).own[0])
