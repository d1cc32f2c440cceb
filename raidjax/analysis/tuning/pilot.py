"""Choosing any policy's settings by simulating them, on seeds that are used for nothing else."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from raidjax.errors import InputError, quietly
from raidjax.planner.policy import Policy
from raidjax.studies.experiment import Experiment
from raidjax.studies.options import Options
from raidjax.studies.running import run_study
from raidjax.studies.simulate import sized

_IMPROVEMENT = 0.02
"""A move has to lower the loss by this share."""

Settings = dict[str, Any]
Loss = Callable[[list[Policy]], np.ndarray]
"""A number for each of some policies. It is NaN for one that failed."""


def outcomes(games: Sequence[Experiment], policies: list[Policy], names: list[str], options: Options) -> np.ndarray:
    """Some variables at the horizon, over the policies, the variables and the runs of all the games.

    The policies meet the same random numbers, which are those of each game's own `[run]` table. A run in which a
    solve failed has NaN.
    """
    rows = []
    for game in games:
        variants, times = [game.replace({"policy": policy}) for policy in policies], np.array([game.run.horizon])
        with quietly(but=("long",)):  # the study itself will give the others
            results = run_study(variants, times, options, task=f"Tuning {policies[0].label}")
        failed = np.array([each["solver_failures"] > 0 for each in results])[:, None]
        rows.append(np.where(failed, np.nan, [[each[name][:, -1] for name in names] for each in results]))
    return np.concatenate(rows, 2)


def means(members: Sequence[Experiment], policies: list[Policy], names: list[str], offset: int) -> np.ndarray:
    """A family's means at the horizon over `policy` and `variable`, and then their standard errors.

    The members share out the runs. Each has a seed of its own, which differs for each `offset` of 1 or 2.
    """
    run = members[0].run
    runs = max(8, math.ceil(run.runs / len(members)))
    games = [sized(each, runs, None, (run.seed + offset + 3 * i) % 2**63)[0] for i, each in enumerate(members)]
    values = outcomes(games, policies, names, Options()).reshape(len(policies), len(names), len(members), runs)
    return np.stack([values.mean((2, 3)), np.sqrt(values.var(3, ddof=1).sum(2) / runs) / len(members)])


def ranked(objective: np.ndarray, error: np.ndarray, ceiling: float) -> np.ndarray:
    """A loss: the objective where the error is under its ceiling, and elsewhere a huge multiple of the error."""
    return np.where(error <= ceiling, objective, 1e100 * error / ceiling)


def search(
    policy: Policy, grid: Mapping[str, Sequence[Any]], loss: Loss, factors: Sequence[float] = (3,), moves: int = 20
) -> Settings:
    """The settings with the least loss that a compass search finds, from the best point of a grid.

    It multiplies or divides one setting at a time by each of the `factors` in turn, for as long as that helps. So it
    leaves the grid where the best settings lie beyond it, as they may in real units.
    """
    known: dict[str, float] = {}

    def best_of(points: list[Settings]) -> tuple[Settings, float]:
        if fresh := {repr(point): point for point in points if repr(point) not in known}:
            losses = loss([dataclasses.replace(policy, **point) for point in fresh.values()])
            known.update(zip(fresh, np.where(np.isnan(losses), np.inf, losses), strict=True))
        return min(((point, known[repr(point)]) for point in points), key=lambda pair: pair[1])

    if not grid:
        return {}
    best, least = best_of([dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())])
    for factor in factors:
        for _ in range(moves):
            nearby, found = best_of([best, *_neighbours(policy, best, factor)])
            if not found < least * (1 - _IMPROVEMENT * np.sign(least)):
                break
            best, least = nearby, found
    return best


def _neighbours(policy: Policy, point: Settings, factor: float) -> Iterator[Settings]:
    """Those that the policy allows. Only real numbers move: any other setting would compile anew."""
    for (name, value), change in itertools.product(point.items(), (factor, 1 / factor)):
        if isinstance(getattr(dataclasses.replace(policy, **point), name), np.ndarray) and np.any(value):
            moved = point | {name: to_digits(np.multiply(value, change), 4).tolist()}
            with contextlib.suppress(InputError), quietly():
                dataclasses.replace(policy, **moved)
                yield moved


def to_digits(values: Any, digits: int) -> np.ndarray:
    """An array with each entry rounded to so many significant digits."""
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values)
