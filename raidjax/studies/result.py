"""A study's result, as a labelled dataset."""

from typing import Any

import jax
import numpy as np
import xarray as xr

from raidjax.engines.variables import Arrays, describe
from raidjax.numerics.compilation import computed
from raidjax.numerics.random import STREAMS_VERSION
from raidjax.storage.migrations import RESULT
from raidjax.studies import provenance
from raidjax.studies.experiment import Experiment, price_names
from raidjax.world.environment import Environment


def backend_attributes(unfused: str) -> dict[str, str]:
    """What played the runs, and why. `unfused` is the reason if that was not a fused kernel."""
    reason = unfused or "the device is a CPU, the problem is small, and the kernel knows every primitive"
    return {"backend": "vmap" if unfused else "fused", "backend_reason": reason}


def social_costs(environment: Environment) -> dict[str, Any]:
    """The least that the prices can reach and, if that took a search, what it is to be compared with."""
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


def labels(experiment: Experiment) -> dict[str, list[str]]:
    """Those of the actions, and of any prices that are not personal."""
    game, pricing = experiment.game, experiment.prices
    return {"action": game.action_names()} | ({} if pricing.personal else {"price": price_names(game, pricing)})


def assemble(
    experiment: Experiment, environment: Environment, engine: str, times: np.ndarray, arrays: Arrays
) -> xr.Dataset:
    """Label the engine's arrays, and attach all that it takes to run the study again."""
    run, task = experiment.run, environment.task
    coordinates = {
        "run": np.arange(len(arrays["regret"])),
        "t": times,
        **labels(experiment),
        "feature": experiment.acting_policy.reported_features(environment.task.box).names(),
    }
    if task.context:
        coordinates["series"] = list(task.context.names)
    costs = jax.tree.map(float, computed(social_costs, environment))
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
        **experiment.units.attributes(),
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
