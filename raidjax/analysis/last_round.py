"""The benchmark that holds at a study's horizon, where the game, the goal or the context has moved since round 1."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from raidjax.numerics.compilation import computed
from raidjax.numerics.random import run_keys
from raidjax.studies.experiment import Experiment
from raidjax.studies.preparation import prepare
from raidjax.world.environment import Environment

_AVERAGED = 256


def as_of_last_round(result: xr.Dataset, experiment: Experiment) -> xr.Dataset:
    """A result whose attributes give the last round's benchmark, in place of the first round's.

    Where each run draws its own context, it is cut to the first run. A summary has none, so it gets the mean benchmark.
    """
    if not (experiment.game.changes or experiment.goal.changes or experiment.context):
        return result
    environment, runs = prepare(experiment), 1
    if environment.timeline is not None and environment.timeline.drawn:
        if "run" in result.dims:
            result = result.isel(run=[0])
        else:
            runs = min(int(result.attrs["runs"]), _AVERAGED)
    last = computed(_benchmark, environment, np.uint64(result.attrs["seed"]), np.arange(runs), int(result["t"][-1]))
    return result.assign_attrs({name: np.asarray(each) for name, each in last.items() if each is not None})


def _benchmark(environment: Environment, seed: Any, runs: Any, t: Any) -> dict[str, Any]:
    def of_run(run: Any) -> dict[str, Any]:
        now = environment.of_run(run_keys(seed, run)).at(t)
        names = "optimal_incentive", "optimal_response", "unpriced_response"
        return {"target": now.task.target, **{name: getattr(now, name) for name in names}}

    return jax.tree.map(lambda each: jnp.mean(each, 0), jax.vmap(of_run)(runs))
