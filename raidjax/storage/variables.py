"""The variables of a result."""

import numpy as np
import xarray as xr

_CURVE, _RUN, _TRACE = ("run", "t"), ("run",), ("run", "round", "action")
VARIABLES: dict[str, tuple[tuple[str, ...], type, str]] = {
    "estimation_error": (_CURVE, float, "squared Frobenius error of the estimate, as in theta"),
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
    "tracking_error": (_CURVE, float, "distance from the target of the equilibrium under the best guess"),
    "excess_cost": (_CURVE, float, "social cost under the best guess, less the least that these prices can reach"),
    "violation": (_CURVE, float, "the most by which the equilibrium under the best guess breaks goal.constraints"),
    "lag": (_CURVE, float, "distance of the agents' actions from the equilibrium under that round's price"),
    "final_incentive": (("run", "action"), float, "best guess at the optimal incentive, at the horizon"),
    "final_response": (("run", "action"), float, "equilibrium under that guess"),
    "toll": (("run", "action"), float, "that guess, as a toll on every link"),
    "revenue": (_RUN, float, "sum over the links of that toll times the flow"),
    "theta": (("run", "action", "feature"), float, "final estimate, in monomials or in the policy's terms"),
    "first_exploitation": (_RUN, float, "first exploiting round after the first probe"),
    "boundary_contacts": (_RUN, np.int64, "accepted probes with a trial on the boundary"),
    "solver_failures": (_RUN, np.int64, "Nash solves that did not converge"),
    "incentive": (_TRACE, float, "incentive issued"),
    "response": (_TRACE, float, "the agents' response, in the first trial"),
    "probing": (_TRACE[:2], bool, "whether the round was a probe"),
}
"""Each variable's dimensions, type and meaning."""

OPTIONAL = {
    "violation",  # where the goal has constraints
    "lag",  # where the agents have dynamics
    *("toll", "revenue"),  # on roads
    *("incentive", "response", "probing"),  # with a trace
}
POSTED = {"incentive", "final_incentive"}
"""Where prices are not personal, these run over `price` in place of `action`."""

RESERVED = {*VARIABLES, "run", "t", "round", "action", "feature", "statistic", "point", "member", "policy", "measure"}
RESERVED |= {"target", "optimal_incentive", "spec", "fingerprint", "mean", "lower", "upper", "worst", "tuned"}
RESERVED |= {"optimal_response", "unpriced_response"}
RESERVED |= {"price", "optimal_social_cost", "personal_social_cost", "unpriced_social_cost", "price_of_anarchy"}
"""The names that results, sweeps and comparisons use, and that a metric therefore can't."""

ADDED = dict.fromkeys(["tracking_error", "excess_cost", "final_incentive", "final_response"], 2)
"""For each variable that format 1 did not have, the format that brought it."""


def describe_variable(name: str) -> tuple[tuple[str, ...], type, str]:
    """An entry of `VARIABLES`, or the like for a metric of a policy's or a user's own."""
    return VARIABLES.get(name, (_CURVE, float, name.replace("_", " ")))


def error_variable(result: xr.Dataset) -> str:
    """The estimate's error, or the incentive's where the features can't represent the game."""
    error = result["estimation_error"]
    error = error.sel(statistic="mean") if "statistic" in error.dims else error
    return "incentive_error" if error.isnull().all("t").any() else "estimation_error"
