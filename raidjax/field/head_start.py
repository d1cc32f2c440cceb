"""A live planner's first ledger, where it learns from a log before its campaign begins."""

from typing import Any

import equinox as eqx
import numpy as np
import xarray as xr

from raidjax.errors import InputError
from raidjax.field import steps
from raidjax.field.bounds import Bounds
from raidjax.field.fit import require_fit
from raidjax.field.ledger import Ledger, Prior
from raidjax.field.structured import from_log
from raidjax.planner.auto.policy import RaidAuto
from raidjax.problem.goal import Task


def head_start(policy: Any, task: Task, bounds: Bounds, fitted: xr.Dataset) -> Ledger:
    """The ledger of a policy that has been told the rows of a fit."""
    parts, n = policy.parts(task.box), task.box.n
    require_fit(fitted)
    if parts.estimator is None and not isinstance(policy, RaidAuto):
        raise InputError(f"the policy {policy.label} keeps no estimate, so it can't start from a log")
    if fitted.sizes["action"] != n or fitted.sizes["trial"] < policy.trials:
        raise InputError(
            f"the planner needs {n} actions and {policy.trials} trials in a round; the log has "
            f"{fitted.sizes['action']} and {fitted.sizes['trial']}"
        )
    x, seen = (fitted[name].to_numpy()[:, : policy.trials] for name in ("response", "observed_incentive"))
    if (bounds.depth(x) < 0).any():
        raise InputError("the log has responses outside the planner's box; fit it with the same lower and upper")
    if seen.shape[2] != (prices := task.prices.count(n)):
        raise InputError(f"the planner posts {prices} prices, and the log has {seen.shape[2]}")
    seen, variances = np.where(np.isnan(seen), seen[:, :1], seen), fitted["noise_variance"].values.tolist()
    if isinstance(policy, RaidAuto):  # its standard errors come from the rows themselves, so they are kept
        state = steps.on_host(from_log, policy, task, x, seen[:, 0])
        return Ledger(state, prior=Prior(len(x), variances, x.tolist(), seen[:, 0].tolist()))
    blank, regression = steps.on_host(steps.init, policy, task), parts.regression
    state = steps.told(policy, task, bounds, blank, x[:, None], seen[:, None])
    # A prior would pull the estimate towards zero. Unless a guess was given, it moves to the log's estimate.
    for _ in range(3 if regression and regression.prior_precision and policy.initial_estimate is None else 0):
        blank = eqx.tree_at(lambda each: policy.learned(each).theta, blank, policy.learned(state).theta)
        state = steps.told(policy, task, bounds, blank, x[:, None], seen[:, None])
    return Ledger(state, prior=Prior(len(x), variances))
