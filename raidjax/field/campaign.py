"""What a live planner is set up with: an experiment, less the costs and the noise that it can't know."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from raidjax.config.checks import reals, texts, wholes
from raidjax.config.expressions import words
from raidjax.config.overrides import override
from raidjax.config.settings import Settings, entries, setting
from raidjax.errors import InputError
from raidjax.games.game import Game
from raidjax.numerics.precision import float64
from raidjax.planner.policy import Policy
from raidjax.planner.raid import default_policy
from raidjax.problem.actions import MAX_COORDINATES, Actions
from raidjax.problem.changes import GameChange
from raidjax.problem.context import Context, under
from raidjax.problem.feasibility import check_feasible
from raidjax.problem.feasible import Box
from raidjax.problem.goal import Goal
from raidjax.problem.labels import keyed
from raidjax.problem.meters import Metering
from raidjax.problem.prices import Pricing
from raidjax.problem.task import Task
from raidjax.problem.types import check_parameters
from raidjax.spec.load import EXTRA_TABLES, read_tables
from raidjax.studies.experiment import Run, acting, check_problem, planner_box, settle_context
from raidjax.studies.own_code import problem_as_now
from raidjax.studies.preparation import prepare_task
from raidjax.world.noise import Noise
from raidjax.world.series import Scenarios, Series, check_context

_COSTS = {"costs", "marginal_costs", "theta", "cost"}
_IGNORED = (*EXTRA_TABLES, "dynamics", "units")


class KnownGame(Actions):
    """All that a planner knows of the table `[game]`."""

    lower: Array = setting(keyed(reals(0, 1, infinite=True)))
    upper: Array = setting(keyed(reals(0, 1, infinite=True)))
    sizes: tuple[int, ...] | None = setting(wholes(1, MAX_COORDINATES, rank=1), None, static=True)
    parameters: dict[str, Array] | None = setting(check_parameters, None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sizes is None:
            self.settle_population()
        self.settle_actions()


class Campaign(Settings):
    """The actions, the goal, the prices, the policy in the form that will act, and the seed and the horizon."""

    game: Actions = setting(lambda given, _: given)
    """A `KnownGame`, or on roads a game whose times are all alike."""
    goal: Goal = setting(Goal.from_table, factory=Goal)
    policy: Policy = setting(Policy.choose, factory=default_policy)
    run: Run = setting(Run.from_table, factory=Run)
    prices: Pricing = setting(Pricing.from_table, factory=Pricing)
    noise: Noise | None = setting(Noise.from_table, None)
    """Only that of the responses, if there is any, since a reading may then lie outside the box."""
    meters: Metering = setting(Metering.from_table, factory=Metering)
    context: Series | None = setting(check_context, None)
    """Its values only give the series their scales."""

    @property
    def box(self) -> Box:
        """The actions, in NumPy's arrays."""
        return self._box_of(self.game)

    def _box_of(self, game: Actions) -> Box:
        return planner_box(game, self.goal, self.policy, self.prices, self.meters)

    def task(self, context: Mapping[str, float] | None = None) -> Task:
        """What the policy is told at the start, or in a round with a value for each series, in their order."""
        box = self._box_of(under(self.game, np.array(list(context.values())) if context else None))
        if context and box.constraints is not None:
            check_feasible(box.constraints, box.lower, box.upper)
            self.goal.check(box)
        return prepare_task(box, self.goal, self.run, self.policy, self.prices).public

    def __post_init__(self) -> None:
        settle_context(self, KnownGame if _kind(self.game) is None else Game)
        super().__post_init__()
        if (
            not self.game.domain.explicit and self.meters.on(self.game.host_box()) is None
        ):  # no real planner sees routes
            object.__setattr__(self, "meters", Metering(kind="counts"))
        object.__setattr__(self, "goal", self.goal.arranged(self.game.by_action))
        check_problem(box := self.box, self.goal, self.policy, self.prices)
        if self.policy.clairvoyant or self.policy.reads_externality:
            raise InputError(
                f"the policy {self.policy.label} is handed what only the agents know, so no real planner could run it"
            )
        for name, part in zip(
            ("goal", "policy"), problem_as_now(box, self.goal, self.policy, self.prices), strict=True
        ):
            object.__setattr__(self, name, part)

    @classmethod
    def of(cls, spec: Any, overrides: Mapping[str, Any]) -> "Campaign":
        """From an experiment, a spec or its tables. The game needs only its bounds."""
        if isinstance(spec, Settings):
            spec = {name: getattr(spec, name) for name in spec.names() if getattr(spec, name) is not None}
        tables = entries(read_tables(spec) if isinstance(spec, str | os.PathLike) else spec, "the spec")
        tables = {name: table for name, table in override(tables, overrides).items() if name not in _IGNORED}
        noise, policy = Noise.from_table(tables.pop("noise", {})), Policy.choose(tables.get("policy", {}), "policy")
        names = policy.names_used | Pricing.from_table(tables.get("prices", {})).names_used
        series = tables["context"] = check_context(tables.get("context", {}), "context")
        game = _known(tables.get("game", {}), tables.get("goal"), names, Scenarios.of(series).first if series else None)
        campaign = cls.from_table(tables | {"game": game, "policy": policy})
        noise.check(box := campaign.box)
        policy = acting(campaign.policy, box, noise)
        if noise.response is not None:
            with float64():  # as a variance, which can be stored whatever the kind
                variance = np.asarray(noise.response.variances(box.reading_count))
            return dataclasses.replace(
                campaign, policy=policy, noise=Noise.from_table({"response": {"variance": variance}})
            )
        return campaign if policy is campaign.policy else dataclasses.replace(campaign, policy=policy)


