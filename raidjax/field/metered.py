"""`fit`, for a log of meters that hide some of the actions, or of counts on roads."""

from typing import Any

import numpy as np
import xarray as xr

from raidjax.errors import InputError, warn
from raidjax.field import steps
from raidjax.field.bounds import Bounds
from raidjax.field.campaign import Campaign
from raidjax.field.caveats import left_out
from raidjax.field.findings import at_goal
from raidjax.field.influence import straying
from raidjax.field.log import Log
from raidjax.field.posterior import fit_readings, readings_findings
from raidjax.planner.protocol import Observation
from raidjax.planner.scale import Scale
from raidjax.problem.identification import UNSEEN, goal_is_seen
from raidjax.problem.task import Task
from raidjax.studies.provenance import to_toml


def fit_metered(campaign: Campaign, task: Task, log: Log, circumstances: Any) -> xr.Dataset:
    """Its `action` runs over the meters' readings, and `theta` over `coordinate`."""
    incentives: Any = log.incentives[:, :1]
    prices, readings = log.incentives[:, 0], log.actions.mean(1)
    if len(prices) < 3:
        raise InputError(f"too few rows: the log has fewer than three that can be used{log.losses}")
    if not np.ptp(prices, axis=0).any() or not np.ptp(readings, axis=0).any():
        raise InputError("the prices or the readings never varied, so the log can't show how one depends on the other")
    x: Any = steps.imputed(task, readings)
    yes: Any = np.ones((len(prices), 1), bool)
    spread, reach = (np.where(each > 0, each, each.max()) for each in (prices.std(0), x.std(0)))
    scale, logged = (
        Scale(prices.mean(0), spread, reach),
        Observation(x[:, None], incentives, yes, yes, posted=prices),
    )
    estimator = campaign.policy.assembled(task.box).estimator
    estimator, state, residuals = fit_readings(estimator, task, logged, circumstances, scale)
    found = readings_findings(estimator, state, scale, task)
    with np.errstate(divide="ignore", invalid="ignore"):  # where a reading never varied
        explained = 1 - (residuals**2).mean(0) / readings.var(0)
    fitted = log.as_dataset(Bounds.of(None, None, None, readings.shape[1]), personal=False).assign(
        theta=(("coordinate", "feature"), found.theta),
        standard_error=(("coordinate", "feature"), found.standard_error),
        r_squared=("action", np.where(np.isfinite(explained), explained, np.nan)),
        noise_variance=("action", (residuals**2).mean(0)),
        residual=(("row", "action"), residuals),
        sways=("row", straying(residuals, readings)),
        **at_goal(found, found.interval, "price"),
    )
    names = {"coordinate": campaign.game.action_names(), "feature": estimator.features.reported.names()}
    fitted = fitted.assign_coords(names)
    for concern in left_out(log):
        warn(*concern)
    if not goal_is_seen(task):
        warn("unidentified", UNSEEN)
    if np.nanmedian(explained) < 0.5:
        warn("poor-fit", f"the model explains only {max(np.nanmedian(explained), 0):.0%} of the variation in a reading")
    return fitted.assign_attrs(
        estimator="a fit of the readings", identification=found.identification, spec=to_toml(campaign) or ""
    )
