"""The epochs of a run: the stretches of rounds between one change, of the target or of the game, and the next."""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from raidjax.config.expressions import words
from raidjax.games.game import Game
from raidjax.numerics.precision import namespace
from raidjax.planner.protocol import forever
from raidjax.problem.feasible import Box
from raidjax.problem.goal import Goal

Tree = TypeVar("Tree")

# The paths of the arrays of an environment that can change along with each thing.
_WITH_TARGET = ("task.target", "task.optimal_incentive", "optimal_incentive", "optimal_response")
_WITH_GAME = ("theta", "unpriced_response", "infeasible")
_WITH_KNOWN = ("task.payment", "task.inside", "task.limits", "task.formula", "task.box.constraints", "task.price_range")
_WITH_NAME = ("game.parameters", "game.types", "task.box.scope.parameters", "task.box.scope.types")


class Epoch(NamedTuple):
    """What sets one apart."""

    values: dict[str, Any]
    """Of the parameters and types that ever change."""
    aimed: Bool[Any, ""]
    """Whether the target has been moved by then."""
    aim: Float[Any, " n"]


class Timeline(eqx.Module):
    """The changes of a game and a goal, merged. Their rounds are arrays here, so that moving one compiles nothing."""

    since: Int[Any, " epochs"]
    announced: Bool[Any, " epochs"]
    """Whether the planner is told when each begins. It is not told of a change in what is private."""
    epochs: Any
    """An `Epoch` with a row for each. Once an environment has been worked out, its moving arrays by their paths."""
    paths: tuple[str, ...] = eqx.field(static=True)
    drifts: bool = eqx.field(static=True)
    """Whether the game changes."""

    @classmethod
    def of(cls, game: Game, goal: Goal, box: Box, known: set[str]) -> "Timeline | None":
        """None if nothing changes. The planner's formulas use the `known` names."""
        moves, drifts, versions = goal.changes or (), game.changes or (), game.versions()
        if not moves and not drifts:
            return None
        known = (known | words(*game.constraints or ())) & set(versions[0])
        told = {change.at for change in (*moves, *drifts) if change.announced(known)}
        since = np.unique([1, *(change.at for change in (*moves, *drifts))])
        aims = [0 * box.lower, *(box.filled(change.target) for change in moves)]
        moved, drifted = (np.searchsorted([each.at for each in changes], since, "right") for changes in (moves, drifts))
        epochs = [Epoch(versions[j], np.bool_(i > 0), aims[i]) for i, j in zip(moved, drifted, strict=True)]
        named = (f"{table}.{name}" for table in (*_WITH_NAME, *game.version_paths) for name in versions[0])
        return cls(
            np.minimum(since, forever()),
            np.isin(since, list(told)),
            jax.tree.map(lambda *rows: namespace(rows).stack(rows), *epochs),
            (*_WITH_TARGET, *_WITH_GAME * bool(drifts), *_WITH_KNOWN * bool(known), *named),
            bool(drifts),
        )

    def filled(self, stacked: Any) -> "Timeline":
        """With the moving arrays of some environments, which are stacked with a row for each epoch."""
        arrays = {_name(path): rows for path, rows in jax.tree.leaves_with_path(stacked)}
        moving = [name for name in arrays if any(f"{name}.".startswith(f"{path}.") for path in self.paths)]
        return dataclasses.replace(self, epochs={name: arrays[name] for name in moving})

    def index(self, t: Any) -> Any:
        """That of the epoch of round `t`."""
        return (self.since <= t).sum() - 1

    def at(self, t: Int[Array, ""], environment: Tree) -> Tree:
        """An environment with the arrays of round `t`."""
        index, xp = self.index(t), namespace(t, self)

        def now(path: Any, leaf: Any) -> Any:
            return xp.asarray(self.epochs[_name(path)])[index] if _name(path) in self.epochs else leaf

        return jax.tree.map_with_path(now, environment)

    def steady(self, t: Int[Array, ""], rounds: Int[Array, ""], announced: bool) -> Int[Array, ""]:
        """How many of so many rounds, from `t` on, come before the next change, or the next that is `announced`."""
        later = (self.since > t) & self.announced if announced and self.drifts else self.since > t
        return jnp.where(later, jnp.minimum(self.since - t, rounds), rounds).min()


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
