"""The figure of one run: its prices and actions round by round, against the optimal ones."""

from typing import Any

import jax
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from raidjax.config.checks import wholes
from raidjax.errors import quietly
from raidjax.numerics.compilation import computed
from raidjax.numerics.random import run_keys
from raidjax.plots.figures import PALETTE, Figure, panels
from raidjax.plots.wording import escaped, shortened, time_label, with_unit
from raidjax.spec.recall import experiment_of
from raidjax.storage.results import check_study
from raidjax.studies.experiment import Experiment
from raidjax.studies.preparation import prepare
from raidjax.studies.simulate import simulate
from raidjax.world.environment import Environment

ROUNDS = 2000
"""Those that are played again for a result that has no trace."""
_LINES = 6


def plot_paths(
    result: xr.Dataset, run: int = 0, *, experiment: Experiment | None = None, title: str | None = None
) -> Figure:
    """The prices and the actions of one run in every round, with the best ones dashed, and its probes as dots.

    It shows up to six coordinates, spread evenly over all. A result that was made with `trace=True` is drawn whole.
    For any other, the first 2,000 rounds of the run are played again.

    Args:
        result: What `simulate` returned.
        run: The run's number.
        experiment: Needed only if it held Python functions, which a result can't store.
        title: Plain text.
    """
    check_study(result)
    experiment, run = experiment_of(result, experiment), wholes(0, result.attrs["runs"] - 1)(run, "run")
    if "probing" not in result:
        with quietly():  # the study has given them
            horizon = min(ROUNDS, int(result["t"][-1]))
            result = simulate(experiment, run + 1, horizon, result.attrs["seed"], engine="stepwise", trace=True)
    path, rounds = result.sel(run=run), result["round"].to_numpy()
    environment = prepare(experiment)
    timeline = environment.timeline
    since = rounds if experiment.context else np.array([1] if timeline is None else timeline.since)
    since = since[since <= rounds[-1]]
    best = computed(_best, environment, np.uint64(result.attrs["seed"]), run, since)
    figure, grid = panels(2, 1, (8.5, 2.6), title, sharex=True)
    for axes, name, optimal in zip(grid[:, 0], ("incentive", "response"), best, strict=True):
        _draw(axes, path[name], path["probing"].to_numpy(), np.append(since, rounds[-1] + 1) - 0.5, np.array(optimal))
    price, action = ("toll", "flow") if "toll" in result else ("price", "action")
    logarithmic = len(since) == 1 and rounds[-1] > 100
    grid[0, 0].set(ylabel=with_unit(price, "price", result.attrs), xscale="log" if logarithmic else "linear")
    grid[1, 0].set(ylabel=with_unit(action, "action", result.attrs), xlabel=time_label(result))
    grid[1, 0].set_xlim(0.8, rounds[-1] + 0.5)
    keys = [Line2D([], [], color="black", linestyle="--", linewidth=1, label="best")]
    keys += [Line2D([], [], color="0.4", marker=".", linestyle="", label="in a probe")] * bool(path["probing"].any())
    figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _best(environment: Environment, seed: Any, run: Any, rounds: Any) -> Any:
    """The best prices in some rounds of a run, and the actions that are aimed at."""
    environment = environment.of_run(run_keys(seed, run))
    return jax.vmap(lambda t: ((now := environment.at(t)).optimal_incentive, now.aim))(rounds)


def _draw(axes: Axes, values: xr.DataArray, probing: np.ndarray, edges: np.ndarray, optimal: np.ndarray) -> None:
    names, rounds = values[values.dims[1]].to_numpy(), values["round"].to_numpy()
    chosen = np.unique(np.linspace(0, len(names) - 1, _LINES).round().astype(int))
    shown = values.to_numpy()[:, chosen]
    for index, series, colour in zip(chosen, shown.T, PALETTE, strict=False):
        label = " " + escaped(shortened(names[index], 24))  # the space keeps a name such as _a in the legend
        axes.plot(rounds[probing], series[probing], ".", color=colour, markersize=2.5, alpha=0.45, rasterized=True)
        axes.plot(rounds, np.where(probing, np.nan, series), color=colour, drawstyle="steps-mid", label=label)
        axes.stairs(optimal[:, index], edges, baseline=None, color="black", linestyle="--", linewidth=0.9, zorder=3)
    title = f"{len(chosen)} of {len(names):,}" if len(chosen) < len(names) else None
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, title=title)
    # A few wild prices must not flatten all the others.
    parts = (part[np.isfinite(part)] for part in (shown[probing], shown[~probing]))
    usual = (np.quantile(part, [0.01, 0.99]) for part in parts if part.size)
    ends = np.concatenate([optimal[:, chosen].ravel(), shown[0], *usual])
    low, high = np.nanmin(ends), np.nanmax(ends)
    if high > low:
        axes.set_ylim(low - (high - low) / 10, high + (high - low) / 10)
