"""Figures of a result."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from raidjax.config.checks import one_of
from raidjax.plots.figures import Band, Figure, draw_prediction, draw_runs, panels
from raidjax.storage.results import check_study
from raidjax.storage.variables import error_variable
from raidjax.studies.experiment import Experiment

LABELS = {
    "estimation_error": "estimation error",
    "incentive_error": "incentive error",
    "regret": "regret",
    "cost_gap": "cost gap",
    "tracking_error": "tracking error",
    "excess_cost": "excess social cost",
    "violation": "violation of the goal's constraints",
    "probes": "probes",
    "trials": "trials",
    "informative_probes": "informative probes",
    "information": "information",
    "min_eigenvalue": "least eigenvalue",
}


def chosen_variables(result: xr.Dataset, variables: Sequence[str] | None) -> list[str]:
    """The variables to draw: by default the error and the regret."""
    error = "excess_cost" if "price" in result.dims or "toll" in result else error_variable(result)
    variables = [variables] if isinstance(variables, str) else variables or (error, "regret")
    return [one_of([name for name in LABELS if name in result])(name, "variables") for name in variables]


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
        axes.set_ylabel(LABELS[name])
    grid[0, -1].legend(frameon=False)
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
        title: Plain text.
    """
    from raidjax.analysis.rates import claims, pace, verify
    from raidjax.spec.recall import experiment_of

    verification = verify(result, experiment) if verification is None else verification
    experiment, result = experiment_of(result, experiment), result.isel(t=result["t"] > 1)
    tested, level = (
        claims(experiment, error_variable(result)),
        xr.DataArray(pace(experiment, result["t"].to_numpy()), dims="t"),
    )
    figure, grid = panels(len(tested) // 2, 2, title=title)
    for axes, (name, claim) in zip(grid.flat, tested.items(), strict=True):
        row, rate = verification.sel(claim=name), "$A(t)$" if "probes" in tested else "$t$"
        draw_runs(axes, claim.of(result) / level**claim.power, "range")
        if np.isfinite(row["predicted_constant"]):
            axes.axhline(
                float(row["predicted_constant"]), color="black", linestyle="--", linewidth=1, label="predicted"
            )
        if np.isfinite(verification.attrs["window"]).all():
            axes.axvspan(*verification.attrs["window"], color="0.5", alpha=0.12, linewidth=0, label="window")
        squared = "²" * (claim.variable == "incentive_error")
        axes.set_ylabel(f"{LABELS[claim.variable]}{squared} {'/' if claim.power > 0 else '×'} {rate}")
        axes.set_title(f"{claim.text}: {row['verdict'].item()}", fontsize="medium", parse_math=False)
    grid[0, 0].legend(frameon=False)
    return figure
