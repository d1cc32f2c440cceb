"""Checking the paper's rates against a result."""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from raidjax.analysis.summary import bootstrap_means
from raidjax.analysis.theory.predict import predict, predictable
from raidjax.config.checks import reals
from raidjax.errors import InputError
from raidjax.spec.recall import experiment_of
from raidjax.storage.results import check_study, error_variable
from raidjax.studies.diagnostics import PROBE_ADVICE
from raidjax.studies.experiment import Experiment, parts_of

CONSISTENT, INCONSISTENT, INCONCLUSIVE = "consistent", "inconsistent", "inconclusive"

_LEAST_RUNS, _LEAST_POINTS, _LEAST_SPAN = 8, 4, 3
_SETTLED = 30
"""Informative probes for each feature, below which the first few probes still bend every curve."""
_ROUNDING = 1e-12
"""A squared error below this share of the squared prices is only rounding, which a narrow fit magnifies."""


class Claim(NamedTuple):
    """That a variable grows as t^`exponent`·(log t)^`logs`: exactly so if it is `tight`, and otherwise at most."""

    variable: str
    text: str
    exponent: float
    logs: int
    tight: bool
    power: int
    """The variable over A(t) to this power tends to a constant."""

    def of(self, data: xr.Dataset) -> xr.DataArray:
        """The variable in a result or a prediction. The incentive's error is squared, as the estimate's is."""
        return data[self.variable] ** 2 if self.variable == "incentive_error" else data[self.variable].astype(float)

    def miss(self, exponent: np.ndarray) -> np.ndarray:
        """How far an exponent is on the wrong side of the claim."""
        return abs(exponent - self.exponent) if self.tight else exponent - self.exponent


def claims(experiment: Experiment, error: str = "estimation_error") -> dict[str, Claim]:
    """What the paper claims of the experiment's policy, with `error` as the measure of its estimate."""
    parts = parts_of(experiment)
    if parts.always_probes:
        return {
            "error": Claim(error, "O(log t / t)", -1, 1, False, -1),
            "information": Claim("information", "Θ(t)", 1, 0, True, 1),
        }
    if parts.threshold is None:
        raise InputError(f"the paper claims no rates for the policy {experiment.policy.label}")
    gamma = float(parts.threshold.gamma)
    return {
        "error": Claim(error, f"O(t^-{gamma:g})", -gamma, 0, False, -1),
        "regret": Claim("regret", f"O(t^{gamma:g} log t)", gamma, 1, False, 1),
        "probes": Claim("probes", f"Θ(t^{gamma:g} log t)", gamma, 1, True, 1),
        "information": Claim("information", f"Θ(t^{gamma:g} log t)", gamma, 1, True, 1),
    }


def pace(experiment: Experiment, t: np.ndarray) -> np.ndarray:
    """A(t), or t where every round is a probe."""
    threshold = parts_of(experiment).threshold
    return np.asarray(threshold(t) if threshold else t, float)


def checked_margin(margin: float) -> float:
    """A margin that `verify` can use."""
    return float(reals(gt=0, lt=1)(margin, "margin"))


def verify(result: xr.Dataset, experiment: Experiment | None = None, *, margin: float = 0.05) -> xr.Dataset:
    """Test each rate that the paper claims against a result.

    The exponent of the mean over runs is fitted in the last decade, or in as much of it as is clear of
    the burn-in, with the claim's log factor removed. Its 95% interval comes from resampling the runs.
    A claim is consistent if the whole interval meets it to within `margin`, and inconsistent if the whole
    interval misses it by more, unless the miss is visibly a transient. Otherwise it is inconclusive.

    Args:
        result: What `simulate` or `open_result` returned.
        experiment: Needed only if it held Python functions, which a result can't store.
        margin: How far an exponent may be from the claim.

    Returns:
        Over `claim`: `verdict` and `advice`; the `claimed` and the fitted `exponent`, with `lower` and `upper`;
        the `constant` at the horizon (the variable over A(t), or the error times it) and `predicted_constant`;
        and the worst run's exponent, number and constant. Its attributes hold the `window` and the `verdict`.

    Examples:
        >>> import raidjax as rx
        >>> rx.verify(rx.simulate(rx.load("cubic"), runs=64)).attrs["verdict"]
        'consistent'
    """
    check_study(result, runs=True)
    experiment, margin = experiment_of(result, experiment), checked_margin(margin)
    result, t = result.transpose("run", "t", ...), result["t"].to_numpy()
    tested = claims(experiment, error_variable(result))
    try:
        prediction = predict(experiment, times=t) if predictable(experiment) else None
    except InputError:  # no probe is informative, which the verdict will say
        prediction = None
    start = max(t[-1] / 10, 1.25 * _end_of_burn_in(experiment, result), 3)
    window, before = t >= start, (t >= max(start / 10, 3)) & (t <= start)
    obstacle = _obstacle(experiment, result, window, prediction)
    cause = "see which assumptions fail in `raidjax predict`" if prediction else "the theorems don't cover this study"
    rows = [
        _test(claim, result, window, before, margin, obstacle, cause)
        | _constants(claim, experiment, result, prediction)
        for claim in tested.values()
    ]
    verdicts = {row["verdict"] for row in rows}
    overall = next(verdict for verdict in (INCONSISTENT, INCONCLUSIVE, CONSISTENT) if verdict in verdicts)
    ends = t[window][[0, -1]] if window.sum() > 1 else np.full(2, np.nan)
    attributes = {"verdict": overall, "window": ends, "margin": margin, "runs": result.sizes["run"]}
    return xr.Dataset(
        {key: ("claim", [row[key] for row in rows]) for key in rows[0]}, {"claim": list(tested)}, attributes
    )


