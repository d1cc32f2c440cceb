"""A live planner's first ledger, where it learns from a log before its campaign begins."""

from typing import Any

import numpy as np
import xarray as xr

from raidjax.errors import InputError
from raidjax.field import steps
from raidjax.field.bounds import Bounds
from raidjax.field.campaign import Campaign
from raidjax.field.contexts import circumstances, logged_controls, series_name
from raidjax.field.evidence import jitter_of
from raidjax.field.fit import require_fit
from raidjax.field.ledger import Ledger, Prior
from raidjax.problem.task import Task

_MOST_KEPT = 10**6
"""The most numbers of a log that a planner with a dense estimator keeps, to work out its standard errors from."""


def head_start(campaign: Campaign, task: Task, bounds: Bounds, fitted: xr.Dataset) -> Ledger:
    """The ledger of a policy that has been told the rows of a fit."""
    policy: Any = campaign.policy
    parts, n = policy.assembled(task.box), task.box.reading_count if task.box.obscured else task.box.n
    require_fit(fitted)
    if parts.estimator is None:
        raise InputError(f"the policy {policy.label} keeps no estimate, so it can't start from a log")
    if fitted.sizes["action"] != n or fitted.sizes["trial"] < policy.trials:
        raise InputError(
            f"the planner needs {n} actions and {policy.trials} trials in a round; the log has "
            f"{fitted.sizes['action']} and {fitted.sizes['trial']}"
        )
    x, seen = (fitted[name].to_numpy()[:, : policy.trials] for name in ("response", "observed_incentive"))
    columns = {series_name(title): values for title, values in logged_controls(fitted).items()}
    for name in set(campaign.context or ()) - set(columns):
        raise InputError(f"the planner's context has a series {name}, which the fit does not have among its controls")
    if "first_stage_f" in fitted:
        raise InputError("a planner learns from a log by least squares, which a log that needs instruments would bias")
    then = circumstances(campaign, np.array([columns[name] for name in campaign.context or ()]).T)
    if not task.box.obscured and (bounds.depth(x) < 0).any():
        raise InputError("the log has responses outside the planner's box; fit it with the same lower and upper")
    if seen.shape[2] != task.box.price_count:
        raise InputError(f"the planner posts {task.box.price_count} prices, and the log has {seen.shape[2]}")
    x = steps.imputed(task, x) if task.box.obscured else bounds.snapped(x)
    seen = np.where(np.isnan(seen), seen[:, :1], seen)

    blank = steps.on_host(type(policy).init, policy, task)
    blank = blank._replace(learned=parts.estimator.with_jitter(blank.learned, jitter_of(x)))
    logged = steps.observations(policy, bounds, x[:, None], seen[:, None], seen[:, 0])
    state = steps.on_host(type(policy).after_log, policy, logged, blank, task, then)
    # A prior would pull the estimate towards zero. Unless a guess was given, it moves to the log's estimate.
    pulled = parts.regression and parts.regression.prior_precision and not np.any(parts.regression.initial)
    for _ in range(3 if pulled else 0):
        blank = blank._replace(learned=blank.learned._replace(theta=state.learned.theta))
        state = steps.on_host(type(policy).after_log, policy, logged, blank, task, then)
    rows = (
        (None, None)
        if task.box.obscured or (parts.dense and x.size > _MOST_KEPT)
        else (x.tolist(), seen[:, 0].tolist(), then and then.context.tolist())
    )
    prior = Prior(len(x), fitted["noise_variance"].values.tolist(), *rows)
    return Ledger(state, prior=prior)
