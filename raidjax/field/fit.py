"""Estimating the agents' types from a log."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from raidjax.config.checks import reals, wholes
from raidjax.errors import InputError, warn
from raidjax.field.bounds import Bounds, for_each
from raidjax.field.caveats import caveats
from raidjax.field.influence import swaying
from raidjax.field.log import Log, informative_rounds, read_log
from raidjax.field.model_fit import fit_model, interval
from raidjax.field.regression import Regression, regress
from raidjax.games.monotonicity import check_monotonicity
from raidjax.problem.features import MAX_DEGREE, check_count, monomial_names
from raidjax.studies.batch.memory import available

_SURVEYED_ROWS, _SURVEYED_FEATURES = 20_000, 300
_SIGNIFICANT = 0.01


def fit(
    log: Any = None,
    incentives: Any = None,
    actions: Any = None,
    degree: int = 2,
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
        degree: The highest total degree of the features.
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
        With `spec` or `terms` there is no survey of degrees or of monotonicity. The attribute `identification` then
        says what the data can tell, and whatever they can't is NaN.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore"):  # a fit always warns of what it must assume
        ...     fitted = fit(incentives=[8, 6, 4, 2], actions=[1, 2, 3, 4], degree=1, target=2.5)
        >>> fitted.theta.values.round(9).tolist(), round(fitted.incentive.item(), 9)
        ([[-10.0, 2.0]], 5.0)
    """
    if actions is None and hasattr(incentives, "shape"):  # fit(prices, responses)
        log, incentives, actions = None, log, incentives
    if spec is not None or terms is not None:
        if margin is not None:
            raise InputError("with spec or terms, the margin follows from the scatter of the trials; leave it out")
        given = {"game.lower": lower, "game.upper": upper, "goal.target": target, "policy.terms": terms}
        return fit_model(
            functools.partial(read_log, log, rounds=rounds, decimal=decimal),
            incentives,
            actions,
            spec,
            given,
            tolerance,
        )
    if incentives is None or actions is None:
        raise InputError("fit needs incentives and actions: names of the log's columns, or arrays")
    degree, data = wholes(1, MAX_DEGREE)(degree, "degree"), read_log(log, incentives, actions, rounds, decimal)
    _, trials, n = data.actions.shape
    bounds = Bounds.of(lower, upper, tolerance, n)
    margin = _margin(margin, bounds, trials)
    data = informative_rounds(data, bounds, margin)
    _require_variety(data, check_count(math.comb(n + degree, n), n, degree, "degree"))

    prices, regression = data.incentives[:, 0], regress(data.incentives[:, 0], data.actions, degree)
    theta, errors = regression.in_monomials()
    monotonicity = check_monotonicity(regression.centred_game())
    variables: dict[str, Any] = {
        "theta": (("action", "feature"), theta),
        "standard_error": (("action", "feature"), errors),
        "sways": ("row", swaying(prices, data.actions[:, 0], degree)),
        "condition": regression.condition,
        "r_squared": ("action", 1 - (regression.residuals**2).mean(0) / prices.var(0)),
        "noise_variance": ("action", (regression.residuals**2).sum(0) / regression.freedom),
        "monotone": monotonicity.holds,
        "m": monotonicity.m,
        "least_monotone_at": ("action", monotonicity.point + regression.centre),
        "residual": (("row", "action"), regression.residuals),
    }
    if target is not None:
        variables |= _at_target(regression, for_each(target, n, "target"), bounds)
    attributes = {"estimator": "least squares" if trials == 1 else "instrumental", "fitted_degree": degree}
    fitted = (
        data.as_dataset(bounds).assign(variables).assign_coords(feature=monomial_names(n, degree, data.action_names))
    )
    fitted = fitted.assign_attrs(attributes | ({"margin": margin} if margin else {}))
    fitted = fitted.assign(_survey(data, degree))
    for concern in caveats(data, bounds, regression, fitted):
        warn(*concern)
    return fitted


def _margin(given: Any, bounds: Bounds, trials: int) -> float | None:
    side = float((bounds.upper - bounds.lower).min())
    if given is None:
        return side / 4 if trials == 3 and side < math.inf else None
    if trials < 3:
        raise InputError("margin applies to a log with three trials in each round")
    return float(reals(ge=0, lt=side / 2)(given, "margin"))


def _require_variety(log: Log, features: int) -> None:
    rows = len(log.actions)
    if rows <= features:
        lost = "".join(f"; {len(gone):,} had {reason}" for reason, gone in log.left_out.items())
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


def _at_target(regression: Regression, target: np.ndarray, bounds: Bounds) -> dict[str, Any]:
    if (bounds.depth(target) <= 0).any():
        raise InputError("target must lie strictly between lower and upper")
    incentive, error = (values[:, 0] for values in regression.combine(-regression.features.at_rows(target[None]).T))
    return {"target": ("action", target)} | interval("action", incentive, error, regression.freedom)


def _survey(log: Log, degree: int) -> dict[str, Any]:
    """Fits of neighbouring degrees, on evenly spaced rows if there are many."""
    step = math.ceil(len(log.actions) / _SURVEYED_ROWS)
    prices, actions, rows = log.incentives[::step, 0], log.actions[::step], {}
    for each in range(1, max(degree + 1, 3) + 1):
        features = math.comb(actions.shape[2] + each, each)
        if features < len(prices) and (each <= degree or features <= min(_SURVEYED_FEATURES, len(prices) / 2)):
            with contextlib.suppress(InputError):
                found = regress(prices, actions, each)
                rows[each] = found.left_one_out(), found.p_value(abs(prices).max())
    # A higher degree must both be significant and predict better.
    best = min(rows, default=degree)
    for each, (error, chance) in rows.items():
        best = each if chance < _SIGNIFICANT and error < rows[best][0] else best
    errors, chances = np.reshape(list(rows.values()), (-1, 2)).T
    return {
        "left_one_out_error": xr.DataArray(errors, {"degree": list(rows)}),
        "p_value": xr.DataArray(chances, {"degree": list(rows)}),
        "suggested_degree": best,
    }


def require_fit(fitted: Any) -> xr.Dataset:
    """Refuse anything but what `fit` returned."""
    if not isinstance(fitted, xr.Dataset) or "residual" not in fitted:
        raise InputError(f"expected what rx.fit returned; got {type(fitted).__name__}")
    return fitted
