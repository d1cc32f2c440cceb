"""Running a Monte Carlo study."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import xarray as xr

from raidjax.config.checks import wholes
from raidjax.engines.metrics import Metric
from raidjax.errors import InputError
from raidjax.storage.checkpoints import Checkpoint
from raidjax.studies.experiment import Experiment, require_experiment
from raidjax.studies.options import Options
from raidjax.studies.running import run_study

_TIMES_PER_DECADE = 10


def simulate(
    experiment: Experiment,
    runs: int | None = None,
    horizon: float | None = None,
    seed: int | None = None,
    engine: str = "auto",
    times: Sequence[int] | np.ndarray | None = None,
    trace: bool = False,
    *,
    min_eigenvalue: bool = False,
    summary: bool = False,
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
    devices: Sequence[Any] | None = None,
    client: Any = None,
    progress: bool = False,
    backend: str = "auto",
    metrics: Mapping[str, Metric] | None = None,
) -> xr.Dataset:
    """Run independent trajectories of an experiment, in float64 and on every core.

    Run r depends only on the seed and on r: not on the engine, the horizon or the other runs.

    Args:
        experiment: What to run.
        runs: How many trajectories. This and the next two override the experiment's `[run]` table.
        horizon: The rounds in each.
        seed: Any whole number from 0 to 2⁶³ - 1.
        engine: `"skipping"` jumps over exploitation phases, and `"stepwise"` plays every round.
            `"auto"` skips wherever the policy allows it.
        times: The rounds to record; ten to a decade by default. The horizon is always recorded, and
            if it is not given it is the last of these.
        trace: Also keep `incentive`, `response` and `probing` for every round.
        min_eigenvalue: Also record the least eigenvalue of the Gram matrix.
        summary: Keep statistics over the runs in place of the runs, in memory that does not grow with them.
        checkpoint: A folder in which to save the work as it goes. If it holds some of this study
            already, or a shorter one or one of fewer runs, the study goes on from there.
        devices: The JAX devices to shard the runs over. All of this process's by default.
        client: A `dask.distributed.Client`, whose workers then do the work.
        progress: Show a progress bar on standard error.
        backend: `"fused"` compiles a run into one kernel for this CPU, and `"vmap"` leaves the runs to XLA.
            `"auto"` fuses wherever it can. The result's `backend` and `backend_reason` say which ran, and why.
            `"gpu-plan"` is `"vmap"` in the form that a GPU gets, on any device.
        metrics: More variables to record, by name. Each is a JAX function from a `Snapshot` of a run to a number.

    Returns:
        A dataset over `run` and `t`, whose attributes hold what it takes to run it again.

    Examples:
        >>> import raidjax as rx
        >>> result = rx.simulate(rx.load("cubic"), runs=8, horizon=10_000)
        >>> result.regret.dims, int(result.t[-1])
        (('run', 't'), 10000)
    """
    experiment, times = sized(experiment, runs, horizon, seed, times)
    options = Options(engine, trace, min_eigenvalue, summary, checkpoint, devices, client, progress, backend, metrics)
    return run_study([experiment], times, options)[0]


def sized(
    experiment: Experiment, runs: int | None, horizon: float | None, seed: int | None, times: Any = None
) -> tuple[Experiment, np.ndarray]:
    """The experiment with those sizes that are given in place of its own, and the rounds to record."""
    experiment = require_experiment(experiment)
    if times is not None:
        times = np.unique(wholes(1, 2**62, rank=1)(times, "times"))
        horizon = times[-1] if horizon is None else horizon
    given: dict[str, Any] = {"runs": runs, "horizon": horizon, "seed": seed}
    run = dataclasses.replace(experiment.run, **{key: value for key, value in given.items() if value is not None})
    experiment = eqx.tree_at(lambda each: each.run, experiment, run)  # nothing else has to be checked again
    return experiment, recorded_times(experiment.run.horizon, times)


def recorded_times(horizon: int, times: np.ndarray | None = None) -> np.ndarray:
    """The rounds to record, ending at the horizon. A later horizon only adds to the default ones."""
    if times is None:
        steps = np.arange(math.ceil(_TIMES_PER_DECADE * math.log10(horizon)))
        times = np.round(10 ** (steps / _TIMES_PER_DECADE)).astype(np.int64)
    elif times[-1] > horizon:
        raise InputError(f"times must not pass the horizon, {horizon:,}; got {times[-1]:,}")
    return np.union1d(times, [horizon])
