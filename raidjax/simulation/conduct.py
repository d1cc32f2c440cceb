"""Taking one or many experiments of the same size from their settings to their results."""

import collections
import contextlib
import dataclasses
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from raidjax.errors import InputError
from raidjax.numerics.precision import float64
from raidjax.numerics.random import STREAMS_VERSION
from raidjax.numerics.settings import one_of
from raidjax.progress import progress_bar
from raidjax.simulation import diagnostics, provenance
from raidjax.simulation.batch import memory
from raidjax.simulation.batch.backends import BACKENDS
from raidjax.simulation.batch.dispatch import Local, Workers, dispatch
from raidjax.simulation.batch.jobs import Job
from raidjax.simulation.batch.plan import ENGINES, Machine, Plan
from raidjax.simulation.batch.segments import Player
from raidjax.simulation.engines.engine import Trace
from raidjax.simulation.experiment import Experiment
from raidjax.simulation.records import Arrays, Study, pad_times
from raidjax.simulation.result import VARIABLES, assemble, backend_attributes
from raidjax.simulation.storage.checkpoints import Checkpoint
from raidjax.simulation.summary import Summary


@dataclasses.dataclass(frozen=True)
class Options:
    """How to run a study, and what to keep of it. `simulate` describes each."""

    engine: str = "auto"
    trace: bool = False
    min_eigenvalue: bool = False
    summary: bool = False
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None
    devices: Sequence[Any] | None = None
    client: Any = None
    progress: bool = False
    backend: str = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "backend", one_of(["auto", *BACKENDS])(self.backend, "backend"))
        if self.trace and (self.summary or self.checkpoint is not None):
            raise InputError("a trace keeps every round of every run, and can't go with a summary or a checkpoint")
        if self.client is not None and self.devices is not None:
            raise InputError("give client or devices, not both: each worker uses its own device")

    def engine_for(self, experiment: Experiment) -> str:
        """The engine that will run an experiment."""
        engine = one_of(["auto", *ENGINES])(self.engine, "engine")
        return engine if engine != "auto" else "skipping" if experiment.policy.skips and not self.trace else "stepwise"

    def workers(self) -> Workers:
        """Where the work is done."""
        if self.client is None:
            return Local(self.devices, self.backend == "gpu-plan")
        from raidjax.simulation.batch.cluster import Cluster

        return Cluster(self.client, self.backend == "gpu-plan")


def conduct(
    experiments: Sequence[Experiment],
    times: np.ndarray,
    options: Options,
    labels: Sequence[str] = (),
    task: str = "Simulating",
) -> list[xr.Dataset]:
    """The result of each experiment. They share a `[run]` table, and so their random numbers."""
    if options.trace and options.engine_for(experiments[0]) != "stepwise":
        # The engines take the same path, and only one plays every round of it.
        traced = conduct(experiments, times, dataclasses.replace(options, engine="stepwise"), labels)
        skipped = conduct(experiments, times, dataclasses.replace(options, trace=False), labels)
        return [a.assign(b[list(Trace._fields)]) for a, b in zip(skipped, traced, strict=True)]

    # JAX takes most of a GPU at its first use, and a worker on this machine may need it.
    with jax.default_device("cpu") if options.client is not None else contextlib.nullcontext():
        return _conduct(experiments, times, options, labels, task)


