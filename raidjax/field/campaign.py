"""What a live planner is set up with: an experiment, less the costs and the noise that it can't know."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from raidjax.errors import InputError
from raidjax.games.game import Game
from raidjax.numerics.settings import entries
from raidjax.simulation.experiment import Experiment
from raidjax.simulation.overrides import override
from raidjax.spec.load import EXTRA_TABLES, read_tables

_COSTS = ("costs", "marginal_costs", "theta")


def campaign(spec: Any, overrides: Mapping[str, Any]) -> Experiment:
    """The experiment of a spec whose game needs only its box. A game with no costs stands in for the agents."""
    if isinstance(spec, Experiment):
        spec = {name: getattr(spec, name) for name in spec.names()}
    tables = entries(read_tables(spec) if isinstance(spec, str | os.PathLike) else spec, "the spec")
    tables = {name: table for name, table in override(tables, overrides).items() if name not in EXTRA_TABLES}
    game = tables.get("game", {})
    if not isinstance(game, Game) and not set(_COSTS) & set(game := entries(game, "game")):
        game = game | {"theta": np.zeros((_coordinates(game, tables.get("goal", {})), 1))}
    whole = Experiment.from_table(tables | {"game": game})
    if whole.policy.clairvoyant:
        raise InputError(f"the policy {whole.policy.label} is handed the answer, so no real planner could run it")
    box = whole.game
    blank = Game.from_theta(np.zeros((box.n, 1)), box.lower, box.upper, box.agent_sizes)
    return Experiment(blank, whole.goal, policy=whole.acting_policy, run=whole.run)


def _coordinates(game: dict[str, Any], goal: Any) -> int:
    if "lower" not in game or "upper" not in game:
        raise InputError("a planner needs the bounds of the actions: lower and upper")
    if game.get("sizes") is not None:
        return Game.from_pseudo_gradient(abs, 0, 1, game["sizes"]).n
    target = entries(goal, "goal").get("target") if isinstance(goal, Mapping) else getattr(goal, "target", None)
    vectors: Any = (game["lower"], game["upper"], target)
    return max([1, *(len(each) for each in vectors if isinstance(each, list | tuple) or getattr(each, "shape", None))])
