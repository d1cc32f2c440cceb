"""Checking a study's benchmarks against its runs.

No search can prove that it has found the best prices. A run that does better within the goal's constraints proves
that it has not. The search then goes on from that run's prices, and the study is played again.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from raidjax.engines.engine import Progress
from raidjax.engines.records import pad_times
from raidjax.engines.variables import Arrays
from raidjax.errors import warn
from raidjax.games.benchmark import Guess
from raidjax.numerics.compilation import Contents, computed
from raidjax.numerics.random import run_keys
from raidjax.studies.batch.dispatch import Workers, dispatch
from raidjax.studies.batch.jobs import Job
from raidjax.studies.experiment import Experiment
from raidjax.studies.preparation import prepare
from raidjax.world.environment import Environment


class _Lead(NamedTuple):
    """A record that is better than the benchmark."""

    excess_cost: float
    job: Job
    """One that plays its run alone, and ends at its round."""


class Benchmarks:
    """Those of some experiments, by their numbers in the study.

    Attributes:
        guesses: What the search is given besides, where it has been beaten.
    """

    def __init__(self, experiments: Sequence[Experiment], guesses: dict[int, Guess]) -> None:
        self._experiments, self.guesses = experiments, guesses
        self._leads: dict[int, _Lead] = {}

    def watch(self, job: Job, arrays: Arrays) -> None:
        """Take note of the best record of a finished job, if it beats the benchmark."""
        environment, excess = job.study.environment, arrays["excess_cost"]
        if not _is_least(self._experiments[job.point], environment):
            return
        margin = _margin(environment, np.nanmax(abs(excess), initial=0))
        # Where the benchmark breaks the constraints, any cost is better that meets them.
        bars = [np.inf if environment.at(t).infeasible else -margin for t in job.times]
        excess = np.where((excess < bars) & (arrays.get("violation", 0) <= 0), excess, np.inf)
        run, time = np.unravel_index(excess.argmin(), excess.shape)
        if excess[run, time] < (self._leads[job.point].excess_cost if job.point in self._leads else np.inf):
            study = dataclasses.replace(job.study, times=pad_times(job.times[: time + 1]))
            alone = Job(job.point, study, job.plan, job.seed, job.runs[run : run + 1])
            self._leads[job.point] = _Lead(excess[run, time], alone)

    def improve(self, workers: Workers) -> dict[int, Environment]:
        """Search again from each such record. It returns the environments whose benchmarks are now better."""
        if not self._leads:
            return {}
        leads, self._leads, better = sorted(self._leads.values(), key=lambda lead: lead.excess_cost), {}, {}
        designs = [Contents.of(experiment._design()[0]) for experiment in self._experiments]
        for job in (lead.job for lead in leads):
            if job.point in better:
                continue
            # Only a run's last prices are kept, so it is played again as far as that record.
            (job,), before = dispatch([job], workers, lambda _: None), job.study.environment
            epoch = computed(_epoch, before, np.uint64(job.seed), job.runs[0], job.times[-1])
            guess = _guess(before, epoch, job.arrays())
            if _is_better(prepare(self._experiments[job.point], guess).during(epoch), before.during(epoch)):
                for point in (point for point, design in enumerate(designs) if design == designs[job.point]):
                    self.guesses[point], better[point] = guess, prepare(self._experiments[point], guess)
        return better

    def resumed(self, job: Job, tile: Progress | None) -> Job:
        """A job with a checkpoint's tile, in which any run that was scored against another benchmark starts again."""
        environment, job = job.study.environment, dataclasses.replace(job, tile=tile)
        if tile is None or not _is_least(self._experiments[job.point], environment):
            return job
        (curves, finals, filled), column = tile.records, job.study.curves.index("excess_cost")
        # A checkpoint leaves its latest excess cost in the next free slot. It is of one of these two rounds.
        stored, stale = np.asarray(curves)[np.arange(len(filled)), filled, column], np.asarray(filled) > 0
        for times in (job.times[np.maximum(filled - 1, 0)], tile.position.t):
            records = np.asarray(job.runs), times, finals["final_response"], finals["final_incentive"]
            now = computed(_excess_costs, environment, np.uint64(job.seed), *records)
            stale &= abs(stored - now) > _margin(environment, abs(stored))
        if not stale.any():
            return job
        warn("benchmark", "the checkpoint's runs were scored against other best prices, so they are played again")
        tile = jax.tree.map(lambda new, old: np.where(stale, new.T, old.T).T, job.fresh(), tile)
        return dataclasses.replace(job, tile=tile)


def _is_least(experiment: Experiment, environment: Environment) -> bool:
    """Whether the benchmark is said to be the least social cost. One at a target that was given need not be."""
    goal, task = experiment.goal, environment.task
    if task.box.domain.social_cost:
        return task.hidden
    return task.box.searched or (not goal.changes and goal.seeks_target(task.box.scope))


def _margin(environment: Environment, gap: Any) -> Any:
    """How far the solvers' tolerances may put a cost off, where costs lie about so far from the benchmark."""
    share = 1e-4 if environment.task.precision else 1e-9
    return share * (abs(computed(_least_cost, environment)) + 10 * gap)


def _least_cost(environment: Environment) -> Array:
    return environment.optimal_social_cost


def _epoch(environment: Environment, seed: Any, run: Array, t: Array) -> Any:
    timeline = environment.of_run(run_keys(seed, run)).timeline
    return None if timeline is None else timeline.index(t)


def _excess_costs(environment: Environment, seed: Any, *records: Array) -> Array:
    def excess(run: Array, t: Array, x: Array, incentive: Array) -> Array:
        now = environment.during(_epoch(environment, seed, run, t))
        return now.task.cost(x, incentive) - now.optimal_social_cost

    return jax.vmap(excess)(*records)


def _is_better(after: Environment, before: Environment) -> bool:
    if after.infeasible or before.infeasible:
        return not after.infeasible
    return bool(computed(_least_cost, after) < computed(_least_cost, before) - _margin(before, 0))


def _guess(environment: Environment, epoch: Any, run: Arrays) -> Guess:
    """A run's last prices. Where there are epochs it has a row for each, and the others keep their best."""
    guess = Guess(run["final_incentive"][0], run["final_response"][0])
    if (timeline := environment.timeline) is None:
        return guess
    now = (np.arange(timeline.count) == epoch)[:, None]
    return jax.tree.map(lambda new, old: np.where(now, new, old), guess, environment.best_guess())