def _conduct(
    experiments: Sequence[Experiment], times: np.ndarray, options: Options, labels: Sequence[str], task: str
) -> list[xr.Dataset]:
    run, warnings = experiments[0].run, diagnostics.Warnings(labels)
    studies = [
        Study(
            diagnostics.prepare(each),
            each.acting_policy,
            pad_times(times),
            bool(options.min_eigenvalue),
            bool(options.trace),
        )
        for each in experiments
    ]
    with contextlib.ExitStack() as stack:
        checkpoint = options.checkpoint
        if checkpoint is not None and not isinstance(checkpoint, Checkpoint):
            checkpoint = stack.enter_context(Checkpoint(checkpoint))
        workers = stack.enter_context(contextlib.closing(options.workers()))
        points = _plan(experiments, studies, options, workers, checkpoint)
        with warnings:
            for index, (experiment, study) in enumerate(zip(experiments, studies, strict=True)):
                warnings.before(index, experiment, study.environment)

        tiles = [range(0, run.runs, point.plan.width) for point in points]
        jobs = (
            dataclasses.replace(point, runs=range(first, min(first + firsts.step, run.runs)))
            for point, firsts in zip(points, tiles, strict=True)
            for first in firsts
        )
        meter = _Meter(sum(map(len, tiles)), stack.enter_context(progress_bar(options.progress, task)))

        def moved(job: Job) -> None:
            if checkpoint:
                checkpoint.save(job)
            meter.moved(job)

        finished = map(meter.finished, dispatch(map(checkpoint.restore, jobs) if checkpoint else jobs, workers, moved))
        with warnings:
            return [
                _collect(experiment, itertools.islice(finished, len(firsts)), options.summary, warnings)
                for experiment, firsts in zip(experiments, tiles, strict=True)
            ]


def _plan(
    experiments: Sequence[Experiment],
    studies: list[Study],
    options: Options,
    workers: Workers,
    checkpoint: Checkpoint | None,
) -> list[Job]:
    """The first job of each experiment, once it is clear that the study fits and the checkpoint is its own."""
    run, engines = experiments[0].run, [options.engine_for(each) for each in experiments]
    if checkpoint:
        manifest = {
            "fingerprints": [
                provenance.fingerprint(each, study.environment)
                for each, study in zip(experiments, studies, strict=True)
            ],
            "seed": run.seed,
            "engine": engines,
            "precision": run.precision,
            "min_eigenvalue": bool(options.min_eigenvalue),
            "streams_version": STREAMS_VERSION,
            "runs": run.runs,
            "times": studies[0].recorded.tolist(),
        }
        checkpoint.check(manifest)
    points = [
        Job(
            i,
            study,
            _plan_point(study, engines[i], run.runs, workers.machine, len(studies), options.backend),
            run.seed,
            range(0),
        )
        for i, study in enumerate(studies)
    ]
    memory.require_memory(points, run.runs, options.summary, workers.machine, 0 if options.client else workers.slots)
    if checkpoint:
        size = run.runs * sum(map(memory.state_bytes, studies))
        checkpoint.begin(manifest, size)
    return points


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


def _collect(
    experiment: Experiment, jobs: Iterator[Job], summarise: bool, warnings: diagnostics.Warnings
) -> xr.Dataset:
    """Put one experiment's tiles together."""
    runs, summary, unfused = experiment.run.runs, None, ""
    kept: Arrays = {}
    signs: collections.Counter[str] = collections.Counter()
    for job in jobs:
        arrays, unfused = job.arrays(), unfused or job.plan.unfused
        signs.update(diagnostics.signs(arrays, experiment.run.horizon))
        if not summarise:
            kept = kept or {
                name: np.empty((runs, *part.shape[1:]), VARIABLES[name][1]) for name, part in arrays.items()
            }
            for name, part in arrays.items():
                kept[name][job.runs.start : job.runs.stop] = part
        elif summary is None:
            summary = Summary(assemble(experiment, job.study.environment, job.plan.engine.name, job.times, arrays))
        else:
            summary.add(arrays)
    warnings.after(job.point, experiment, signs)
    environment, engine = job.study.environment, job.plan.engine.name
    result = summary.to_dataset() if summary else assemble(experiment, environment, engine, job.times, kept)
    return result.assign_attrs(backend_attributes(unfused))


class _Meter:
    """The share of all jobs that is done."""

    def __init__(self, jobs: int, show: Callable[[float], Any]) -> None:
        self._jobs, self._show, self._done = jobs, show, 0
        self._under_way: dict[tuple[int, int], float] = {}

    def moved(self, job: Job) -> None:
        self._under_way[job.point, job.runs[0]] = job.fraction_done
        self._show((self._done + sum(self._under_way.values())) / self._jobs)

    def finished(self, job: Job) -> Job:
        self._under_way.pop((job.point, job.runs[0]), None)
        self._done += 1
        return job
