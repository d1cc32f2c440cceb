"""A study's result, as a labelled dataset."""

from typing import Any

import numpy as np
import xarray as xr

from raidjax.engines.records import Arrays
from raidjax.numerics.random import STREAMS_VERSION
from raidjax.storage.migrations import RESULT
from raidjax.storage.variables import describe_variable
from raidjax.studies import provenance
from raidjax.studies.experiment import Experiment
from raidjax.world.environment import Environment


def backend_attributes(unfused: str) -> dict[str, str]:
    """What played the runs, and why. `unfused` is the reason if that was not a fused kernel."""
    reason = unfused or "the device is a CPU, the problem is small, and the kernel knows every primitive"
    return {"backend": "vmap" if unfused else "fused", "backend_reason": reason}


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
    }
    variables: dict[str, tuple[Any, ...]] = {
        name: (dims, array.astype(dtype, copy=False), {"long_name": meaning})
        for name, array in arrays.items()
        for dims, dtype, meaning in [describe_variable(name)]
    }
    return xr.Dataset(variables, coordinates, {key: value for key, value in attributes.items() if value is not None})
