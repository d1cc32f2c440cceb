"""Figures of a result."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from raidjax.config.checks import one_of
from raidjax.plots.figures import Band, Figure, draw_prediction, draw_runs, legend_below, panels
from raidjax.plots.wording import VARIABLES, time_label, variable_label
from raidjax.storage.results import attribute, check_study, error_variable
from raidjax.studies.experiment import Experiment

_SYMBOLS = {
    "estimation_error": r"$\|\hat\Theta - \Theta^*\|_F^2$",
    "incentive_error": r"$\|\hat p - p^*\|^2$",
}


def _as_mathematics(claim: str) -> str:
    """Such as `O(t^-0.5)` or `Θ(t^0.5 log t)`, for matplotlib to set."""
    text = re.sub(r"\^([-.\d]+)", r"^{\1}", claim).replace("log", r"\log").replace("Θ", r"\Theta")
    return f"${text}$"


def chosen_variables(result: xr.Dataset, variables: Sequence[str] | None) -> list[str]:
    """The variables to draw: by default the error and the regret."""
    error = "excess_cost" if attribute(result, "optimal_response") is not None else error_variable(result)
    variables = [variables] if isinstance(variables, str) else variables or (error, "regret")
    return [one_of([name for name in VARIABLES if name in result])(name, "variables") for name in variables]


def plot_result(
    result: xr.Dataset,
    variables: Sequence[str] | None = None,
    *,
    prediction: xr.Dataset | None = None,
    band: Band = "central",
    title: str | None = None,
) -> Figure:
    """Variables over time: the median and a band, on logarithmic axes.

    Args:
        result: What `simulate` returned.
        variables: A panel for each. By default the error and the regret, with the incentive's error in
            place of the estimate's where the features can't represent the game.
        prediction: What `predict` returned, to be drawn dashed.
        band: `"central"` shades the middle 90% of the runs, and `"range"` all of them.
        title: Plain text.
    """
    check_study(result)
    names = chosen_variables(result, variables)
    figure, grid = panels(1, len(names), title=title)
    for axes, name in zip(grid.flat, names, strict=True):
        draw_runs(axes, result[name], one_of(["central", "range"])(band, "band"))
        if prediction is not None and name in prediction:
            draw_prediction(axes, prediction[name])
        axes.set(xlabel=time_label(result), ylabel=variable_label(name, result))
    legend_below(figure)
    return figure


def plot_rates(
    result: xr.Dataset,
    verification: xr.Dataset | None = None,
    *,
    experiment: Experiment | None = None,
    title: str | None = None,
) -> Figure:
    """Each claim of `verify` as a curve that is flat if the rate is exact, with the window and the verdict.

    Args:
        result: What `simulate` returned.
        verification: What `verify` returned for it. Worked out here by default.
        experiment: As for `verify`.
        title: Plain text. By default the policy and the verdict, and `""` for none.
    """
    from raidjax.analysis.rates import claims, pace, verify
    from raidjax.spec.recall import experiment_of

    verification = verify(result, experiment) if verification is None else verification
    experiment, result = experiment_of(result, experiment), result.isel(t=result["t"] > 1)
    tested = claims(experiment, error_variable(result))
    level = xr.DataArray(pace(experiment, result["t"].to_numpy()), dims="t")
    title = f"Rates of {experiment.policy.label}: {verification.attrs['verdict']}" if title is None else title
    figure, grid = panels(len(tested) // 2, 2, title=title)
    for axes, (name, claim) in zip(grid.flat, tested.items(), strict=True):
        row, rate = verification.sel(claim=name), "$A(t)$" if "probes" in tested else "$t$"
        draw_runs(axes, claim.of(result) / level**claim.power, "range")
        if np.isfinite(row["predicted_constant"]):
            axes.axhline(
                float(row["predicted_constant"]), color="black", linestyle="--", linewidth=1, label="predicted"
            )
        if np.isfinite(verification.attrs["window"]).all():
            axes.axvspan(*verification.attrs["window"], color="0.5", alpha=0.12, linewidth=0, label="rounds tested")
        axes.set_ylabel(f"{_SYMBOLS.get(claim.variable, claim.variable)} {'/' if claim.power > 0 else '×'} {rate}")
        axes.set_xlabel(time_label(result))
        statement = f"{name.capitalize()} is {_as_mathematics(claim.text)}: {row['verdict'].item()}"
        axes.set_title(statement, fontsize="medium")
    legend_below(figure)
    return figure
