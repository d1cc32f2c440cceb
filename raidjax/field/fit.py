"""Estimating the agents' types from a log."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from raidjax.config.checks import one_of, reals, texts
from raidjax.config.expressions import numbered, words
from raidjax.errors import Concern, InputError, warn
from raidjax.field import steps
from raidjax.field.bounds import Bounds, for_each
from raidjax.field.campaign import Campaign
from raidjax.field.caveats import caveats
from raidjax.field.contexts import as_series, checked_context, circumstances, series_name
from raidjax.field.evidence import Evidence, forces, jitter_of
from raidjax.field.findings import at_goal, findings, price_interval
from raidjax.field.influence import straying, swaying
from raidjax.field.instruments import FirstStage
from raidjax.field.intervals import by_price
from raidjax.field.log import Log, column_names, read_log, usable_rounds
from raidjax.field.metered import fit_metered
from raidjax.field.polynomial import degrees, monotonicity
from raidjax.field.regression import regress
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.raid import RaidAuto
from raidjax.problem.features import Monomials, monomial_names
from raidjax.problem.task import Task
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
    context: Any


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
    controls: Any = None,
    instruments: Any = None,
    context: Mapping[str, float] | None = None,
) -> xr.Dataset:
    """Estimate Θ from logged prices and responses, with no prior.

    It uses least squares, or an instrumental estimator where the log has instruments, repeated trials or noisy
    responses. Where a spec's meters hide some of the actions, and on roads, it fits the readings under a wide prior.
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
        spec: An experiment, a spec file or its tables, for a population, constraints, common prices, meters or roads.
            It needs no costs. The fit then has `raid-auto`'s model and estimator, and learns from every coordinate that
            is free. The columns are `p1`, … and `x1`, …, or `y1`, … for readings, unless they are named. Each series of
            its context is a control.
        terms: Formulas to fit in place of the polynomial, in the same way.
        noise: `"responses"` or `"incentives"`: which of the two carries the noise, in a log with no repeated trials.
            Shocks to demand are noise in the responses. Without it, the estimate is that for noisy incentives, and the
            price's interval covers both.
        controls: Columns that shift the costs, such as the weather, by name. Without a log, a dictionary of arrays.
        instruments: Columns that move the prices and not the costs, likewise. Give them where prices followed demand.
        context: The value of each control that the incentive is wanted for. By default their means.

    Returns:
        `theta` and its `standard_error` in monomials. With a target, its `incentive` and the 95% interval from
        `incentive_lower` to `incentive_upper`. The `informative` rows, and those `left_out` for each `reason`.
        The `condition` number, `r_squared`, `monotone` and `m`. Over `degree`, `left_one_out_error` and `p_value`,
        and from those a `suggested_degree`. Over `row`, the data that were used, each `residual`, and whether it
        `sways` the fit alone. Over `left_out_row`, what each of the other rows was `left_out_for`.
        With `spec` or `terms` there is no survey of degrees or of monotonicity. The attribute `identification` says
        what the data can tell, and whatever they can't is NaN. With instruments, `first_stage_f` tests them.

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
        data = read_log(log, incentives, actions, rounds, decimal, True, controls, instruments)
        bounds = Bounds.of(lower, upper, tolerance, data.actions.shape[2])
        data = usable_rounds(data, bounds)
        spec, priced = _spec_for(data, bounds, target, margin, terms is None), target is not None
    else:
        given = {"game.lower": lower, "game.upper": upper, "policy.kind": RaidAuto.kind}
        changes |= {path: value for path, value in given.items() if value is not None}
        known, priced = Campaign.of(spec, changes), True
        data, bounds = _read_for(known, log, (incentives, actions, rounds, decimal), controls, instruments, tolerance)
    if terms is not None:  # a control that they don't name is a term by itself
        changes["policy.terms"] = [*texts(terms, "terms"), *sorted(set(as_series(data.controls)) - words(*terms))]
    campaign = Campaign.of(spec, changes | ({"context": as_series(data.controls)} if data.controls else {}))
    if campaign.policy.kind == RaidAuto.kind:
        if data.actions.shape[1] == 2:
            raise InputError("with spec or terms, a round has one trial or three; the log's have two")
        policy = dataclasses.replace(campaign.policy, trials=data.actions.shape[1])  # type: ignore[call-arg]
        campaign = dataclasses.replace(campaign, policy=policy)
    if noise and data.actions.shape[1] > 1:
        raise InputError("repeated trials allow for noise in the prices and in the responses; leave noise out")
    if data.instruments and (noise or data.actions.shape[1] > 1 or campaign.box.obscured):
        raise InputError("instruments can't go with noise, with repeated trials, or with meters that hide some actions")
    means = {title: float(values.mean()) for title, values in data.controls.items()}
    wishes = _Wishes(priced, chosen, noise, means if context is None else checked_context(context, list(means)))
    fitted = _fitted(campaign, data, bounds, wishes)
    return fitted.assign(context=("control", list(wishes.context.values()))) if data.controls else fitted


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


