"""Taking one or many experiments of the same size from their settings to their results."""

import collections
import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from raidjax.config.functions import behaviour, hashable
from raidjax.engines.engine import Trace, record
from raidjax.engines.records import Study, pad_times
from raidjax.engines.skipping import Skipping
from raidjax.engines.variables import RESERVED, Arrays, describe, with_derived
from raidjax.errors import InputError, quietly
from raidjax.numerics.precision import float64
from raidjax.numerics.random import STREAMS_VERSION
from raidjax.progress import progress_bar
from raidjax.storage.checkpoints import Checkpoint
from raidjax.studies import diagnostics, provenance
from raidjax.studies.batch import memory
from raidjax.studies.batch.capacity import require_memory
from raidjax.studies.batch.dispatch import Workers, dispatch, lapack_on_one_thread
from raidjax.studies.batch.jobs import Job
from raidjax.studies.batch.plan import Machine, Plan
from raidjax.studies.batch.segments import Player
from raidjax.studies.benchmarks import Benchmarks
from raidjax.studies.experiment import Experiment
from raidjax.studies.options import Options
from raidjax.studies.outlook import Outlook
from raidjax.studies.own_code import code_record
from raidjax.studies.preparation import prepare
from raidjax.studies.result import assemble, backend_attributes
from raidjax.studies.summary import Summary
from raidjax.world.series import Draws

_COPIES = 1024


def run_study(
    experiments: Sequence[Experiment],
    times: np.ndarray,
    options: Options,
    labels: Sequence[str] = (),
    task: str = "Simulating",
) -> list[xr.Dataset]:
    """The result of each experiment. They share a `[run]` table, and so their random numbers."""
    if options.trace and options.engine_for(experiments[0]) != "stepwise":
        # The engines take the same path, and only one plays every round of it.
        traced = run_study(experiments, times, dataclasses.replace(options, engine="stepwise"), labels)
        skipped = run_study(experiments, times, dataclasses.replace(options, trace=False), labels)
        return [
            a.assign(b[[name for name in Trace._fields if name in b]]) for a, b in zip(skipped, traced, strict=True)
        ]

    # JAX takes most of a GPU at its first use, and a worker on this machine may need it.
    # A solver that works on the host would only keep one waiting.
    on_cpu = options.client is not None or any(each.game.solver.on_host for each in experiments)
    with jax.default_device("cpu") if on_cpu else contextlib.nullcontext():
        return _run_tiles(experiments, times, options, labels, task)


def _run_tiles(
    experiments: Sequence[Experiment], times: np.ndarray, options: Options, labels: Sequence[str], task: str
) -> list[xr.Dataset]:
    """Play every experiment, and play it again for as long as a run shows a better benchmark."""
    with progress_bar(options.progress, "Finding the best prices") as show:
        studies = {}
        for point, each in enumerate(experiments):
            studies[point] = _study(each, times, options)
            show((point + 1) / len(experiments))
    with contextlib.ExitStack() as stack:
        checkpoint = options.checkpoint
        if checkpoint is not None and not isinstance(checkpoint, Checkpoint):
            checkpoint = stack.enter_context(Checkpoint(checkpoint))
        workers = stack.enter_context(contextlib.closing(options.workers()))
        if checkpoint and (stored := _as_stored(experiments, checkpoint)):
            experiments, studies = stored, {point: _study(each, times, options) for point, each in enumerate(stored)}
        if checkpoint:
            checkpoint.check(_manifest(experiments, list(studies.values()), options))
        benchmarks = Benchmarks(experiments, dict(checkpoint.guesses) if checkpoint else {})
        for point, guess in benchmarks.guesses.items():
            studies[point] = dataclasses.replace(studies[point], environment=prepare(experiments[point], guess))

        batch = _Batch(experiments, options, workers, checkpoint, benchmarks, diagnostics.Warnings(labels), task)
        results = batch.play(studies)
        while better := benchmarks.improve(workers):
            if checkpoint:
                checkpoint.restart({point: benchmarks.guesses[point] for point in better})
            with quietly():  # the first play has given the warnings
                results |= batch.play({i: dataclasses.replace(studies[i], environment=better[i]) for i in better})
        return list(results.values())


