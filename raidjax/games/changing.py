"""A game's versions: its parameters and types at first, and after each of its `changes`."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

from raidjax.config.checks import traced
from raidjax.config.expressions import words
from raidjax.config.settings import unknown
from raidjax.errors import InputError
from raidjax.problem.actions import Actions
from raidjax.problem.changes import GameChange
from raidjax.problem.roster import arranged
from raidjax.problem.types import in_rows


class Changing(Actions):
    """A subclass declares the `changes`."""

    version_paths: ClassVar[tuple[str, ...]] = ()
    """Where else an `Environment` keeps the arrays that `versions` names."""

    if TYPE_CHECKING:
        changes: tuple[GameChange, ...] | None = None

    def _check_changes(self) -> None:
        for change in self.changes or ():
            for key in ("parameters", "types"):
                for name in set(getattr(change, key) or ()) - set(own := getattr(self, key) or ()):
                    raise unknown(name, own or [f"none: the game has no {key}"], f"game.changes.{key}")
        if self.changes and self.agents:
            object.__setattr__(self, "changes", tuple(map(self._in_order, self.changes)))
        versions = self.versions()
        for change, values in zip(self.changes or (), versions[1:], strict=True):
            if words(*self.constraints or ()) & set(change.values) and not traced(self):
                try:
                    self.with_values(values).settle_actions()
                except InputError as error:
                    raise InputError(f"after game.changes at {change.at:,}, {error}") from None

    def _in_order(self, change: GameChange) -> GameChange:
        return dataclasses.replace(change, types=change.types and arranged(change.types, self.labels, self.agents or 0))

    def versions(self) -> list[dict[str, Any]]:
        """The parameters and types that ever change: as they are at first, and after each change."""
        changes, first = self.changes or (), (self.parameters or {}) | (self.types or {})
        found = [{name: in_rows(first[name], self.agents, name) for change in changes for name in change.values}]
        for change in changes:
            given = {name: in_rows(value, self.agents, name) for name, value in change.values.items()}
            for name, value in given.items():
                if value.shape != (shape := found[0][name].shape):
                    raise InputError(
                        f"game.changes at {change.at:,} gives {name} the shape {value.shape}, but it has {shape}"
                    )
            found.append(found[-1] | given)
        return found

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """The game with these values for some parameters and types, and with no changes to come. Traceable."""
        game = copy.copy(self)
        for key in ("parameters", "types"):
            if own := getattr(self, key):
                object.__setattr__(game, key, {name: values.get(name, value) for name, value in own.items()})
        object.__setattr__(game, "changes", None)
        return game
