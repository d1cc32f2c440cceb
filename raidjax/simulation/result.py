"""A study's result, as a labelled dataset."""

from typing import Any

import numpy as np
import xarray as xr

from raidjax.numerics.features import monomial_names
from raidjax.numerics.random import STREAMS_VERSION
from raidjax.simulation import provenance
from raidjax.simulation.environment import Environment
from raidjax.simulation.experiment import Experiment
from raidjax.simulation.records import Arrays
from raidjax.simulation.storage.migrations import RESULT

_CURVE, _RUN, _TRACE = ("run", "t"), ("run",), ("run", "round", "action")
VARIABLES: dict[str, tuple[tuple[str, ...], type, str]] = {
    "estimation_error": (_CURVE, float, "squared Frobenius error of the estimate, in monomials"),
    "incentive_error": (_CURVE, float, "distance from the estimate's incentive to the optimal one"),
    "regret": (_CURVE, float, "sum over rounds of the squared gap in social cost"),
    "regret_standard_error": (_CURVE, float, "standard error of regret from sampling the exploiting rounds"),
    "cost_gap": (_CURVE, float, "sum over rounds of the gap in social cost"),
    "cost_gap_standard_error": (_CURVE, float, "standard error of cost_gap from sampling the exploiting rounds"),
    "probes": (_CURVE, np.int64, "probing rounds"),
    "trials": (_CURVE, np.int64, "incentives issued, counting every trial"),
    "informative_probes": (_CURVE, np.int64, "probes that the estimator accepted"),
    "information": (_CURVE, float, "what the switch compares with the threshold"),
    "min_eigenvalue": (_CURVE, float, "least eigenvalue of the Gram matrix"),
    "theta": (("run", "action", "feature"), float, "final estimate, in monomials"),
    "first_exploitation": (_RUN, float, "first exploiting round after the first probe"),
    "boundary_contacts": (_RUN, np.int64, "accepted probes with a trial on the boundary"),
    "solver_failures": (_RUN, np.int64, "Nash solves that did not converge"),
    "incentive": (_TRACE, float, "incentive issued"),
    "response": (_TRACE, float, "the agents' response, in the first trial"),
    "probing": (_TRACE[:2], bool, "whether the round was a probe"),
}
"""Each variable's dimensions, type and meaning. The last three are there only with a trace."""

ADDED: dict[str, int] = {}
"""For each variable that format 1 did not have, the format that brought it."""


def error_variable(result: xr.Dataset) -> str:
    """The estimate's error, or the incentive's where the features can't represent the game."""
    error = result["estimation_error"]
    error = error.sel(statistic="mean") if "statistic" in error.dims else error
    return "incentive_error" if error.isnull().all("t").any() else "estimation_error"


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
        "feature": monomial_names(n, experiment.policy.degree),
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
        name: (dims, arrays[name].astype(dtype, copy=False), {"long_name": meaning})
        for name, (dims, dtype, meaning) in VARIABLES.items()
        if name in arrays
    }
    return xr.Dataset(variables, coordinates, {key: value for key, value in attributes.items() if value is not None})
