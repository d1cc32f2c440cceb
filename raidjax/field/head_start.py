"""A live planner's first ledger, where it learns from a log before its campaign begins."""

from typing import Any

import numpy as np
import xarray as xr

from raidjax.errors import InputError
from raidjax.field import steps
from raidjax.field.bounds import Bounds
from raidjax.field.evidence import jitter_of
from raidjax.field.fit import require_fit
from raidjax.field.ledger import Ledger, Prior
from raidjax.problem.task import Task

_MOST_KEPT = 10**6
"""The most numbers of a log that a planner with a dense estimator keeps, to work out its standard errors from."""


def head_start(policy: Any, task: Task, bounds: Bounds, fitted: xr.Dataset) -> Ledger:
    """The ledger of a policy that has been told the rows of a fit."""
    parts, n = policy.assembled(task.box), task.box.n
    require_fit(fitted)
    if parts.estimator is None:
        raise InputError(f"the policy {policy.label} keeps no estimate, so it can't start from a log")
    if fitted.sizes["action"] != n or fitted.sizes["trial"] < policy.trials:
        raise InputError(
            f"the planner needs {n} actions and {policy.trials} trials in a round; the log has "
            f"{fitted.sizes['action']} and {fitted.sizes['trial']}"
        )
    x, seen = (fitted[name].to_numpy()[:, : policy.trials] for name in ("response", "observed_incentive"))
    if (bounds.depth(x) < 0).any():
        raise InputError("the log has responses outside the planner's box; fit it with the same lower and upper")
    if seen.shape[2] != task.box.price_count:
        raise InputError(f"the planner posts {task.box.price_count} prices, and the log has {seen.shape[2]}")
    x, seen = bounds.snapped(x), np.where(np.isnan(seen), seen[:, :1], seen)

    blank = steps.on_host(type(policy).init, policy, task)
    blank = blank._replace(learned=parts.estimator.with_jitter(blank.learned, jitter_of(x)))
    logged = steps.observations(policy, bounds, x[:, None], seen[:, None], seen[:, 0])
    state = steps.on_host(type(policy).after_log, policy, logged, blank, task)
    # A prior would pull the estimate towards zero. Unless a guess was given, it moves to the log's estimate.
    pulled = parts.regression and parts.regression.prior_precision and not np.any(parts.regression.initial)
    for _ in range(3 if pulled else 0):
        blank = blank._replace(learned=blank.learned._replace(theta=state.learned.theta))
        state = steps.on_host(type(policy).after_log, policy, logged, blank, task)
    rows = (None, None) if parts.dense and x.size > _MOST_KEPT else (x.tolist(), seen[:, 0].tolist())
    prior = Prior(len(x), fitted["noise_variance"].values.tolist(), *rows)
    return Ledger(state, prior=prior)
