"""Scoring a policy, or an agent that steps the environment, on a fixed set of tasks."""

import dataclasses
import json
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from raidjax.analysis.entrants import Entrant, entered, given_settings, open_settings
from raidjax.analysis.stakes import excess_cost, unpriced_regret
from raidjax.analysis.summary import bootstrap_means
from raidjax.analysis.tuning.pilot import Loss, outcomes, ranked, search
from raidjax.config.checks import one_of, refuse, wholes
from raidjax.errors import InputError, quietly, warn
from raidjax.planner.policy import Policy
from raidjax.progress import progress_bar
from raidjax.spec.family import family_from_table
from raidjax.spec.load import load_with_extras, suite_tasks
from raidjax.studies import provenance
from raidjax.studies.batch.dispatch import lapack_on_one_thread
from raidjax.studies.batch.quotas import cores
from raidjax.studies.experiment import Experiment
from raidjax.studies.options import Options
from raidjax.studies.preparation import prepare
from raidjax.studies.simulate import simulate

GAMES, _PILOT_GAMES = 16, 4
_FINALISTS = 3
"""Of the settings that are tried together, so many go on from the pilot's first game to its others."""
_LEAST_GAIN = 0.5
_PROBING = {"probe_variance": [1e-3, 0.1, 10], "threshold_scale": [1e-4, 1e-2]}
"""The settings of the paper's probes have to suit each game, so the suite tunes them too."""
_OPTIONS = Options(backend="vmap")
"""One short run at a time is too little to repay the compilation of a fused kernel."""
_LIMITS = ("min_incentive", "max_incentive")

Agent = Callable[[Any], Any]
"""It is handed a Gymnasium environment, and plays one episode."""


class _Play(NamedTuple):
    """How one game went."""

    regret: float = np.nan
    cost_gap: float = np.nan
    excess_cost: float = np.nan
    solver_failures: float = np.nan


def suite(
    policy: Entrant | Agent | Sequence[Entrant | Agent] = "raid-auto",
    tasks: str | Sequence[str] | None = None,
    games: int = GAMES,
    *,
    tune: bool = True,
    progress: bool = False,
) -> xr.Dataset:
    """Score a policy on the suite's tasks. Each is a family of games, of which it plays each for 1,000 rounds.

    The games and their noise are the same for every policy. A policy that has settings to guess is first tuned on four
    other games of each task, for the least regret with which it wins half of the gain. The default planner has none.

    Args:
        policy: A kind, a `[policy]` table, whose own settings are not tuned, or a policy, which is taken as it is. Or a
            function that is handed a Gymnasium environment, and steps it through one episode. A list of any of those
            adds the dimension `policy`.
        tasks: Some of the names that `suite_tasks` gives. All by default.
        games: Of each task. A larger number begins with the same ones.
        tune: Whether to tune.
        progress: Show a progress bar on standard error.

    Returns:
        Over `task`, the means over the games of the `regret`, the `cost_gap` and the `gain`: the share that the final
        prices win of what the best prices would. `regret_lower`, `regret_upper` and the like are the ends of 95%
        bootstrap intervals, and `game_regret` and the like have each game. `unpriced_regret` is that of posting no
        prices. Where the policy can't serve a task the scores are NaN, and `refusal` has the reason.

    Examples:
        >>> scores = suite("oracle", "oscillator-v1", games=2)
        >>> round(scores.gain.item(), 6)
        1.0
    """
    several = isinstance(policy, Sequence) and not isinstance(policy, str)
    entrants: list[Any] = list(policy) if several else [policy]  # type: ignore[arg-type]
    labels, names, games = _labels(entrants), _task_names(tasks), wholes(2, 10**4)(games, "games")
    jobs = [(entrant, name) for entrant in entrants for name in names]
    # Most of the time goes on compiling, which takes one core for each task. A user's agent may not be safe in threads.
    pool = ThreadPoolExecutor(1 if any(map(_is_agent, entrants)) else min(cores(), 4))
    with progress_bar(progress, "Scoring") as show, lapack_on_one_thread():
        try:
            futures = [pool.submit(_score, *job, games, tune) for job in jobs]
            rows = []
            for future in futures:
                rows.append(future.result())
                show(len(rows) / len(jobs))
        finally:
            pool.shutdown(cancel_futures=True)
    by_policy = (rows[first : first + len(names)] for first in range(0, len(rows), len(names)))
    tables = [xr.concat(each, xr.DataArray(names, dims="task")) for each in by_policy]
    scores = xr.concat(tables, xr.DataArray(labels, dims="policy")).assign_attrs(versions=provenance.versions())
    if failures := int(scores["solver_failures"].sum()):
        warn("solver", f"{failures:,} Nash solves did not converge, so their games have no score; see solver_failures")
    return scores if several else scores.isel(policy=0)


def _is_agent(entrant: Any) -> bool:
    return callable(entrant) and not isinstance(entrant, Policy)


def _labels(entrants: list[Any]) -> list[str]:
    """Their names. A mistake in a table is refused here, so that it is not taken for a task's refusal."""
    labels = []
    for entrant in entrants:
        if isinstance(entrant, type):
            raise refuse("policy", f"a policy and not its class, so {entrant.__name__}()", entrant)
        if _is_agent(entrant):
            labels.append(getattr(entrant, "__name__", type(entrant).__name__))
            continue
        policy = Policy.choose(entrant if isinstance(entrant, Policy) else given_settings(entrant), "policy")
        if policy.price_range.limited:
            raise InputError("limits on the prices are a part of each task, so the policy can't have its own")
        labels.append(policy.label)
    if not labels or len(set(labels)) < len(labels):
        raise refuse("policy", "a policy, or a list in which no kind comes twice", labels)
    return labels


