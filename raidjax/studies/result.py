"""A study's result, as a labelled dataset."""

from typing import Any

import jax
import numpy as np
import xarray as xr

from raidjax.engines.variables import Arrays, describe
from raidjax.numerics.precision import computed
from raidjax.numerics.random import STREAMS_VERSION
from raidjax.storage.migrations import RESULT
from raidjax.studies import provenance
from raidjax.studies.experiment import Experiment
from raidjax.world.environment import Environment


def backend_attributes(unfused: str) -> dict[str, str]:
    """What played the runs, and why. `unfused` is the reason if that was not a fused kernel."""
    reason = unfused or "the device is a CPU, the problem is small, and the kernel knows every primitive"
    return {"backend": "vmap" if unfused else "fused", "backend_reason": reason}


def _social_costs(environment: Environment) -> dict[str, Any]:
    task, unpriced = environment.task, environment.unpriced_response
    costs = {"optimal_social_cost": environment.optimal_social_cost}
    if unpriced is None:
        return costs
    if not task.values_revenue:  # or else the target is not what personal prices would aim at
        costs["personal_social_cost"] = task.social_cost(task.target, task.payment)
    costs["unpriced_social_cost"] = task.cost(unpriced, task.unpriced)
    if task.hidden:
        costs["price_of_anarchy"] = costs["unpriced_social_cost"] / costs["personal_social_cost"]
    return costs


def assemble(
    experiment: Experiment, environment: Environment, engine: str, times: np.ndarray, arrays: Arrays
) -> xr.Dataset:
    """Label the engine's arrays, and attach all that it takes to run the study again."""
    run, task, box = experiment.run, environment.task, environment.task.box
    coordinates = {
        "run": np.arange(len(arrays["regret"])),
        "t": times,
        "action": box.domain.action_names(box.n),
        "feature": experiment.acting_policy.reported_features(environment.task.box).names(),
    }
    if not task.prices.personal:
        coordinates["price"] = box.domain.price_names(task.prices, box.n)
    costs = jax.tree.map(float, computed(_social_costs, environment))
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
        "optimal_response": environment.optimal_response,
        "unpriced_response": environment.unpriced_response,
        **costs,
    }
    variables: dict[str, tuple[Any, ...]] = {
        name: (
            variable.dims_where(task.prices.personal),
            array.astype(variable.dtype, copy=False),
            {"long_name": variable.meaning},
        )
        for name, array in arrays.items()
        for variable in [describe(name)]
    }
    return xr.Dataset(variables, coordinates, {key: value for key, value in attributes.items() if value is not None})
