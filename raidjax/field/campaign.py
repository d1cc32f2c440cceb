"""What a live planner is set up with: an experiment, less the costs and the noise that it can't know."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from jax import Array

from raidjax.config.checks import reals, wholes
from raidjax.config.overrides import override
from raidjax.config.settings import Settings, entries, setting
from raidjax.errors import InputError
from raidjax.games.game import MAX_COORDINATES, Game
from raidjax.planner.policy import Policy
from raidjax.planner.raid import Raid
from raidjax.problem.feasible import Box, check_bounds
from raidjax.problem.goal import Goal
from raidjax.spec.load import EXTRA_TABLES, read_tables
from raidjax.studies.experiment import Run, check_problem
from raidjax.studies.own_code import problem_as_now
from raidjax.world.noise import Noise

_COSTS = {"costs", "marginal_costs", "theta"}


class Actions(Settings):
    """All that a planner knows of the table `[game]`."""

    table = "game"

    lower: Array = setting(reals(0, 1, infinite=True))
    upper: Array = setting(reals(0, 1, infinite=True))
    sizes: tuple[int, ...] = setting(wholes(1, MAX_COORDINATES, rank=1), static=True)

    def __check_init__(self) -> None:
        check_bounds(self.lower, self.upper, sum(self.sizes))


class Campaign(Settings):
    """The box, the goal, the policy in the form that will act, and the seed and the horizon."""

    game: Actions = setting(Actions.from_table)
    goal: Goal = setting(Goal.from_table)
    policy: Policy = setting(Policy.choose, factory=Raid)
    run: Run = setting(Run.from_table, factory=Run)

    @property
    def box(self) -> Box:
        """The actions, in NumPy's arrays."""
        return Box.of(self.game.lower, self.game.upper, self.game.sizes)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, part in zip(("goal", "policy"), problem_as_now(self.box, self.goal, self.policy), strict=True):
            object.__setattr__(self, name, part)

    def __check_init__(self) -> None:
        check_problem(self.box, self.goal, self.policy)
        if self.policy.clairvoyant:
            raise InputError(f"the policy {self.policy.label} is handed the answer, so no real planner could run it")

    @classmethod
    def of(cls, spec: Any, overrides: Mapping[str, Any]) -> "Campaign":
        """From an experiment, a spec or its tables. The game needs only its bounds."""
        if isinstance(spec, Settings):
            spec = {name: getattr(spec, name) for name in spec.names()}
        tables = entries(read_tables(spec) if isinstance(spec, str | os.PathLike) else spec, "the spec")
        tables = {name: table for name, table in override(tables, overrides).items() if name not in EXTRA_TABLES}
        game, noise = tables.get("game", {}), Noise.from_table(tables.pop("noise", {}))
        game = game.to_table() if isinstance(game, Settings) else entries(game, "game")
        if _COSTS & set(game):
            sizes = Game.from_table(game).agent_sizes
        else:
            sizes = (1,) * _coordinates(game, tables.get("goal", {})) if game.get("sizes") is None else game["sizes"]
        known = {key: value for key, value in game.items() if key not in _COSTS | {"parameters"}}
        campaign = cls.from_table(tables | {"game": known | {"sizes": sizes}})
        noise.check(campaign.box.n)
        if noise.endogenous is None:
            return campaign
        return dataclasses.replace(campaign, policy=campaign.policy.for_noisy_responses(campaign.box))


def _coordinates(game: dict[str, Any], goal: Any) -> int:
    if "lower" not in game or "upper" not in game:
        raise InputError("a planner needs the bounds of the actions: lower and upper")
    target = entries(goal, "goal").get("target") if isinstance(goal, Mapping) else getattr(goal, "target", None)
    vectors: Any = (game["lower"], game["upper"], target)
    return max([1, *(len(each) for each in vectors if isinstance(each, list | tuple) or getattr(each, "shape", None))])
