"""Cutting a study into tiles of runs, and running them on every core."""

import dataclasses
import functools
import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import jax
import numpy as np

from raidjax.games.search import NEWTON_STEPS
from raidjax.numerics.precision import float64, kernel
from raidjax.numerics.random import run_keys
from raidjax.simulation import skipping, stepwise
from raidjax.simulation.records import NEVER, Curves, Study

ENGINES = {"skipping": skipping, "stepwise": stepwise}

Arrays = dict[str, np.ndarray]
"""Result variables by name, with the runs first."""


def cores() -> int:
    """The processors that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static choices of a study: a new plan is a new compilation."""

    engine: str
    width: int
    """Runs in a tile."""
    shape: skipping.Shape | None

    @classmethod
    def of(cls, study: Study, engine: str, runs: int) -> "Plan":
        """Size the tiles so that the estimator's matrices stay in a core's cache."""
        n, features = study.environment.theta.shape
        widest = int(np.clip(2 ** int(math.log2(2**15 / features**2)), 1, 32))
        width = min(widest, 2 ** math.ceil(math.log2(math.ceil(runs / cores()))))
        if engine == "stepwise":
            return cls(engine, width, None)
        selective = study.policy.estimator(study.environment.task.box).selective  # type: ignore[attr-defined]
        block, chunk = (1024, 16) if selective else (64, 64)
        work = block * width * (features**2 + n**3 + 400)
        return cls(engine, width, skipping.Shape(block, chunk, max(1, 10**9 // work)))


def _start(study: Study, seed: Any, first: Any, plan: Plan) -> tuple[Any, Any]:
    keys = run_keys(seed, first + jax.numpy.arange(plan.width))
    return keys, ENGINES[plan.engine].start(study, keys)


def _advance(study: Study, keys: Any, tile: Any, plan: Plan) -> tuple[Any, Any]:
    return (
        stepwise.advance(study, keys, tile) if plan.shape is None else skipping.advance(study, keys, tile, plan.shape)
    )


def _failed(tile: Any) -> bool:
    return bool(
        np.any(np.asarray(tile.positions.tally.solver_failures))
        or np.any(np.asarray(tile.records.finals.solver_failures))
    )


def run_tile(study: Study, plan: Plan, seed: int, first: int, report: Callable[[Any], None]) -> Arrays:
    """Run the tile that begins with run `first`. `report` sees it after every segment, and may raise."""
    times = np.asarray(study.times)
    count = int((times < NEVER).sum())
    # Newton alone solves most games, and compiles in half the time. The safeguard joins when it fails.
    hasty = dataclasses.replace(study.environment, max_steps=min(NEWTON_STEPS, study.environment.max_steps))
    current, segments = dataclasses.replace(study, environment=hasty), []
    with float64():
        advance = functools.partial(kernel(_advance, "plan"), plan=plan)
        keys, tile = kernel(_start, "plan")(current, np.uint64(seed), first, plan=plan)
        while np.asarray(tile.records.filled).min() < count:
            moved, rounds = advance(current, keys, tile)
            if current is not study and _failed(moved):
                current = study
                continue
            if rounds is not None:
                segments.append([np.asarray(array)[:, : int(moved.t) - int(tile.t)] for array in rounds])
            tile = moved
            report(tile)
    curves = np.asarray(tile.records.curves)[:, :count]
    arrays = {name: curves[..., i] for i, name in enumerate(Curves._fields)}
    arrays |= {name: np.moveaxis(np.asarray(array), -1, 0) for name, array in tile.records.finals._asdict().items()}
    if segments:
        arrays |= {
            name: np.concatenate(parts, 1) for name, *parts in zip(stepwise.Round._fields, *segments, strict=True)
        }
    return arrays


class _CancelledError(Exception):
    """Another tile failed, or the user interrupted."""


def _fraction_done(tile: Any, horizon: int, final_threshold: float) -> float:
    """A guess at the share of a tile's work that is behind it."""
    if isinstance(tile, stepwise.Tile):
        return int(tile.t) / horizon
    # The probes grow in step with the information, which must reach the threshold.
    probes, information = np.asarray(tile.positions.probes), np.asarray(tile.positions.state.information)
    return float(np.clip(np.fmax(probes / horizon, information / final_threshold), 0, 1).mean())


def run_tiles(study: Study, engine: str, runs: int, seed: int, progress: Callable[[float], None]) -> Arrays:
    """Run a whole study. `progress` is called, from any thread, with the fraction that is done."""
    times = np.asarray(study.times)
    horizon = int(times[times < NEVER][-1])
    with float64():
        plan = Plan.of(study, engine, runs)
        study = jax.device_put(study)
    final_threshold = study.policy.threshold(horizon) if hasattr(study.policy, "threshold") else math.inf
    firsts = range(0, runs, plan.width)
    done, stop, result = np.zeros(len(firsts)), threading.Event(), {}

    def report(index: int, tile: Any) -> None:
        if stop.is_set():
            raise _CancelledError
        done[index] = _fraction_done(tile, horizon, final_threshold or math.inf)
        progress(done.mean())

    with ThreadPoolExecutor(cores() if jax.default_backend() == "cpu" else 1) as pool:
        try:
            tasks = {
                pool.submit(run_tile, study, plan, seed, first, functools.partial(report, i)): i
                for i, first in enumerate(firsts)
            }
            for task in as_completed(tasks):
                index = tasks.pop(task)
                rows = slice(firsts[index], min(firsts[index] + plan.width, runs))
                for name, array in task.result().items():
                    if name not in result:
                        result[name] = np.empty((runs, *array.shape[1:]), array.dtype)
                    result[name][rows] = array[: rows.stop - rows.start]
                done[index] = 1
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
    progress(1.0)
    return result
