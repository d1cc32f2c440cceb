"""The benchmark that holds at a study's horizon, where the game, the goal or the context has moved since round 1."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from raidjax.numerics.compilation import computed
from raidjax.numerics.random import run_keys
from raidjax.storage.results import attribute
from raidjax.studies.experiment import Experiment
from raidjax.studies.preparation import prepare
from raidjax.world.environment import Environment

_AVERAGED = 256


def as_of_last_round(result: xr.Dataset, experiment: Experiment) -> xr.Dataset:
    """A result whose attributes give the last round's benchmark, and its `unpriced_response`.

    Where each run draws its own context, it is cut to the first run. A summary has none, so it gets the mean benchmark.
    """
    moves = experiment.game.changes or experiment.goal.changes or experiment.context
    if not moves and attribute(result, "unpriced_response") is not None:
        return result
    environment, runs = prepare(experiment), 1
    if environment.timeline is not None and environment.timeline.drawn:
        if "run" in result.dims:
            result = result.isel(run=[0])
        else:
            runs = min(int(result.attrs["runs"]), _AVERAGED)
    last = computed(_benchmark, environment, np.uint64(result.attrs["seed"]), np.arange(runs), int(result["t"][-1]))
    found = {name: np.asarray(each) for name, each in last.items() if each is not None}
    found = found if moves else {"unpriced_response": found["unpriced_response"]}
    return result.drop_vars(found, errors="ignore").assign_attrs(found)  # a point of a sweep has them as variables


def _benchmark(environment: Environment, seed: Any, runs: Any, t: Any) -> dict[str, Any]:
    def of_run(run: Any) -> dict[str, Any]:
        now = environment.of_run(run_keys(seed, run)).at(t)
        best = {"optimal_incentive": now.optimal_incentive, "optimal_response": now.optimal_response}
        return {"target": now.task.target, **best, "unpriced_response": now.unpriced()}

    return jax.tree.map(lambda each: jnp.mean(each, 0), jax.vmap(of_run)(runs))
