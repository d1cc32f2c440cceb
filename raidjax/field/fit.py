"""Estimating the agents' types from a log."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import stats

from raidjax.config.checks import reals, wholes
from raidjax.config.expressions import numbered
from raidjax.errors import InputError, warn
from raidjax.field import polynomial
from raidjax.field.bounds import Bounds, for_each
from raidjax.field.campaign import Campaign
from raidjax.field.caveats import caveats
from raidjax.field.evidence import Evidence, forces
from raidjax.field.findings import RESAMPLINGS, findings
from raidjax.field.influence import straying, swaying
from raidjax.field.log import Log, read_log, usable_rounds
from raidjax.field.regression import regress
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.estimators.least_squares import LeastSquares
from raidjax.planner.estimators.repeated_sampling import RepeatedSampling
from raidjax.planner.raid import RaidAuto
from raidjax.problem.feasible import Box
from raidjax.problem.features import MAX_DEGREE, Monomials, check_count, monomial_names
from raidjax.problem.goal import Task
from raidjax.studies.batch.memory import available
from raidjax.studies.provenance import to_toml


class _Setup(NamedTuple):
    """What the arguments of `fit` come to."""

    log: Log
    bounds: Bounds
    estimator: Estimator
    task: Task
    features: list[str]
    attributes: dict[str, Any]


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
) -> xr.Dataset:
    """Estimate Θ from logged prices and responses, with no prior.

    It uses least squares, or Algorithm 2's instrumental estimator where the log has repeated trials.
    Standard errors allow for unequal noise, but take the rows to be independent.

    Args:
        log: The path of a CSV or .xlsx file, or a DataFrame. Leave it out to give arrays.
        incentives: The names of the price columns, or an array of shape `(rows, n)`.
        actions: The responses, likewise. An array of shape `(rows, trials, n)` holds repeated trials.
        degree: The highest total degree of the features. By default 2, or as the spec has it.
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

    Returns:
        `theta` and its `standard_error` in monomials. With a target, its `incentive` and the 95% interval from
        `incentive_lower` to `incentive_upper`. The `informative` rows, and those `left_out` for each `reason`.
        The `condition` number, `r_squared`, `monotone` and `m`. Over `degree`, `left_one_out_error` and `p_value`,
        and from those a `suggested_degree`. Over `row`, the data that were used, each `residual`, and whether it
        `sways` the fit alone. Over `left_out_row`, what each of the other rows was `left_out_for`.
        With `spec` or `terms` there is no survey of degrees or of monotonicity. The attribute `identification` says
        what the data can tell, and whatever they can't is NaN.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore"):  # a fit always warns of what it must assume
        ...     fitted = fit(incentives=[8, 6, 4, 2], actions=[1, 2, 3, 4], degree=1, target=2.5)
        >>> fitted.theta.values.round(9).tolist(), round(fitted.incentive.item(), 9)
        ([[-10.0, 2.0]], 5.0)
    """
    if actions is None and hasattr(incentives, "shape"):  # fit(prices, responses)
        log, incentives, actions = None, log, incentives
    if spec is None and (incentives is None or actions is None):
        raise InputError("fit needs incentives and actions: names of the log's columns, or arrays")
    if spec is None and terms is None:
        data = read_log(log, incentives, actions, rounds, decimal)
        setup = _of_polynomial(data, Bounds.of(lower, upper, tolerance, data.actions.shape[2]), degree, target, margin)
    elif margin is not None:
        raise InputError("with spec or terms, the margin follows from the scatter of the trials; leave it out")
    else:
        given = {
            "game.lower": lower,
            "game.upper": upper,
            "goal.target": target,
            "policy.terms": terms,
            "policy.degree": degree,
        }
        changes = {path: value for path, value in given.items() if value is not None} | {"policy.kind": RaidAuto.kind}
        setup = _of_campaign(*_read_for(spec, changes, log, incentives, actions, rounds, decimal), tolerance)
    return _fitted(setup, priced=spec is not None or target is not None)


def _fitted(setup: _Setup, priced: bool) -> xr.Dataset:
    """The one way from a log and an estimator to what `fit` returns."""
    bounds, estimator, task = setup.bounds, setup.estimator, setup.task
    log, evidence = _informative(usable_rounds(setup.log, bounds), setup)
    _require_variety(log, estimator)
    regression = regress(evidence)
    if regression.hidden and estimator.dense:
        raise InputError(
            f"the responses take too few distinct values, or move together too closely, to tell {len(setup.features)} "
            "features apart; lower the degree, or vary the prices separately"
        )
    found, prices = findings(evidence, regression), evidence.incentives
    with np.errstate(divide="ignore", invalid="ignore"):  # where a coordinate was never free, or has no price
        unexplained = (regression.residuals**2).sum(0) / (regression.shares.sum(0) * forces(task, prices).var(0))
    fitted = log.as_dataset(bounds).assign_coords(feature=setup.features)
    fitted = fitted.assign(
        theta=(("action", "feature"), found.theta),
        standard_error=(("action", "feature"), found.standard_error),
        condition=regression.condition,
        r_squared=("action", np.where(np.isfinite(unexplained), 1 - unexplained, np.nan)),
        noise_variance=("action", regression.noise_variance),
        residual=(("row", "action"), regression.residuals),
    )
    if estimator.dense:
        sways = swaying(prices, log.actions[:, 0], estimator.features.degree)
        fitted = fitted.assign(sways=("row", sways), **polynomial.survey(evidence, regression))
    else:
        fitted = fitted.assign(sways=("row", straying(regression.residuals, prices)))
    if priced:
        incentive, error = found.incentive, found.incentive_standard_error
        reach = (
            stats.t.ppf(0.975, regression.freedom if task.prices.personal else min(len(prices), RESAMPLINGS)) * error
        )
        ends = {"": incentive, "_standard_error": error, "_lower": incentive - reach, "_upper": incentive + reach}
        fitted = fitted.assign({f"incentive{end}": (fitted["price"].dims, values) for end, values in ends.items()})
        fitted = fitted.assign(target=("action", task.target))
    method = "least squares" if log.actions.shape[1] == 1 else "instrumental"
    fitted = fitted.assign_attrs(estimator=method, identification=found.identification, **setup.attributes)
    for concern in caveats(log, bounds, task, regression, fitted):
        warn(*concern)
    return fitted


def _informative(log: Log, setup: _Setup) -> tuple[Log, Evidence]:
    """The rounds that the estimator learns from."""
    trials, reason = log.actions.shape[1], "a response on a bound"
    if trials == 2:  # there is no third trial to decide, so both must be interior
        log = log.without((setup.bounds.depth(log.actions) == 0).any((1, 2)), reason)
    if trials == 3:
        reason = "a third trial within the margin of a bound"
    evidence = Evidence.of(setup.estimator, setup.task, log.actions, log.incentives[:, 0])
    used = evidence.informative() if len(log.rows) else np.zeros(0, bool)
    return log.without(~used, reason if setup.estimator.dense else "no free action"), evidence.only(used)


def _of_polynomial(log: Log, bounds: Bounds, degree: Any, target: Any, margin: Any) -> _Setup:
    """The paper's model and estimators, on a box that may have no bounds."""
    (_, trials, n), degree = log.actions.shape, wholes(1, MAX_DEGREE)(2 if degree is None else degree, "degree")
    margin, box = _margin(margin, bounds, trials), Box(bounds.lower, bounds.upper, (1,) * n)  # type: ignore[arg-type]
    initial: Any = np.zeros((n, check_count(math.comb(n + degree, n), n, degree, "degree")))
    features = Monomials(box, degree)
    estimator = (
        LeastSquares(features, initial, np.inf) if trials == 1 else RepeatedSampling(features, initial, margin or 0.0)
    )
    aim: Any = np.zeros(n) if target is None else for_each(target, n, "target")
    if target is not None and (bounds.depth(aim) <= 0).any():
        raise InputError("target must lie strictly between lower and upper")
    attributes = {"fitted_degree": degree} | ({"margin": margin} if margin else {})
    return _Setup(
        log, bounds, estimator, Task(box, aim, 0 * aim), monomial_names(n, degree, log.action_names), attributes
    )


