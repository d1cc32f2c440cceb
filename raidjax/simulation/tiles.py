"""Cutting a study into tiles of runs, and running them on every core."""

import functools
import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import jax
import numpy as np

from raidjax.numerics.precision import float64
from raidjax.simulation import segments, stepwise
from raidjax.simulation.plan import Plan, cores
from raidjax.simulation.records import NEVER, Curves, Study

Arrays = dict[str, np.ndarray]
"""Result variables by name, with the runs first."""


def run_tile(study: Study, plan: Plan, seed: int, first: int, report: Callable[[Any], None]) -> Arrays:
    """Run the tile that begins with run `first`. `report` sees it after every segment, and may raise."""
    count, traced = int((np.asarray(study.times) < NEVER).sum()), []
    with float64():
        keys, tile = segments.start(study, plan, seed, first)
        for moved, rounds in segments.play(study, plan, keys, tile):
            if rounds is not None:
                traced.append([np.asarray(array)[:, : int(moved.t) - int(tile.t)] for array in rounds])
            tile = moved
            report(tile)
    curves = np.asarray(tile.records.curves)[:, :count]
    arrays = {name: curves[..., i] for i, name in enumerate(Curves._fields)}
    arrays |= {name: np.moveaxis(np.asarray(array), -1, 0) for name, array in tile.records.finals._asdict().items()}
    if traced:
        arrays |= {name: np.concatenate(parts, 1) for name, *parts in zip(stepwise.Round._fields, *traced, strict=True)}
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
