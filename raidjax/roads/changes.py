"""What can change on a road network in the course of a run. The planner is told of it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from raidjax.config.checks import reals, traced
from raidjax.config.settings import setting
from raidjax.errors import InputError
from raidjax.problem.changes import Change
from raidjax.problem.prices import check_links
from raidjax.roads.mapping import road_map
from raidjax.roads.network import RoadMap
from raidjax.roads.tables import MAX_ORIGINS, Rows, checked_trips, read_trips

MOVING = "trips", "allowed", "version"
"""The fields of a `RoadMap` that changes alter."""


def _trips(given: Any, name: str) -> tuple[tuple[Any, ...], ...]:
    rows = read_trips(list(given) if isinstance(given, tuple) else given, name)
    ends = np.array(rows.labels, object)[rows.ends]
    return tuple((*pair, count) for pair, (count,) in zip(ends.tolist(), rows.numbers.tolist(), strict=True) if count)


def _closed(given: Any, name: str) -> Any:
    return () if isinstance(given, list | tuple) and not given else check_links(given, name)


class RoadChange(Change):
    """Whatever it leaves out stays as it was.

    Attributes:
        closed: All the links that are closed from then on, each by its two nodes. An empty list opens them again.
        trips: Another table of trips.
        trip_factor: The trips are those of the latest table times this.
    """

    table = "game.changes"

    closed: Any = setting(_closed, None, static=True)
    trips: Any = setting(_trips, None, static=True)
    trip_factor: Array | None = setting(reals(gt=0), None)

    def __check_init__(self) -> None:
        if self.closed is None and self.trips is None and self.trip_factor is None:
            raise InputError(f"game.changes at {self.at:,} changes nothing; give it closed, trips or trip_factor")


def maps(links: Rows, trips: Rows, first_thru_node: int | None, changes: Sequence[RoadChange]) -> list[RoadMap]:
    """The map at first, and after each change. All have the same origins."""
    if traced(changes):
        raise InputError("game.changes can't be traced on roads; `sensitivity` differentiates in its numbers")
    tables = [trips]
    for change in changes:
        name = f"the trips of game.changes at {change.at:,}"
        same = change.trips is None
        tables.append(tables[-1] if same else checked_trips(read_trips(list(change.trips), name), links, name))
    origins = {table.labels[end] for table in tables for end in np.unique(table.ends[:, 0])}
    if len(origins) > MAX_ORIGINS:
        raise InputError(f"with game.changes there are {len(origins):,} origins, and there may be {MAX_ORIGINS:,}")
    found, closed, factor = [road_map(links, trips, first_thru_node, origins)], False, 1
    for change, table in zip(changes, tables[1:], strict=True):
        factor = factor if change.trip_factor is None else change.trip_factor  # type: ignore[assignment]
        try:
            closed = closed if change.closed is None else _closed_links(found[0], change.closed)
            table = table._replace(numbers=factor * table.numbers)
            later = road_map(links, table, first_thru_node, origins, closed, len(found))
        except InputError as error:
            raise InputError(f"after game.changes at {change.at:,}, {error}") from None
        found.append(dataclasses.replace(found[0], **{name: getattr(later, name) for name in MOVING}))
    return found


def _closed_links(roads: RoadMap, wanted: Any) -> Any:
    matches = roads.between(wanted)
    for index in np.flatnonzero(~matches.any(1)):
        raise InputError("there is no link from {} to {} to close".format(*wanted[index]))
    return matches.any(0)
