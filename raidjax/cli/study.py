"""Running a study on behalf of a command."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import xarray as xr

from raidjax.analysis.theory.forecast import warn_of_prospects
from raidjax.simulation.experiment import Experiment
from raidjax.simulation.plan import cores
from raidjax.simulation.simulate import choose_engine, simulate


def run_study(experiment: Experiment, engine: str = "auto", trace: bool = False, **options: Any) -> xr.Dataset:
    """`simulate` with a progress bar, after a warning if the study is hopeless."""
    engine = choose_engine(experiment, engine, trace)
    with ThreadPoolExecutor(1) as pool:
        # One round of enough runs to fill every core compiles the engine, while the forecast is made.
        pool.submit(
            simulate, experiment, min(experiment.run.runs, 128 * cores()), 1, None, engine, None, trace, **options
        )
        warn_of_prospects(experiment, every_round=trace or engine == "stepwise")
    return simulate(experiment, engine=engine, trace=trace, progress=True, **options)
