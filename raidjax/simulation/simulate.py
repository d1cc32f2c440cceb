"""Running a Monte Carlo study."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from raidjax.errors import InputError
from raidjax.numerics.settings import one_of, wholes
from raidjax.simulation import diagnostics, skipping, stepwise
from raidjax.simulation.experiment import Experiment
from raidjax.simulation.records import Study, pad_times
from raidjax.simulation.result import assemble
from raidjax.simulation.segments import ENGINES
from raidjax.simulation.tiles import run_tiles

MAX_TRACE_BYTES = 2**32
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
    progress: bool = False,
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
        progress: Show a progress bar on standard error.

    Returns:
        A dataset over `run` and `t`, whose attributes hold what it takes to run it again.

    Example:
        >>> import raidjax as rx
        >>> result = rx.simulate(rx.load("cubic"), runs=8, horizon=10_000)
        >>> result.regret.dims, int(result.t[-1])
        (('run', 't'), 10000)
    """
    environment = diagnostics.prepare(experiment)
    experiment, times = sized(experiment, runs, horizon, seed, times)
    run, engine = experiment.run, choose_engine(experiment, engine, trace)
    if trace and (size := run.runs * run.horizon * (16 * experiment.game.n + 1)) > MAX_TRACE_BYTES:
        raise InputError(
            f"the trace would take {size / 2**30:,.0f} GiB; trace fewer runs or rounds, which have the same paths"
        )
    diagnostics.warn_before(experiment, environment)

    study = Study(
        environment, experiment.policy, pad_times(times), bool(min_eigenvalue), trace and engine == "stepwise"
    )
    with progress_bar(progress, "Simulating") as show:
        arrays = run_tiles(study, engine, run.runs, run.seed, show)
        if trace and not study.trace:  # the engines take the same path, and only one plays every round of it
            replayed = run_tiles(dataclasses.replace(study, trace=True), "stepwise", run.runs, run.seed, show)
            arrays |= {name: replayed[name] for name in stepwise.Round._fields}
    diagnostics.warn_after(experiment, arrays)
    return assemble(experiment, environment, engine, times, arrays)


def sized(
    experiment: Experiment, runs: int | None, horizon: float | None, seed: int | None, times: Any = None
) -> tuple[Experiment, np.ndarray]:
    """The experiment with those sizes that are given in place of its own, and the rounds to record."""
    if times is not None:
        times = np.unique(wholes(1, 2**62, rank=1)(times, "times"))
        horizon = times[-1] if horizon is None else horizon
    given = {"run.runs": runs, "run.horizon": horizon, "run.seed": seed}
    experiment = experiment.replace({path: value for path, value in given.items() if value is not None})
    return experiment, recorded_times(experiment.run.horizon, times)


def recorded_times(horizon: int, times: np.ndarray | None = None) -> np.ndarray:
    """The rounds to record, ending at the horizon. A later horizon only adds to the default ones."""
    if times is None:
        steps = np.arange(math.ceil(_TIMES_PER_DECADE * math.log10(horizon)))
        times = np.round(10 ** (steps / _TIMES_PER_DECADE)).astype(np.int64)
    elif times[-1] > horizon:
        raise InputError(f"times must not pass the horizon, {horizon:,}; got {times[-1]:,}")
    return np.union1d(times, [horizon])


def choose_engine(experiment: Experiment, engine: str, trace: bool) -> str:
    """The engine that will run the experiment."""
    engine, can_skip = one_of(["auto", *ENGINES])(engine, "engine"), skipping.supports(experiment.policy)
    if engine == "skipping" and not can_skip:
        raise InputError(f'the policy {type(experiment.policy).__name__} has no phases to skip; use engine "stepwise"')
    return engine if engine != "auto" else "skipping" if can_skip and not trace else "stepwise"


@contextlib.contextmanager
def progress_bar(shown: bool, label: str) -> Iterator[Callable[[float], Any]]:
    """Yield a function that moves a bar to a fraction. The bar is drawn only on a terminal or in a notebook."""
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(stderr=True)
    hidden = not (console.is_terminal or console.is_jupyter)
    with Progress(
        *Progress.get_default_columns(), TimeElapsedColumn(), console=console, transient=True, disable=hidden
    ) as bar:
        task = bar.add_task(label, total=1)
        yield lambda fraction: bar.update(task, completed=fraction)