def _kind(game: Any) -> type[Game] | None:
    """That of a game, or of its table, if a planner needs more of it than the bounds and the constraints."""
    kind = Game.kind_of(game) if isinstance(game, Mapping) else type(game)
    return kind if issubclass(kind, Game) and kind.as_known is not Game.as_known else None


def _known(game: Any, goal: Any, names: set[str], context: Context | None) -> Any:
    """The table `[game]` without the costs, and with only the parameters and types that the planner's formulas use."""
    if _kind(game):
        return Game.from_table(game).as_known()
    game = game.to_table() if isinstance(game, Settings) else entries(game, "game")
    if _COSTS & set(game):
        whole = Game.in_context(game, context)
        game = whole.to_table() | ({} if whole.agents else {"sizes": whole.agent_sizes})
    elif game.get("sizes") is None and not {"agents", "types", "network"} & set(game):
        game["sizes"] = (1,) * _coordinates(game, goal or {})
    elif game.get("types") is not None:  # those that are about to be dropped may be what labels the agents
        game |= KnownGame.in_context(
            {key: value for key, value in game.items() if key != "changes"}, context
        ).to_table()
    names = words(*texts(game.get("constraints", []), "game.constraints")) | names
    names |= set() if goal is None else Goal.from_table(goal).names_used
    for change in GameChange.listed()(game.pop("changes", None) or (), "game.changes"):
        for name in names & set(change.values):
            raise InputError(
                f"game.changes alters {name}, which the goal, the terms or the constraints use; a live planner can "
                "follow only a change of target"
            )
    for key in {"parameters", "types"} & set(game):
        if isinstance(game[key], Mapping):
            game[key] = {name: value for name, value in game[key].items() if name in names} or None
    return {key: value for key, value in game.items() if key not in _COSTS}


def _coordinates(game: dict[str, Any], goal: Any) -> int:
    if "lower" not in game or "upper" not in game:
        raise InputError("a planner needs the bounds of the actions: lower and upper")
    target = entries(goal, "goal").get("target") if isinstance(goal, Mapping) else getattr(goal, "target", None)
    vectors: Any = (game["lower"], game["upper"], target, game.get("labels"), game.get("action_labels"))
    return max(
        [
            1,
            *(
                len(each)
                for each in vectors
                if isinstance(each, list | tuple | Mapping) or getattr(each, "shape", None)
            ),
        ]
    )