def _read_for(
    campaign: Campaign, source: Any, columns: tuple[Any, ...], controls: Any, instruments: Any, tolerance: Any
) -> tuple[Log, Bounds]:
    """The usable rounds of a log that must fit a spec, and the bounds of its readings."""
    (incentives, actions, rounds, decimal), box, series = columns, campaign.box, list(campaign.context or ())
    incentives = list(numbered("p", range(box.price_count))) if incentives is None else incentives
    actions = (
        list(numbered("x" if campaign.meters.plain else "y", range(box.reading_count))) if actions is None else actions
    )
    if source is not None and series:
        controls = list(dict.fromkeys([*series, *(column_names(controls, "controls") if controls else ())]))
    log = read_log(source, incentives, actions, rounds, decimal, False, controls, instruments)
    for name in set(series) - set(log.controls):
        raise InputError(f"the spec's context has a series {name}, so controls needs an array of that name")
    if (found := (log.incentives.shape[2], log.actions.shape[2])) != (box.price_count, box.reading_count):
        raise InputError(
            f"the spec has {box.price_count:,} prices and {box.reading_count:,} "
            f"{'actions' if box.meters is None else 'readings'}, but the log has {found[0]:,} and {found[1]:,}"
        )
    if box.meters is not None and not box.obscured:  # the readings give the actions
        log = log._replace(
            actions=steps.imputed(campaign.task(), log.actions), action_names=campaign.game.action_names()
        )
    lower, upper = (None, None) if box.obscured else (box.lower, box.upper)
    bounds = Bounds.of(lower, upper, tolerance, log.actions.shape[2])
    if len((log := usable_rounds(log, bounds)).rows) < 2:
        raise InputError(f"too few rows: the log has fewer than two that can be used{log.losses}")
    return log, bounds


def _in_order(campaign: Campaign, values: Mapping[str, Any]) -> dict[str, Any]:
    """Something for each control, by the names of the campaign's series."""
    named = {series_name(title): each for title, each in values.items()}
    return {name: named[name] for name in campaign.context or ()}


def _circumstances(campaign: Campaign, log: Log) -> Any:
    return circumstances(campaign, np.array(list(_in_order(campaign, log.controls).values())).T)


def _informative(campaign: Campaign, task: Task, log: Log, bounds: Bounds) -> tuple[Log, Evidence]:
    """The rounds that a campaign's estimator can learn from."""
    estimator, trials = campaign.policy.assembled(task.box).estimator, log.actions.shape[1]
    reason = "a third trial within the margin of a bound" if trials == 3 else "a response on a bound"
    if trials == 2:  # there is no third trial to decide, so both must be interior
        log = log.without((bounds.depth(log.actions) == 0).any((1, 2)), reason)
    rows = log.actions, log.incentives[:, 0], jitter_of(log.actions)
    evidence = Evidence(estimator, task, *rows, circumstances=_circumstances(campaign, log))
    log = log.without(~(used := evidence.informative()), reason if estimator.dense else "no free action")
    _require_variety(log, estimator)
    return log, evidence.only(used)


def _instrumented(evidence: Evidence, log: Log) -> tuple[Evidence, dict[str, Any]]:
    """The responses that the instruments predict take the place of a second trial. With it, the fit's test of them."""
    x, instruments = evidence.responses[:, 0], np.column_stack(list(log.instruments.values()))
    stage = FirstStage.of(x, evidence.contexts, instruments, list(log.instruments))
    evidence = evidence._replace(responses=np.stack([x, stage.predicted, x], 1), strength_errors=stage.strength_errors)
    return evidence, {"first_stage_f": ("action", stage.statistics)}


def _fitted(campaign: Campaign, log: Log, bounds: Bounds, wishes: _Wishes) -> xr.Dataset:
    """What a campaign's estimator finds in a log."""
    task = campaign.task(_in_order(campaign, wishes.context))
    if task.box.obscured:
        return fit_metered(campaign, task, log, _circumstances(campaign, log))
    log, evidence = _informative(campaign, task, log, bounds)
    evidence, tests = _instrumented(evidence, log) if log.instruments else (evidence, {})
    evidence = by_price(evidence) if wishes.noise == "responses" else evidence
    estimator, survey = evidence.estimator, {}
    if estimator.dense:
        survey = degrees(evidence, 0 if wishes.chosen else estimator.features.degree)
        if wishes.chosen:
            evidence = evidence.with_features(Monomials(task.box, survey["suggested_degree"]))
            estimator = evidence.estimator
    regression = regress(evidence)
    if regression.hidden and estimator.dense:
        raise InputError(
            "the responses take too few distinct values, or move together too closely, to tell "
            f"{estimator.features.count} features apart; lower the degree, or vary the prices separately"
            + ", or leave out a control that the others add up to"
            * bool(log.controls)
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
        **tests,
    )
    if estimator.dense:
        degree = estimator.features.degree
        controlled = evidence.contexts @ found.theta[:, math.comb(task.box.n + degree, degree) :].T
        sways = swaying(prices + controlled, log.actions[:, 0], degree)
        fitted = fitted.assign(sways=("row", sways), **monotonicity(regression), **survey)
        controls = _in_order(campaign, {title: title for title in log.controls}).values()
        fitted = fitted.assign_coords(feature=[*monomial_names(task.box.n, degree, log.action_names), *controls])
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
        fitted = fitted.assign(**at_goal(found, interval, fitted["price"].dims), target=("action", task.target))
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
        *(("control", values[:, None], [name]) for name, values in log.controls.items()),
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
