"""A study's result, as a labelled dataset."""

from typing import Any

import numpy as np
import xarray as xr

from raidjax.engines.records import Arrays
from raidjax.numerics.precision import float64, kernel
from raidjax.numerics.random import STREAMS_VERSION
from raidjax.storage.migrations import RESULT
from raidjax.storage.variables import POSTED, describe_variable
from raidjax.studies import provenance
from raidjax.studies.experiment import Experiment
from raidjax.world.environment import Environment


def backend_attributes(unfused: str) -> dict[str, str]:
    """What played the runs, and why. `unfused` is the reason if that was not a fused kernel."""
    reason = unfused or "the device is a CPU, the problem is small, and the kernel knows every primitive"
    return {"backend": "vmap" if unfused else "fused", "backend_reason": reason}


def _social_costs(environment: Environment) -> tuple[Any, Any]:
    task = environment.task
    return environment.optimal_social_cost, task.social_cost(task.target, task.payment)


def assemble(
    experiment: Experiment, environment: Environment, engine: str, times: np.ndarray, arrays: Arrays
) -> xr.Dataset:
    """Label the engine's arrays, and attach all that it takes to run the study again."""
    run, n = experiment.run, experiment.game.n
    coordinates = {
        "run": np.arange(len(arrays["regret"])),
        "t": times,
        "action": [f"x{i + 1}" for i in range(n)],
        "feature": experiment.policy.reported_features(environment.task.box).names(),
    }
    task, posted = environment.task, {"action": "price"}
    if task.prices.personal:
        posted = {}
    else:
        coordinates["price"] = [f"p{i + 1}" for i in range(len(environment.optimal_incentive))]
    with float64():
        least, personal = map(float, kernel(_social_costs, optimised=False)(environment))
    if "probing" in arrays:
        coordinates["round"] = np.arange(1, run.horizon + 1)
    attributes = {
        "format_version": RESULT.version,
        "streams_version": STREAMS_VERSION,
        "spec": provenance.to_toml(experiment),
        "fingerprint": provenance.fingerprint(experiment, environment),
        "policy": experiment.policy.label,
        "runs": run.runs,
        "seed": run.seed,
        "engine": engine,
        "versions": provenance.versions(),
        "target": np.asarray(environment.task.target),
        "payment": np.asarray(environment.task.payment),
        "optimal_incentive": np.asarray(environment.optimal_incentive),
        "optimal_social_cost": least,
        "personal_social_cost": None if task.prices.personal else personal,
    }
    variables: dict[str, tuple[Any, ...]] = {
        name: (
            [posted.get(dim, dim) if name in POSTED else dim for dim in dims],
            array.astype(dtype, copy=False),
            {"long_name": meaning},
        )
        for name, array in arrays.items()
        for dims, dtype, meaning in [describe_variable(name)]
    }
    return xr.Dataset(variables, coordinates, {key: value for key, value in attributes.items() if value is not None})