def _read_for(
    spec: Any, changes: dict[str, Any], source: Any, incentives: Any, actions: Any, *options: Any
) -> tuple[Log, Campaign]:
    """The log, and the spec with some changes. Without a spec, the box lies a little beyond all that was seen."""
    if spec is None:
        log = read_log(source, incentives, actions, *options)
        x = log.actions.reshape(-1, log.actions.shape[2])
        if not len(x := x[~np.isnan(x).any(1)]):
            raise InputError("the log has no complete row")
        room = np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1) / 100
        game = {"lower": x.min(0) - room, "upper": x.max(0) + room, "sizes": [1] * x.shape[1]}
        return log, Campaign.of({"game": game, "goal": {"target": np.median(x, 0)}}, changes)
    campaign = Campaign.of(spec, changes)
    counts = campaign.box.price_count, campaign.game.n
    incentives = list(numbered("p", range(counts[0]))) if incentives is None else incentives
    actions = list(numbered("x", range(counts[1]))) if actions is None else actions
    log = read_log(source, incentives, actions, *options, personal=False)  # type: ignore[misc]
    if (found := (log.incentives.shape[2], log.actions.shape[2])) != counts:
        raise InputError(
            "the spec has {:,} prices and {:,} actions, but the log has {:,} and {:,}".format(*counts, *found)
        )
    return log, campaign


def _of_campaign(log: Log, campaign: Campaign, tolerance: Any) -> _Setup:
    """`raid-auto`'s model and estimator."""
    if log.actions.shape[1] == 2:
        raise InputError("with spec or terms, a round has one trial or three; the log's have two")
    policy = dataclasses.replace(campaign.policy, trials=log.actions.shape[1])  # type: ignore[call-arg]
    campaign = dataclasses.replace(campaign, policy=policy)
    task = campaign.task()
    estimator, bounds = (
        campaign.policy.assembled(task.box).estimator,
        Bounds.of(task.box.lower, task.box.upper, tolerance, task.box.n),
    )
    return _Setup(log, bounds, estimator, task, estimator.features.reported.names(), {"spec": to_toml(campaign) or ""})


def _margin(given: Any, bounds: Bounds, trials: int) -> float | None:
    side = float((bounds.upper - bounds.lower).min())
    if given is None:
        return side / 4 if trials == 3 and side < math.inf else None
    if trials < 3:
        raise InputError("margin applies to a log with three trials in each round")
    return float(reals(ge=0, lt=side / 2)(given, "margin"))


def _require_variety(log: Log, estimator: Estimator) -> None:
    """A polynomial must be identified. Any other model says what it leaves open."""
    rows, features = len(log.actions), estimator.features.count
    lost = "".join(f"; {len(gone):,} had {reason}" for reason, gone in log.left_out.items())
    if not estimator.dense:
        if rows < 2:
            raise InputError(f"too few rows: the log has fewer than two with an action that is free{lost}")
        return
    if rows <= features:
        raise InputError(
            f"too few rows: {features:,} features need at least {features + 1:,} informative ones, and there are "
            f"{rows:,}{lost}. Log more, or lower the degree"
        )
    if (needed := 6 * 8 * rows * features) > available():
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