def _end_of_burn_in(experiment: Experiment, result: xr.Dataset) -> float:
    """The round by which every run has exploited, and most no longer probe in nearly every round."""
    if parts_of(experiment).always_probes:
        return 0
    t, first = result["t"].to_numpy(), result["first_exploitation"].to_numpy()
    share = np.median(np.diff(result["probes"], prepend=0), 0) / np.diff(t, prepend=0)
    return max(np.nan_to_num(first, nan=t[-1]).max(), t[share > 0.99].max(initial=0))


def _obstacle(experiment: Experiment, result: xr.Dataset, window: np.ndarray, prediction: xr.Dataset | None) -> str:
    """Why no exponent can be judged, and the cure. Empty if there is no such reason."""
    t = result["t"].to_numpy()
    if not result["probes"].any():
        return "no run made a probe; raise policy.threshold_scale, and see what `raidjax predict` says of the probes"
    if _LEAST_SPAN * 1.25 * (end := _end_of_burn_in(experiment, result)) > t[-1]:
        if prediction is not None and np.isnan(prediction.threshold_scale):
            return f"the runs are in the burn-in, since the probes teach too little. {PROBE_ADVICE}"
        if prediction is None:
            return "the runs are in the burn-in or just past it; run for longer, or lower policy.threshold_scale"
        return (
            "the runs are in the burn-in or just past it; it takes a horizon of "
            f"{15 * max(end, prediction.burn_in):.0e}, or policy.threshold_scale = {prediction.threshold_scale:g}"
        )
    if window.sum() < _LEAST_POINTS or t[-1] < _LEAST_SPAN * t[window][0]:
        return f"too few rounds were recorded; it takes {_LEAST_POINTS}, spread over the last decade"
    if result.sizes["run"] < _LEAST_RUNS:
        return f"an interval takes at least {_LEAST_RUNS} runs"
    if result["solver_failures"].any():
        return "some Nash solves failed, and their rounds are missing from the result"
    return ""


def _slopes(claim: Claim, t: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """The least-squares exponent of each row. NaN without two points."""
    if len(t) < 2:
        return np.full(len(curves), np.nan)
    centred = np.log(t) - np.log(t).mean()
    return np.log(np.maximum(curves, 1e-300) / np.log(t) ** claim.logs) @ centred / (centred @ centred)


def _test(
    claim: Claim, result: xr.Dataset, window: np.ndarray, before: np.ndarray, margin: float, obstacle: str, cause: str
) -> dict:
    t, values = result["t"].to_numpy().astype(float), claim.of(result).to_numpy()
    late, runs = values[:, window], len(values)
    slopes, each = (
        _slopes(claim, t[window], rows) for rows in (np.vstack([late.mean(0), bootstrap_means(late)]), late)
    )
    exponent, interval = slopes[0], np.quantile(slopes[1:], [0.025, 0.975])
    nearest = claim.miss(np.clip(claim.exponent if claim.tight else -np.inf, *interval))
    furthest = claim.miss(interval).max()
    earlier = claim.miss(_slopes(claim, t[before], values[:, before].mean(0, keepdims=True)))[0]

    verdict, advice = INCONCLUSIVE, obstacle
    if not obstacle:
        samples = result["informative_probes"].to_numpy()[:, window][:, 0].mean() / result.sizes["feature"]
        if furthest <= margin or (claim.power < 0 and late.max() < _ROUNDING * _size(result)):
            verdict = CONSISTENT
        elif samples < _SETTLED:
            advice = (
                f"the window starts with {samples:.2g} informative probes for each feature, and it takes {_SETTLED}; "
                "run for longer, or raise policy.threshold_scale"
            )
        elif not nearest > margin:
            slack = max(abs(margin - claim.miss(exponent)), margin / 5)
            more = 2 * runs * max(1, (np.ptp(interval) / 2 / slack) ** 2)
            advice = f"the interval straddles the margin; it takes about {more:.0e} runs, or a later horizon"
        elif earlier > 1.5 * claim.miss(exponent):
            advice = f"the exponent is still moving towards the claim; it takes a horizon of {100 * t[-1]:.0e} or so"
        else:
            verdict, advice = INCONSISTENT, cause
    worst = int(np.argmax(claim.miss(each)))
    return {
        "variable": claim.variable,
        "statement": claim.text,
        "verdict": verdict,
        "advice": advice,
        "claimed": float(claim.exponent),
        "exponent": exponent,
        "lower": interval[0],
        "upper": interval[1],
        "worst_exponent": each[worst],
        "worst_run": int(result["run"][worst]),
    }


def _size(result: xr.Dataset) -> float:
    return float(max((result["theta"] ** 2).max().fillna(0), np.square(result.attrs.get("optimal_incentive", 0)).max()))


def _constants(claim: Claim, experiment: Experiment, result: xr.Dataset, prediction: xr.Dataset | None) -> dict:
    level = pace(experiment, result["t"].to_numpy()[-1:])[0] or math.nan
    values = claim.of(result).to_numpy()[:, -1] / level**claim.power
    worst = values[np.argmax(abs(values - values.mean()))] if claim.tight else values.max()
    predicted = math.nan if prediction is None else float(claim.of(prediction)[-1]) / level**claim.power
    return {"constant": values.mean(), "predicted_constant": predicted, "worst_constant": worst}
