"""Tuning by simulation alone, for the policies and the problems that have no prediction."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from raidjax.analysis.stakes import excess_cost
from raidjax.analysis.tuning.pilot import means, ranked, search
from raidjax.analysis.tuning.space import TUNABLE, chosen_settings
from raidjax.errors import InputError
from raidjax.planner.policy import Policy
from raidjax.studies.experiment import Experiment
from raidjax.studies.preparation import prepare

_FIXED = ("min_incentive", "max_incentive", "settle")
"""The limits belong to the problem, and the last is a whole number."""
_NEGLIGIBLE = 1e-3
"""This share of the gain is not worth any regret."""


class Found(NamedTuple):
    """What a way of tuning finds."""

    settings: dict[str, Any]
    ceiling: float
    history: list[tuple[float, float]]
    """The objective and the error of each step."""


def by_simulation(
    members: Sequence[Experiment], names: list[str], ceiling: float | None, wrt: Any, steps: int
) -> Found:
    """A compass search on a pilot study. The `names` are those of the objective and of the error."""
    policy = members[0].policy
    history: list[tuple[float, float]] = []
    grid = _grid(policy, wrt, members[0].run.horizon)
    if ceiling is None:
        ceiling = _usual_ceiling(members, names[1])

    def loss(policies: list[Policy]) -> np.ndarray:
        mean, standard_error = means(members, policies, names, 1)
        history.extend(map(tuple, mean))
        return ranked(mean[:, 0], mean[:, 1] + 2 * standard_error[:, 1], ceiling)

    best = search(policy, grid, loss, (3, 1.5), steps)
    return Found({f"policy.{name}": value for name, value in best.items()}, ceiling, history)


def _grid(policy: Any, wrt: Any, horizon: int) -> dict[str, list[Any]]:
    """Where the search starts. Far too high a threshold probes in every round, so no short move of it would help."""
    grid = {"threshold_scale": [1e-5, 1e-3, 0.1]} | policy.candidates(horizon)
    real = [name for name in policy.names() if isinstance(getattr(policy, name), np.ndarray) and name not in _FIXED]
    usual = [name for name in real if name in grid or (name in TUNABLE and np.any(getattr(policy, name)))]
    if not (chosen := chosen_settings(real if wrt is not None else usual, wrt)):
        raise InputError(f"{policy.label} has no usual setting to tune; name any real-valued one with wrt")
    return {name: [getattr(policy, name).tolist(), *grid.get(name, ())] for name in chosen}


def _usual_ceiling(members: Sequence[Experiment], error: str) -> float:
    ceiling = 2 * means(members, [members[0].policy], [error], 1)[0].item()
    if error == "excess_cost":
        stake = np.mean([abs(excess_cost(prepare(each).at(each.run.horizon))) for each in members])
        ceiling = max(ceiling, _NEGLIGIBLE * float(stake))
    if not ceiling > 0:
        raise InputError(f"the {error} is {ceiling / 2:g} at the start, so it sets no ceiling; give max_error or error")
    return float(ceiling)
