"""What changes in the course of a run: the planner's target, or the game."""

import itertools
from typing import Any

from jax import Array

from raidjax.config.checks import Check, reals, refuse, wholes
from raidjax.config.settings import Settings, setting
from raidjax.errors import InputError
from raidjax.problem.labels import keyed
from raidjax.problem.types import check_parameters, check_types


class Change(Settings):
    """Something that holds from round `at` on."""

    at: int = setting(wholes(2, 10**18), static=True)

    @classmethod
    def listed(cls) -> Check:
        """The check of a list of these, which puts them in order."""

        def check(value: Any, name: str) -> tuple[Change, ...]:
            if not isinstance(value, list | tuple):
                raise refuse(name, f"a list of tables with {', '.join(cls.names())}, each under [[{name}]]", value)
            changes = sorted(map(cls.from_table, value), key=lambda change: change.at)
            for earlier, later in itertools.pairwise(changes):
                if earlier.at == later.at:
                    raise InputError(f"{name} has two entries at round {later.at:,}")
            return tuple(changes)

        return check

    def announced(self, known: set[str]) -> bool:
        """Whether a planner is told of it, whose own formulas use the `known` names."""
        return True


class GoalChange(Change):
    """Another target."""

    table = "goal.changes"

    target: Array = setting(keyed(reals(0, 1)))


class GameChange(Change):
    """Other values for some of the parameters and types. The rest stay as they were."""

    table = "game.changes"

    parameters: dict[str, Array] | None = setting(check_parameters, None)
    types: dict[str, Any] | None = setting(check_types, None)

    def __check_init__(self) -> None:
        if not self.values:
            raise InputError(f"game.changes at {self.at:,} changes nothing; give it parameters or types")

    def announced(self, known: set[str]) -> bool:
        return not known.isdisjoint(self.values)

    @property
    def values(self) -> dict[str, Any]:
        """Both, by name."""
        return (self.parameters or {}) | (self.types or {})
