"""The named numbers of a game: parameters, which all agents share, and types, which each has of its own."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from raidjax.config.checks import canonical, reals, refuse, traced, wholes
from raidjax.config.expressions import FUNCTIONS
from raidjax.config.settings import Settings, entries, setting
from raidjax.errors import InputError
from raidjax.numerics.precision import namespace
from raidjax.problem.labels import keyed
from raidjax.problem.type_tables import Tabled, apart_from, read_type, read_types
from raidjax.tabular.options import Options
from raidjax.tabular.tables import is_table


class Drawn(Settings):
    """A type that is uniform from `low` to `high`. Those may be lists, for a draw in each of an agent's coordinates."""

    table = "game.types.drawn"

    low: Array = setting(reals(0, 1))
    high: Array = setting(reals(0, 1))
    seed: int | None = setting(wholes(0, 2**63 - 1), None, static=True)

    def __check_init__(self) -> None:
        if len({np.shape(self.low), np.shape(self.high)} - {()}) > 1:
            raise InputError(f"{self.table}.low and {self.table}.high must have the same length")
        if not traced((self.low, self.high)) and np.any(self.low > self.high):
            raise InputError(f"{self.table}.low must not be above {self.table}.high")

    def values(self, agents: int, name: str) -> Any:
        """A row for each agent. With no seed, the type's `name` is the seed, so that two types are independent."""
        xp, width = namespace(self.low, self.high), self.high - self.low
        unit = np.random.default_rng(list(name.encode()) if self.seed is None else self.seed)
        draws = unit.random((agents, *np.shape(width))).astype(width.dtype)
        return xp.broadcast_to(self.low, draws.shape) + xp.broadcast_to(width, draws.shape) * draws


def in_rows(value: Any, agents: Any, name: str) -> Any:
    """The array that a type or a parameter stands for."""
    return value.values(agents, name) if isinstance(value, Drawn) else value


def check_names(table: Any, name: str, noun: str = "parameter") -> Mapping[str, Any]:
    """Check that formulas could use the keys of a table."""
    if not isinstance(table, Mapping):
        raise refuse(name, "a table of named numbers", table)
    for key in table:
        if not isinstance(key, str) or not key.isidentifier() or re.fullmatch(r"x\d+", key) or key in FUNCTIONS:
            raise InputError(f"{name}: {key!r} can't name a {noun}; use a word that is no action or function")
    return table


def check_parameters(table: Any, name: str) -> dict[str, Any]:
    """Check `game.parameters`."""
    return {key: reals(0, 1, 2)(value, f"{name}.{key}") for key, value in check_names(table, name).items()}


def check_types(table: Any, name: str) -> dict[str, Any]:
    """Check `game.types`, and read those that are in tables. A population then matches them to its agents."""
    given = read_types(table, name) if is_table(table) else table
    return apart_from({key: _type(value, f"{name}.{key}") for key, value in check_names(given, name).items()})


def _type(value: Any, name: str) -> Any:
    if isinstance(value, Tabled):
        return value
    if Options.are_in(value):
        return read_type(entries(value, name), name)
    if isinstance(value, Drawn) or (isinstance(value, Mapping) and set(map(canonical, value)) & set(Drawn.names())):
        return Drawn.from_table(value, name)
    return keyed(reals(1, 2))(value, name)