def _as_stored(experiments: Sequence[Experiment], checkpoint: Checkpoint) -> list[Experiment] | None:
    """The experiments with the default policy that they had, if the checkpoint was begun with an earlier one."""
    if not any(each.policy.implied for each in experiments) or not (fingerprints := checkpoint.fingerprints()):
        return None
    before = [each.as_stored_before() for each in experiments]
    return before if [provenance.fingerprint(each, prepare(each)) for each in before] == fingerprints else None


@dataclasses.dataclass(frozen=True)
class _Batch:
    """Experiments, and all that it takes to play them. They are known by their numbers, or points."""

    experiments: Sequence[Experiment]
    options: Options
    workers: Workers
    checkpoint: Checkpoint | None
    benchmarks: Benchmarks
    warnings: diagnostics.Warnings
    task: str
    """What the progress bar says."""

    def play(self, studies: dict[int, Study]) -> dict[int, xr.Dataset]:
        """Plan the tiles of some points, hand them to the workers, and put what returns together."""
        checkpoint, points = self.checkpoint, self._plan(studies)
        with self.warnings:
            for point, study in studies.items():
                self.warnings.before(point, self.experiments[point], study.environment)

        tiles = [range(0, self._played(point.point), point.plan.width) for point in points]
        jobs = (
            dataclasses.replace(point, runs=range(first, min(first + firsts.step, firsts.stop)))
            for point, firsts in zip(points, tiles, strict=True)
            for first in firsts
        )
        with contextlib.ExitStack() as stack:
            unfused = sum(len(firsts) for point, firsts in zip(points, tiles, strict=True) if point.plan.unfused)
            if unfused > 1 or any(study.environment.solver.on_host for study in studies.values()):
                stack.enter_context(lapack_on_one_thread())
            outlook = Outlook(sum(map(len, tiles)), stack.enter_context(progress_bar(self.options.progress, self.task)))

            def moved(job: Job) -> None:
                if checkpoint:
                    checkpoint.save(job)
                outlook.moved(job)

            if checkpoint:
                jobs = (self.benchmarks.resumed(job, checkpoint.restore(job)) for job in jobs)
            finished = map(outlook.finished, dispatch(jobs, self.workers, moved))
            with self.warnings:
                return {
                    point: self._collect(self.experiments[point], finished, firsts)
                    for point, firsts in zip(studies, tiles, strict=True)
                }

    def _played(self, point: int) -> int:
        """The runs that have to be played. A checkpoint has a row for every one."""
        experiment = self.experiments[point]
        return 1 if _runs_are_alike(experiment) and not self.checkpoint else experiment.run.runs

    def _plan(self, studies: dict[int, Study]) -> list[Job]:
        """A job with no runs for each point, once it is clear that the study fits."""
        run, options, machine, points = self.experiments[0].run, self.options, self.workers.machine, []
        for point, study in studies.items():
            engine = options.engine_for(self.experiments[point])
            plan = _plan_point(study, engine, self._played(point), machine, len(self.experiments), options.backend)
            points.append(Job(point, study, plan, run.seed, range(0)))
        require_memory(points, run.runs, options.summary, machine, 0 if options.client else self.workers.slots)
        if self.checkpoint:
            self.checkpoint.begin(run.runs * sum(map(memory.state_bytes, studies.values())))
        return points

    def _collect(self, experiment: Experiment, finished: Iterator[Job], firsts: range) -> xr.Dataset:
        """Put one experiment's tiles together."""
        runs, summary, unfused = experiment.run.runs, None, ""
        kept: Arrays = {}
        symptoms: collections.Counter[str] = collections.Counter()
        for job, arrays in _every_run(finished, firsts, runs):
            unfused = unfused or job.plan.unfused
            symptoms.update(diagnostics.symptoms(arrays, experiment.run.horizon))
            self.benchmarks.watch(job, arrays)
            if not self.options.summary:
                kept = kept or {
                    name: np.empty((runs, *part.shape[1:]), describe(name).dtype) for name, part in arrays.items()
                }
                for name, part in arrays.items():
                    kept[name][job.runs.start : job.runs.stop] = part
            elif summary is None:
                summary = Summary(assemble(experiment, job.study.environment, job.plan.engine.name, job.times, arrays))
            else:
                summary.add(arrays)
        self.warnings.after(job.point, experiment, symptoms)
        environment, engine = job.study.environment, job.plan.engine.name
        result = summary.to_dataset() if summary else assemble(experiment, environment, engine, job.times, kept)
        return result.assign_attrs(backend_attributes(unfused))