def _task_names(tasks: Any) -> list[str]:
    names = suite_tasks() if tasks is None else [tasks] if isinstance(tasks, str) else tasks
    if not isinstance(names, Sequence) or not names:
        raise refuse("tasks", 'a list such as ["cubic-v1"]', tasks)
    return list(dict.fromkeys(one_of(suite_tasks())(name, "a task") for name in names))


def task_games(name: str, size: int, pilot: bool = False) -> tuple[Experiment, list[dict[str, Any]]]:
    """A task's experiment, and the overrides that make each of its games. Those of the `pilot` are others."""
    experiment, extras = load_with_extras(name)
    seed = extras["family"]["seed"] + pilot
    members = family_from_table(experiment, extras["family"] | {"size": size, "seed": seed})
    return experiment, [each | {"run.runs": 1, "run.seed": 10**4 * seed + i} for i, each in enumerate(members)]


@quietly()  # a baseline that is out of its depth would warn on most tasks
def _score(entrant: Any, name: str, size: int, tune: bool) -> xr.Dataset:
    """Those of one entrant on one task."""
    experiment, members = task_games(name, size)
    plays, refusal = [_Play()] * size, ""
    tuned: dict[str, Any] = {}
    if _is_agent(entrant):
        plays = _stepped(entrant, name, members)
    else:
        try:
            policy, tuned = _fitted_to(name, entrant, tune)
            plays = [_simulated(experiment.replace(each | {"policy": policy})) for each in members]
        except InputError as error:
            refusal = str(error)
    regret, cost_gap, excess, failures = np.transpose(plays)
    unpriced, at_stake = np.transpose([_stakes(experiment.replace(each)) for each in members])
    variables: dict[str, Any] = {}
    for key, values in {"regret": regret, "gain": 1 - excess / at_stake, "cost_gap": cost_gap}.items():
        values = np.where(failures > 0, np.nan, values)
        lower, upper = np.quantile(bootstrap_means(values), [0.025, 0.975])
        variables |= {key: values.mean(), f"{key}_lower": lower, f"{key}_upper": upper, f"game_{key}": ("game", values)}
    rest = {"unpriced_regret": unpriced.mean(), "solver_failures": int(np.nansum(failures))}
    return xr.Dataset(variables | rest | {"tuned": json.dumps(tuned), "refusal": refusal})


def _fitted_to(name: str, entrant: Entrant, tune: bool) -> tuple[Policy, dict[str, Any]]:
    """An entrant's policy for a task, and the settings that were tuned for it."""
    experiment, members = task_games(name, _PILOT_GAMES, pilot=True)
    policy = entered(experiment, entrant)
    changes = {key: getattr(experiment.policy, key) for key in _LIMITS}
    if "features" in policy.names() and "features" not in given_settings(entrant):
        changes["features"] = "legendre"  # which serve in any units
    policy = dataclasses.replace(policy, **changes)
    probing = {key: values for key, values in _PROBING.items() if key in policy.names() and not policy.adapts}
    grid = open_settings(entrant, probing | policy.candidates(experiment.run.horizon)) if tune else {}
    tuned = search(policy, grid, _pilot_loss([experiment.replace(each) for each in members])) if grid else {}
    return dataclasses.replace(policy, **tuned), tuned


def _pilot_loss(games: list[Experiment]) -> Loss:
    """The mean regret. Doing nothing often has less than learning does, so winning too little counts as far worse."""
    at_stake = np.array([_stakes(game)[1] for game in games])

    def judged(found: np.ndarray) -> np.ndarray:
        return ranked(found[:, 0].mean(1), (found[:, 1] / at_stake[: found.shape[2]]).mean(1), 1 - _LEAST_GAIN)

    def loss(policies: list[Policy]) -> np.ndarray:
        first = outcomes(games[:1], policies, ["regret", "excess_cost"], _OPTIONS)
        best, losses = judged(first).argsort()[:_FINALISTS], np.full(len(policies), np.nan)
        rest = outcomes(games[1:], [policies[i] for i in best], ["regret", "excess_cost"], _OPTIONS)
        losses[best] = judged(np.concatenate([first[best], rest], 2))
        return losses

    return loss


def _simulated(game: Experiment) -> _Play:
    result = simulate(game, times=[game.run.horizon], backend=_OPTIONS.backend)
    return _Play(*(result[name].item() for name in _Play._fields))


def _stepped(agent: Agent, name: str, members: list[dict[str, Any]]) -> list[_Play]:
    from raidjax.env import Gym
    from raidjax.env.gym import Episode

    gym, plays = Gym(name), []
    for member in members:
        agent(episode := Episode(gym, member))
        game, gaps = gym.experiment.replace(member), -np.array(episode.rewards)
        if len(gaps) < gym.horizon:
            raise InputError(f"the agent must take all {gym.horizon:,} steps of an episode; it took {len(gaps):,}")
        excess = excess_cost(prepare(game).at(gym.horizon), episode.incentive)
        plays.append(_Play((gaps**2).sum(), gaps.sum(), excess, np.isnan(gaps).sum()))
    return plays


def _stakes(game: Experiment) -> tuple[float, float]:
    """With no prices: the regret, and the excess cost of the last round."""
    environment, horizon = prepare(game), game.run.horizon
    return unpriced_regret(environment, horizon), excess_cost(environment.at(horizon))
