"""Estimating the agents' types from a log."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from raidjax.config.checks import one_of, reals
from raidjax.config.expressions import numbered
from raidjax.errors import Concern, InputError, warn
from raidjax.field.bounds import Bounds, for_each
from raidjax.field.campaign import Campaign
from raidjax.field.caveats import caveats
from raidjax.field.evidence import Evidence, forces, jitter_of
from raidjax.field.findings import findings, price_interval
from raidjax.field.influence import straying, swaying
from raidjax.field.intervals import by_price
from raidjax.field.log import Log, read_log, usable_rounds
from raidjax.field.polynomial import degrees, monotonicity
from raidjax.field.regression import regress
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.raid import RaidAuto
from raidjax.problem.feasible import Box
from raidjax.problem.features import Monomials, monomial_names
from raidjax.studies.batch import quotas
from raidjax.studies.provenance import to_toml

_NO_MARGIN = 1e-300
"""For Algorithm 2's estimator, where any interior response will do."""


class _Wishes(NamedTuple):
    priced: bool
    """Whether there is a goal to find the prices for."""
    chosen: bool
    """Whether the data are to choose the degree."""
    noise: str | None


def fit(
    log: Any = None,
    incentives: Any = None,
    actions: Any = None,
    degree: int | None = None,
    *,
    lower: Any = None,
    upper: Any = None,
    target: Any = None,
    rounds: str | None = None,
    margin: float | None = None,
    tolerance: Any = None,
    decimal: str | None = None,
    spec: Any = None,
    terms: Sequence[str] | None = None,
    noise: str | None = None,
) -> xr.Dataset:
    """Estimate Θ from logged prices and responses, with no prior.

    It uses least squares, or an instrumental estimator where the log has repeated trials or the responses are noisy.
    Standard errors allow for unequal noise. The price's interval allows for more: for a small sample, for noise that is
    correlated in time, and for a polynomial that is too simple.

    Args:
        log: The path of a CSV or .xlsx file, or a DataFrame. Leave it out to give arrays.
        incentives: The names of the price columns, or an array of shape `(rows, n)`.
        actions: The responses, likewise. An array of shape `(rows, trials, n)` holds repeated trials.
        degree: The highest total degree of the features. By default the data choose it, or the spec.
        lower: The least action. A response on a bound is not informative. Without bounds, every row is.
        upper: The greatest action.
        target: The actions to find the incentive for.
        rounds: A column whose equal values mark repeated trials of one incentive.
        margin: How far from every bound a third trial must be. A quarter of the box's shortest side by default.
        tolerance: How near to a bound a reading counts as on it. 1e-7 of the box's side by default.
        decimal: `"."` or `","`, for a file whose numbers could be read either way.
        spec: An experiment, a spec file or its tables, for a population, constraints or common prices. It needs no
            costs. The fit then has `raid-auto`'s model and estimator, and learns from every coordinate that is free.
            The columns are `p1`, … and `x1`, … unless they are named.
        terms: Formulas to fit in place of the polynomial, in the same way.
        noise: `"responses"` or `"incentives"`: which of the two carries the noise, in a log with no repeated trials.
            Shocks to demand are noise in the responses. Without it, the estimate is that for noisy incentives, and the
            price's interval covers both.

    Returns:
        `theta` and its `standard_error` in monomials. With a target, its `incentive` and the 95% interval from
        `incentive_lower` to `incentive_upper`. The `informative` rows, and those `left_out` for each `reason`.
        The `condition` number, `r_squared`, `monotone` and `m`. Over `degree`, `left_one_out_error` and `p_value`,
        and from those a `suggested_degree`. Over `row`, the data that were used, each `residual`, and whether it
        `sways` the fit alone. Over `left_out_row`, what each of the other rows was `left_out_for`.
        With `spec` or `terms` there is no survey of degrees or of monotonicity. The attribute `identification` says
        what the data can tell, and whatever they can't is NaN.

    Examples:
        >>> fitted = fit(incentives=[8, 6, 4, 2], actions=[1, 2, 3, 4], target=2.5)
        >>> fitted.theta.values.round(9).tolist(), round(fitted.incentive.item(), 9)
        ([[-10.0, 2.0]], 5.0)
    """
    if actions is None and hasattr(incentives, "shape"):  # fit(prices, responses)
        log, incentives, actions = None, log, incentives
    if margin is not None and (spec is not None or terms is not None):
        raise InputError("with spec or terms, the margin follows from the scatter of the trials; leave it out")
    noise = noise and one_of(["responses", "incentives"])(noise, "noise")
    chosen = degree is None and spec is None and terms is None
    given = {"goal.target": target, "policy.terms": terms, "policy.degree": 1 if chosen else degree}
    changes = {path: value for path, value in given.items() if value is not None}
    if spec is None:
        if incentives is None or actions is None:
            raise InputError("fit needs incentives and actions: names of the log's columns, or arrays")
        data = read_log(log, incentives, actions, rounds, decimal)
        bounds = Bounds.of(lower, upper, tolerance, data.actions.shape[2])
        data = usable_rounds(data, bounds)
        campaign = Campaign.of(_spec_for(data, bounds, target, margin, terms is None), changes)
    else:
        changes |= {
            f"game.{key}": value for key, value in {"lower": lower, "upper": upper}.items() if value is not None
        }
        campaign = Campaign.of(spec, changes | {"policy.kind": RaidAuto.kind})
        data = _read_for(box := campaign.box, log, incentives, actions, rounds, decimal)
        bounds = Bounds.of(box.lower, box.upper, tolerance, box.n)
        data = usable_rounds(data, bounds)
    if campaign.policy.kind == RaidAuto.kind:
        if data.actions.shape[1] == 2:
            raise InputError("with spec or terms, a round has one trial or three; the log's have two")
        policy = dataclasses.replace(campaign.policy, trials=data.actions.shape[1])  # type: ignore[call-arg]
        campaign = dataclasses.replace(campaign, policy=policy)
    if noise and data.actions.shape[1] > 1:
        raise InputError("repeated trials allow for noise in the prices and in the responses; leave noise out")
    return _fitted(campaign, data, bounds, _Wishes(spec is not None or target is not None, chosen, noise))