def _runs_are_alike(experiment: Experiment) -> bool:
    """Whether nothing random reaches the policy or the agents, so that one run can stand for all."""
    drawn = any(isinstance(each, Draws) for each in (experiment.context or {}).values())
    return vars(type(experiment.policy)).get("_deterministic", False) and not (experiment.noise.scatters or drawn)


def _every_run(finished: Iterator[Job], firsts: range, runs: int) -> Iterator[tuple[Job, Arrays]]:
    """One experiment's tiles in order, each with its arrays. A run that stands for all is repeated."""
    for job in itertools.islice(finished, len(firsts)):
        arrays = with_derived(job.study.environment.task, job.arrays())
        if firsts.stop == runs:
            yield job, arrays
            continue
        for first in range(0, runs, _COPIES):
            copies = range(first, min(first + _COPIES, runs))
            repeated = {name: row.repeat(len(copies), 0) for name, row in arrays.items()}
            yield dataclasses.replace(job, runs=copies), repeated


def _study(experiment: Experiment, times: np.ndarray, options: Options) -> Study:
    metrics = tuple((name, hashable(metric)) for name, metric in (options.metrics or {}).items())
    kept = bool(options.min_eigenvalue), bool(options.trace)
    study = Study(prepare(experiment), experiment.acting_policy, pad_times(times), *kept, metrics)
    for name in study.metrics:
        if not (isinstance(name, str) and name.isidentifier()) or name in RESERVED:
            raise InputError(f"a metric can't be called {name!r}; use a word that a result does not have already")
    if not study.metrics:
        return study
    seen, _ = behaviour(lambda study: record(study, Skipping().begin(study)), study)
    return dataclasses.replace(study, metrics_digest=seen)


def _manifest(experiments: Sequence[Experiment], studies: list[Study], options: Options) -> dict[str, Any]:
    """What a checkpoint knows its study by."""
    run = experiments[0].run
    manifest = {
        "fingerprints": [
            provenance.fingerprint(each, study.environment) for each, study in zip(experiments, studies, strict=True)
        ],
        "seed": run.seed,
        "engine": [options.engine_for(each) for each in experiments],
        "precision": run.precision,
        "min_eigenvalue": bool(options.min_eigenvalue),
        "streams_version": STREAMS_VERSION,
        "runs": run.runs,
        "times": studies[0].recorded.tolist(),
    }
    if metrics := sorted({name for study in studies for name in study.metrics}):
        manifest["metrics"] = metrics
    if code := code_record(studies):
        manifest["code"] = code
    return manifest


def _plan_point(study: Study, engine: str, runs: int, machine: Machine, points: int, backend: str) -> Plan:
    """A plan for a fused kernel if there can be one, and else for `jax.vmap`."""
    asked = {"vmap": "it was asked for", "gpu-plan": "a GPU's plan was asked for"}.get(backend, "")
    with float64():
        plan = Plan.of(study, engine, runs, machine, points, asked)
        if not plan.unfused and (obstacle := Player(study, plan, 0).obstacle()):
            plan = Plan.of(study, engine, runs, machine, points, obstacle)
    if plan.unfused and backend == "fused":
        raise InputError(f'backend = "fused" can\'t play this study, since {plan.unfused}')
    return plan
