"""`fit` for a model of the user's own, a population, constraints or common prices."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from raidjax.config.expressions import numbered
from raidjax.errors import Concern, InputError, warn
from raidjax.field.bounds import Bounds
from raidjax.field.campaign import Campaign
from raidjax.field.caveats import assumptions, left_out, name_rows
from raidjax.field.log import Log, usable_rounds
from raidjax.field.structured import RESAMPLINGS, Findings, examine, forces
from raidjax.planner.auto.policy import RaidAuto
from raidjax.studies.provenance import to_toml

_STRAY = 6
"""A row whose residuals are so many times the usual ones is named."""


def interval(dimension: str, incentive: np.ndarray, error: np.ndarray, freedom: int) -> dict[str, Any]:
    """The variables of a fit that give the incentive, its standard error and its 95% interval."""
    reach = stats.t.ppf(0.975, freedom) * error
    found = {"": incentive, "_standard_error": error, "_lower": incentive - reach, "_upper": incentive + reach}
    return {f"incentive{end}": (dimension, values) for end, values in found.items()}


def fit_model(
    read: Callable[..., Log], incentives: Any, actions: Any, spec: Any, given: dict[str, Any], tolerance: Any
) -> xr.Dataset:
    """`read` takes the columns or the arrays, and `given` has any changes to the spec."""
    changes = {path: value for path, value in given.items() if value is not None} | {"policy.kind": RaidAuto.kind}
    if spec is None:
        if incentives is None or actions is None:
            raise InputError("fit needs incentives and actions: names of the log's columns, or arrays")
        log = read(incentives, actions)
        campaign = Campaign.of(_like(log), changes)
    else:
        campaign = Campaign.of(spec, changes)
        counts = campaign.prices.on(campaign.box).count(campaign.game.n), campaign.game.n
        names = [list(numbered(letter, range(count))) for letter, count in zip("px", counts, strict=True)]
        columns = (
            default if each is None else each for each, default in zip((incentives, actions), names, strict=True)
        )
        log = read(*columns, personal=False)
        if (found := (log.incentives.shape[2], log.actions.shape[2])) != counts:
            raise InputError(
                "the spec has {:,} prices and {:,} actions, but the log has {:,} and {:,}".format(*counts, *found)
            )
    if log.actions.shape[1] == 2:
        raise InputError("with spec or terms, a round has one trial or three; the log's have two")
    policy: Any = dataclasses.replace(campaign.policy, trials=log.actions.shape[1])  # type: ignore[call-arg]
    campaign, task = dataclasses.replace(campaign, policy=policy), campaign.task()
    bounds = Bounds.of(task.box.lower, task.box.upper, tolerance, task.box.n)
    if len((log := usable_rounds(log, bounds)).rows) < 2:
        raise InputError("the log has fewer than two complete rows within the bounds")
    log = log._replace(actions=bounds.snapped(log.actions))
    findings = examine(policy, task, log.actions, log.incentives[:, 0])
    if not findings.informative.any():
        raise InputError("no row of the log has an action that is free of the bounds and the constraints")
    log, residuals = log.without(~findings.informative, "no free action"), findings.residuals[findings.informative]

    sizes, features = np.linalg.norm(residuals, axis=1), policy.reported_features(task.box).names()
    stray = sizes > _STRAY * np.median(sizes) + 1e-9 * abs(log.incentives[:, 0]).max()
    fitted = log.as_dataset(bounds).assign_coords(feature=features)
    fitted = fitted.assign(
        theta=(("action", "feature"), findings.theta),
        standard_error=(("action", "feature"), findings.standard_error),
        noise_variance=("action", findings.noise_variance),
        residual=(("row", "action"), residuals),
        sways=("row", stray),
    )
    if spec is not None or "goal.target" in changes:
        freedom = max(len(sizes) - len(features), 1) if task.prices.personal else min(len(sizes), RESAMPLINGS)
        found_prices = interval(
            str(fitted["price"].dims[0]), findings.incentive, findings.incentive_standard_error, freedom
        )
        fitted = fitted.assign(target=("action", task.target), **found_prices)
    tested = np.where(findings.free[findings.informative], residuals, np.nan)
    alarms = assumptions(log, tested, functools.partial(forces, task))
    for concern in (*_caveats(log, findings, stray, "incentive" in fitted), *alarms):
        warn(*concern)
    estimator = "least squares" if policy.trials == 1 else "instrumental"
    return fitted.assign_attrs(
        estimator=estimator, identification=findings.identification, spec=to_toml(campaign) or ""
    )


def _like(log: Log) -> dict[str, Any]:
    """Where no bound is stated, it lies a little beyond all that was seen, and the target is a middling response."""
    x = log.actions.reshape(-1, log.actions.shape[2])
    if not len(x := x[~np.isnan(x).any(1)]):
        raise InputError("the log has no complete row")
    room = np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1) / 100
    game = {"lower": x.min(0) - room, "upper": x.max(0) + room, "sizes": [1] * x.shape[1]}
    return {"game": game, "goal": {"target": np.median(x, 0)}}


def _caveats(log: Log, findings: Findings, stray: np.ndarray, priced: bool) -> Iterator[Concern]:
    noisy = "where responses carry their own noise, and " * (log.actions.shape[1] == 1)
    yield Concern("bias", f"the estimate is biased {noisy}where prices were not set independently of the responses")
    yield from left_out(log)
    if stray.any():
        yield Concern(
            "sways", f"these rows are far from the fit, and may be no observations: {name_rows(log.rows[stray])}"
        )
    if findings.hidden > 0.5:
        yield Concern("unidentified", findings.identification)
    prices = log.incentives[:, 0]
    if priced and ((findings.incentive < prices.min(0)) | (findings.incentive > prices.max(0))).any():
        yield Concern("extrapolation", "the best prices lie beyond those in the log, so they rest on the model's form")