def _spec_for(log: Log, bounds: Bounds, target: Any, margin: Any, polynomial: bool) -> dict[str, Any]:
    """The tables that stand in for a spec: of the paper's policies for a `polynomial`, and else of `raid-auto`."""
    rows, trials, n = log.actions.shape
    if not rows:
        raise InputError(f"too few rows: the log has none that can be used{log.losses}")
    x, margin = log.actions.reshape(-1, n), _margin(margin, bounds, trials)
    if target is not None and (bounds.depth(for_each(target, n, "target")) <= 0).any():
        raise InputError("target must lie strictly between lower and upper")
    seen = x if target is None else np.vstack([x, for_each(target, n, "target")])
    policy: dict[str, Any] = {"kind": RaidAuto.kind}
    if polynomial:
        policy = {"kind": "raid"} if trials == 1 else {"kind": "raid-repeated", "margin": margin}
    return {"game": bounds.closed(seen, 2 * margin * polynomial), "goal": {"target": x.mean(0)}, "policy": policy}


def _read_for(box: Box, source: Any, incentives: Any, actions: Any, rounds: Any, decimal: Any) -> Log:
    """A log that must fit a spec."""
    incentives = list(numbered("p", range(box.price_count))) if incentives is None else incentives
    actions = list(numbered("x", range(box.n))) if actions is None else actions
    log = read_log(source, incentives, actions, rounds, decimal, personal=False)
    if (found := (log.incentives.shape[2], log.actions.shape[2])) != (box.price_count, box.n):
        raise InputError(
            f"the spec has {box.price_count:,} prices and {box.n:,} actions, but the log has {found[0]:,} and "
            f"{found[1]:,}"
        )
    return log


def _informative(campaign: Campaign, log: Log, bounds: Bounds) -> tuple[Log, Evidence]:
    """The rounds that a campaign's estimator can learn from."""
    task, trials = campaign.task(), log.actions.shape[1]
    estimator = campaign.policy.assembled(task.box).estimator
    reason = "a third trial within the margin of a bound" if trials == 3 else "a response on a bound"
    if trials == 2:  # there is no third trial to decide, so both must be interior
        log = log.without((bounds.depth(log.actions) == 0).any((1, 2)), reason)
    evidence = Evidence(estimator, task, log.actions, log.incentives[:, 0], jitter_of(log.actions))
    log = log.without(~evidence.informative(), reason if estimator.dense else "no free action")
    _require_variety(log, estimator)
    return log, evidence._replace(responses=log.actions, incentives=log.incentives[:, 0])


