"""Reasons to doubt a fit."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from raidjax.errors import Concern, format_vector
from raidjax.field.alarms import Advice, Residuals, alarms
from raidjax.field.bounds import Bounds
from raidjax.field.evidence import TESTED, forces
from raidjax.field.instruments import WEAK
from raidjax.field.log import Log
from raidjax.field.regression import Regression
from raidjax.problem.task import Task
from raidjax.tabular.logs import CUT_SHORT, SUBTOTAL

_ADVICE = Advice(
    place="row {}",
    drift="Fit only the later rows, and the default planner will follow any further change by itself",
    lag="Hold each price until they have, and log only its last response, as the default planner does",
    spread="Give --noise responses, or else log repeated trials and name the column that groups them with --rounds",
)


def caveats(log: Log, bounds: Bounds, task: Task, regression: Regression, fitted: xr.Dataset) -> Iterator[Concern]:
    """A sentence for each way in which the fit could mislead."""
    if log.actions.shape[1] > 1:
        yield from _trials(log, bounds, regression)
    elif (
        fitted.attrs["estimator"] != "instrumental"
        and "noise" not in fitted.attrs
        and (log.incentives[1:] == log.incentives[:-1]).all((1, 2)).mean() > 0.4
    ):
        yield Concern(
            "repeated-prices",
            "many rows repeat the last prices; if those are repeated trials, name their column with --rounds",
        )
    yield from left_out(log)
    residuals = np.where(regression.shares > TESTED, regression.residuals, np.nan)
    yield from _assumptions(log, task, residuals, fitted.attrs["estimator"] == "instrumental")
    if "first_stage_f" in fitted and (least := float(fitted["first_stage_f"].min())) < WEAK:
        yield Concern(
            "weak-instrument",
            f"the instruments are weak: their first-stage F is {least:.3g}, and should be {WEAK} or more. The standard "
            "errors are then too small. The price's interval allows for that, and may have no ends",
        )
    if fitted["sways"].any():
        yield Concern(
            "sways",
            f"the fit is swayed by {name_rows(log.rows[fitted['sways'].to_numpy()])}, each unlike the other rows. If "
            "that is a total, a summary or a slip, take it out of the log",
        )
    if regression.hidden:
        yield Concern("unidentified", fitted.attrs["identification"])
    if (explained := float(fitted["r_squared"].min())) < 0.5 and "first_stage_f" not in fitted:
        yield Concern(
            "poor-fit",
            f"the responses explain only {max(explained, 0):.0%} of the variation in a price, so the model fits badly",
        )
    if not fitted.get("monotone", True):
        yield Concern(
            "not-monotone",
            f"the fitted game is not monotone at x = {format_vector(fitted['least_monotone_at'])}, so a price may "
            "not lead to the response that the fit pairs it with",
        )
    if "target" in fitted:
        wanted, seen = (
            (fitted["target"], log.actions) if not task.box.searched else (fitted["incentive"], log.incentives)
        )
        if ((wanted.values < seen[:, :2].min((0, 1))) | (wanted.values > seen[:, :2].max((0, 1)))).any():
            what = (
                "the target is beyond the logged responses"
                if not task.box.searched
                else "they are beyond those in the log"
            )
            yield Concern("extrapolation", f"the best prices are an extrapolation, since {what}")


def _assumptions(log: Log, task: Task, residuals: np.ndarray, instrumented: bool) -> Iterator[Concern]:
    """The alarms of a log, whose rows are taken to be in the order of time."""
    prices, x = log.incentives[:, 0], log.actions[:, 0]
    felt, previous = forces(task, prices), forces(task, log.previous)
    free = np.where(np.isnan(residuals), np.nan, x)
    return alarms(Residuals(residuals, x, felt, felt, previous, log.rows), prices, free, instrumented, _ADVICE)


def name_rows(rows: Sequence[Any] | np.ndarray, most: int = 8) -> str:
    """The first few of some rows, by what their source calls them."""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:most]))}{', …' * (len(rows) > most)}"


def _trials(log: Log, bounds: Bounds, regression: Regression) -> Iterator[Concern]:
    rows, trials, _ = log.actions.shape
    if not regression.hidden and regression.strength**2 * (rows + WEAK) < WEAK:
        yield Concern(
            "weak-instrument",
            "a round's trials differ about as much as the rounds do, so the estimate is unreliable; vary prices more",
        )
    if trials == 2 and "a response on a bound" in log.left_out:
        yield Concern(
            "selection",
            "choosing rounds by their own two trials biases the estimate near the bounds; a third trial would not",
        )
    if regression.estimator.dense and (contacts := int((bounds.depth(log.actions) == 0).any((1, 2)).sum())):
        yield Concern(
            "boundary-contacts",
            f"{contacts:,} of the rounds used have a trial on a bound, which biases the estimate; raise the margin",
        )


def left_out(log: Log) -> Iterator[Concern]:
    """A sentence for each kind of row that should have been an observation."""
    for reason in ("a missing value", "a response outside the bounds", SUBTOTAL, CUT_SHORT):
        if gone := log.left_out.get(reason):
            unit = "rows" if log.actions.shape[1] == 1 else "rounds"
            yield Concern("left-out", f"{len(gone):,} {unit} with {reason} were left out: {name_rows(gone)}")
