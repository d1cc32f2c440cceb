"""The epochs of a run: the stretches of rounds between one change, of the target or of the game, and the next.

With a context, each of its scenarios makes an epoch of its own in every such stretch.
"""

import dataclasses
import math
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Key

from raidjax.config.expressions import words
from raidjax.errors import InputError
from raidjax.games.game import Game
from raidjax.numerics import random
from raidjax.numerics.precision import namespace
from raidjax.planner.protocol import forever
from raidjax.problem.feasible import Box
from raidjax.problem.goal import Goal
from raidjax.world.series import Scenarios, Series

Tree = TypeVar("Tree")

# The paths of the arrays of an environment that can change along with each thing.
_WITH_TARGET = ("task.target", "task.optimal_incentive", "optimal_incentive", "optimal_response")
_WITH_GAME = ("theta", "unpriced_response", "infeasible")
_WITH_KNOWN = ("task.payment", "task.inside", "task.limits", "task.formula", "task.box.constraints", "task.price_range")
_WITH_NAME = ("game.parameters", "game.types", "task.box.scope.parameters", "task.box.scope.types")
_WITH_CONTEXT = ("game.context.values", "task.box.scope.context.values")

_CONTEXT_STREAM = 2**21
"""Its number, which is beyond those of all the other streams."""

_MOST_NUMBERS = 2 * 10**7
"""In the best responses of all the epochs."""


class Epoch(NamedTuple):
    """What sets one apart."""

    values: dict[str, Any]
    """Of the parameters and types that ever change."""
    aimed: Bool[Any, ""]
    """Whether the target has been moved by then."""
    aim: Float[Any, " n"]
    context: Float[Any, " series"] | None = None


class Timeline(eqx.Module):
    """The changes of a game and a goal, merged. Their rounds are arrays here, so that moving one compiles nothing."""

    since: Int[Any, " stretches"]
    announced: Bool[Any, " stretches"]
    """Whether the planner is told when each begins. It is not told of a change in what is private."""
    epochs: Any
    """An `Epoch` with a row for each. Once an environment has been worked out, its moving arrays by their paths."""
    paths: tuple[str, ...] = eqx.field(static=True)
    drifts: bool = eqx.field(static=True)
    """Whether the game changes."""
    scenarios: tuple[int, int] | None = eqx.field(default=None, static=True)
    """The period of any context, and how many values its draws have for each round of that."""
    stream: random.Stream | None = None
    """A run's, from which it draws among those. Without one it takes the first."""

    @classmethod
    def of(cls, game: Game, goal: Goal, box: Box, known: set[str], series: Series | None) -> "Timeline":
        """The planner's formulas use the `known` names."""
        moves, drifts, versions = goal.changes or (), game.changes or (), game.versions()
        known = (known | words(*game.constraints or ())) & set(versions[0])
        told = {change.at for change in (*moves, *drifts) if change.announced(known)}
        since = np.unique([1, *(change.at for change in (*moves, *drifts))])
        aims = [0 * box.lower, *(box.filled(change.target) for change in moves)]
        moved, drifted = (np.searchsorted([each.at for each in changes], since, "right") for changes in (moves, drifts))
        epochs = [Epoch(versions[j], np.bool_(i > 0), aims[i]) for i, j in zip(moved, drifted, strict=True)]
        named = (f"{table}.{name}" for table in (*_WITH_NAME, *game.version_paths) for name in versions[0])
        timeline = cls(
            np.minimum(since, forever()),
            np.isin(since, list(told)),
            jax.tree.map(lambda *rows: namespace(rows).stack(rows), *epochs),
            (*_WITH_TARGET, *_WITH_GAME * bool(drifts), *_WITH_KNOWN * bool(known), *named),
            bool(drifts),
        )
        return timeline._with_context(Scenarios.of(series).values) if series else timeline

    def _with_context(self, values: Float[Any, "period draws series"]) -> "Timeline":
        (period, draws, _), (stretches, n) = values.shape, self.epochs.aim.shape
        if (count := stretches * period * draws) * n > _MOST_NUMBERS:
            raise InputError(
                f"the best prices would have to be found in {count:,} contexts, and with {n:,} coordinates there may "
                f"be {_MOST_NUMBERS // n:,}; give a shorter context, or lists in place of draws"
            )
        epochs = jax.tree.map(lambda rows: rows.repeat(period * draws, 0), self.epochs)
        epochs = epochs._replace(context=namespace(values).tile(values.reshape(period * draws, -1), (stretches, 1)))
        paths = (*self.paths, *_WITH_GAME, *_WITH_KNOWN, *_WITH_CONTEXT)
        return dataclasses.replace(self, epochs=epochs, paths=paths, scenarios=(period, draws))

    def of_run(self, key: Key[Array, ""]) -> "Timeline":
        """That of the run with this key."""
        return dataclasses.replace(self, stream=random.streams(key, 1, _CONTEXT_STREAM)[0]) if self.drawn else self

    @property
    def drawn(self) -> bool:
        """Whether the contexts differ from run to run."""
        return self.scenarios is not None and self.scenarios[1] > 1

    @property
    def count(self) -> int:
        """That of the epochs."""
        return len(self.since) * math.prod(self.scenarios or ())

    def filled(self, stacked: Any) -> "Timeline":
        """With the moving arrays of some environments, which are stacked with a row for each epoch."""
        arrays = {_name(path): rows for path, rows in jax.tree.leaves_with_path(stacked)}
        moving = [name for name in arrays if any(f"{name}.".startswith(f"{path}.") for path in self.paths)]
        return dataclasses.replace(self, epochs={name: arrays[name] for name in moving})

    def index(self, t: Any) -> Any:
        """That of the epoch of round `t`."""
        stretch = (self.since <= t).sum() - 1
        if self.scenarios is None:
            return stretch
        period, draws = self.scenarios
        first = (stretch * period + (t - 1) % period) * draws
        if self.stream is None:
            return first
        level = (1 + random.uniform(self.stream.key(t), 1, jnp.float32)[0]) / 2
        return first + jnp.minimum((draws * level).astype(int), draws - 1)

    def first_round(self, index: int) -> int:
        """The first that can lie in an epoch."""
        period, draws = self.scenarios or (1, 1)
        stretch, place = divmod(index // draws, period)
        return int(self.since[stretch] + (place + 1 - self.since[stretch]) % period)

    def during(self, index: Any, environment: Tree) -> Tree:
        """An environment with the arrays of an epoch."""
        xp = namespace(index, self)

        def now(path: Any, leaf: Any) -> Any:
            return xp.asarray(self.epochs[_name(path)])[index] if _name(path) in self.epochs else leaf

        return jax.tree.map_with_path(now, environment)

    def steady(self, t: Int[Array, ""], rounds: Int[Array, ""], announced: bool) -> Int[Array, ""]:
        """How many of so many rounds, from `t` on, come before the next change, or the next that is `announced`."""
        if self.scenarios is not None:
            return jnp.minimum(rounds, 1)
        later = (self.since > t) & self.announced if announced and self.drifts else self.since > t
        return jnp.where(later, jnp.minimum(self.since - t, rounds), rounds).min()


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