def _fitted(campaign: Campaign, log: Log, bounds: Bounds, wishes: _Wishes) -> xr.Dataset:
    """What a campaign's estimator finds in a log."""
    log, evidence = _informative(campaign, log, bounds)
    evidence = by_price(evidence) if wishes.noise == "responses" else evidence
    (estimator, task, *_), survey = evidence, {}
    if estimator.dense:
        survey = degrees(evidence, 0 if wishes.chosen else estimator.features.degree)
        if wishes.chosen:
            estimator = dataclasses.replace(estimator, features=Monomials(task.box, survey["suggested_degree"]))
            evidence = evidence._replace(estimator=estimator)
    regression = regress(evidence)
    if regression.hidden and estimator.dense:
        raise InputError(
            "the responses take too few distinct values, or move together too closely, to tell "
            f"{estimator.features.count} features apart; lower the degree, or vary the prices separately"
        )
    found, prices = findings(evidence, regression), evidence.incentives
    with np.errstate(divide="ignore", invalid="ignore"):  # where a coordinate was never free, or has no price
        unexplained = (regression.residuals**2).sum(0) / (regression.shares.sum(0) * forces(task, prices).var(0))
    fitted = log.as_dataset(bounds).assign(
        theta=(("action", "feature"), found.theta),
        standard_error=(("action", "feature"), found.standard_error),
        condition=regression.condition,
        r_squared=("action", np.where(np.isfinite(unexplained), 1 - unexplained, np.nan)),
        noise_variance=("action", regression.noise_variance),
        residual=(("row", "action"), regression.residuals),
    )
    if estimator.dense:
        degree = estimator.features.degree
        fitted = fitted.assign(
            sways=("row", swaying(prices, log.actions[:, 0], degree)), **monotonicity(regression), **survey
        )
        fitted = fitted.assign_coords(feature=monomial_names(task.box.n, degree, log.action_names))
        fitted.attrs["fitted_degree"] = degree
        if estimator.least_clearance > _NO_MARGIN:
            fitted.attrs["margin"] = float(estimator.least_clearance)
    else:
        fitted = fitted.assign(sways=("row", straying(regression.residuals, prices)))
        fitted = fitted.assign_coords(feature=estimator.features.reported.names())
        fitted.attrs["spec"] = to_toml(campaign) or ""
    doubts: list[Concern] = []
    if wishes.priced:
        supported = max(estimator.features.degree, survey.get("suggested_degree", 0))
        interval, doubts = price_interval(evidence, found, supported, wishes.noise)
        ends = found.incentive, found.incentive_standard_error, *interval
        for end, values in zip(("", "_standard_error", "_lower", "_upper"), ends, strict=True):
            fitted[f"incentive{end}"] = fitted["price"].dims, values
        fitted["target"] = "action", task.target
    method = "least squares" if evidence.responses.shape[1] == 1 else "instrumental"
    fitted = fitted.assign_attrs(estimator=method, identification=found.identification)
    if wishes.noise:
        fitted.attrs["noise"] = wishes.noise
    for concern in (*doubts, *caveats(log, bounds, task, regression, fitted)):
        warn(*concern)
    return fitted


def _margin(given: Any, bounds: Bounds, trials: int) -> float:
    side = float((bounds.upper - bounds.lower).min())
    if given is None:
        return side / 4 if trials == 3 and side < math.inf else _NO_MARGIN
    if trials < 3:
        raise InputError("margin applies to a log with three trials in each round")
    return max(float(reals(ge=0, lt=side / 2)(given, "margin")), _NO_MARGIN)


def _require_variety(log: Log, estimator: Estimator) -> None:
    """A polynomial must be identified. Any other model says what it leaves open."""
    rows, features = len(log.actions), estimator.features.count
    if not estimator.dense:
        if rows < 2:
            raise InputError(f"too few rows: the log has fewer than two with an action that is free{log.losses}")
        return
    if rows <= features:
        raise InputError(
            f"too few rows: {features:,} features need at least {features + 1:,} informative ones, and there are "
            f"{rows:,}{log.losses}. Log more, or lower the degree"
        )
    if (needed := 6 * 8 * rows * features) > quotas.free_memory():
        raise InputError(f"this fit needs about {needed / 1e9:.3g} GB of memory; lower the degree, or use fewer rows")
    for what, values, names in (
        ("price", log.incentives[:, 0], log.incentive_names),
        ("action", log.actions[:, 0], log.action_names),
    ):
        for i in np.flatnonzero(abs(values).max(0) > 1e100):
            raise InputError(f"the {what} {names[i]} reaches {abs(values[:, i]).max():g}; rescale it")
        for i in np.flatnonzero(np.ptp(values, axis=0) <= 1e-14 * abs(values).max(0) + 1e-100):
            raise InputError(
                f"the {what} {names[i]} never varied (it is {values[0, i]:g} in every informative row), so the log "
                "can't show how responses depend on prices"
            )


def require_fit(fitted: Any) -> xr.Dataset:
    """Refuse anything but what `fit` returned."""
    if not isinstance(fitted, xr.Dataset) or "residual" not in fitted:
        raise InputError(f"expected what rx.fit returned; got {type(fitted).__name__}")
    return fitted
