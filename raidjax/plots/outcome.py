"""The figure of where a study ended: the prices that were learned, and what the agents then do."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from raidjax.analysis.last_round import as_of_last_round
from raidjax.plots import graphs
from raidjax.plots.figures import BLUE, ORANGE, Figure, panels, shortened
from raidjax.plots.road_map import draw_map
from raidjax.spec.recall import experiment_of
from raidjax.storage.results import attribute, check_study
from raidjax.studies.experiment import Experiment
from raidjax.studies.summary import statistics

_LISTED = 30
"""With more coordinates than this, they are plotted against their optimal values, and not side by side."""


def plot_outcome(result: xr.Dataset, *, experiment: Experiment | None = None, title: str | None = None) -> Figure:
    """The prices and the actions at the horizon, in the form that suits the problem.

    Roads get a map, and a network of up to 500 agents a picture of it. Where agents with several coordinates pay a
    common tariff, it shows their total before and after. Otherwise it sets each price and action against its optimum.
    Where each run draws its own context, it shows the first run.

    Args:
        result: What `simulate` returned.
        experiment: Needed only to draw a population whose cost is a Python function, which a result does not store.
        title: Plain text.
    """
    check_study(result)
    known = experiment_of(result, experiment) if experiment or attribute(result, "spec") else None
    result = as_of_last_round(result, known) if known else result
    prices, actions = (statistics(result[name]) for name in ("final_incentive", "final_response"))
    game = known.game if known else None
    size = min(max((result.sizes["action"] / 150) ** 0.3, 1), 2) if game and "toll" in result else 1
    figure, grid = panels(1, 2, (4.8 * size, 4.0 * size), title)
    if game and "toll" in result:
        draw_map(grid[0], game, result)
    elif game and known and known.prices.kind == "common" and (game.size or 1) > 1:
        _tariff(grid[0], known, result, prices)
    elif game and game.network and game.n == game.agents == prices.shape[1] <= graphs.MAX_NODES:
        points = graphs.layout(game.network.ends, game.n)
        for axes, values, label in zip(grid[0], (prices, actions), ("price", "action"), strict=True):
            graphs.draw_nodes(
                axes,
                points,
                game.labels or range(1, game.n + 1),
                game.network.ends,
                values.sel(statistic="mean").to_numpy(),
                label,
            )
    else:
        _against(grid[0, 0], prices, attribute(result, "optimal_incentive"), "price", "optimal")
        _against(grid[0, 1], actions, attribute(result, "target"), "action", "target")
    return figure


def _tariff(pair: Any, experiment: Experiment, result: xr.Dataset, prices: xr.DataArray) -> None:
    """A tariff's level may have no effect, so the best one is drawn at the level of the learned one if it has none."""
    mean = statistics(result["final_response"]).sel(statistic="mean").to_numpy()
    learned, best = prices.sel(statistic="mean").to_numpy(), attribute(result, "optimal_incentive")
    edges, rows = np.arange(len(best) + 1) + 0.5, experiment.game.host_box().rows
    if any(group.equal for group in rows.groups) and (np.ptp(rows.own, axis=2) == 0).all(0).any():
        best = best + np.median(learned - best)
    before, after, ideal = (
        x.reshape(-1, len(best)).sum(0)
        for x in (attribute(result, "unpriced_response"), mean, attribute(result, "optimal_response"))
    )
    pair[1].stairs(before, edges, baseline=None, color=ORANGE, linewidth=1.8, label="no tariff")
    for axes, found, optimal, label in zip(pair, (learned, after), (best, ideal), ("tariff", "total"), strict=True):
        axes.stairs(found, edges, baseline=None, color=BLUE, linewidth=1.8, label="learned tariff")
        axes.stairs(optimal, edges, baseline=None, color="black", linestyle="--", linewidth=1, label="best tariff")
        axes.set(xlabel="coordinate, such as the hour", ylabel=label)
        _name_places(axes, prices)
    pair[1].figure.legend(*pair[1].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)


def _name_places(axes: Axes, values: xr.DataArray) -> None:
    """Mark the places 1, 2, … with the names of some actions or prices, if the user gave any."""
    names = next(values[dim].values.tolist() for dim in values.dims if dim != "statistic")
    if names[0] in ("x1", "p1"):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return
    step = math.ceil(len(names) / _LISTED)
    crowded = len(names[::step]) * (max(map(len, names)) + 1) > 45
    shown = [shortened(name, 20) for name in names[::step]]
    axes.set_xticks(range(1, len(names) + 1, step), shown, rotation=90 * crowded, fontsize="small", parse_math=False)
    axes.set_xlabel("")


def _against(axes: Axes, values: xr.DataArray, optimal: Any, what: str, ideal: str) -> None:
    (low, median, high), optimal = values.sel(statistic=["q05", "median", "q95"]).to_numpy(), np.atleast_1d(optimal)
    if len(optimal) > _LISTED:
        axes.plot(optimal, median, ".", color=BLUE, markersize=4, label="median run", rasterized=True)
        axes.axline((optimal[0], optimal[0]), slope=1, color="black", linestyle="--", linewidth=1, label=ideal)
        axes.set(xlabel=f"{ideal} {what}", ylabel=what)
    else:
        places = np.arange(1, len(optimal) + 1)
        axes.plot(places, optimal, "k_", markersize=min(24, 200 / len(places)), label=ideal)
        bars = np.maximum([median - low, high - median], 0)
        axes.errorbar(places, median, bars, fmt="o", color=BLUE, markersize=4, label="median, and 5% to 95%")
        axes.set(xlabel="coordinate", ylabel=what, xlim=(0.5, len(places) + 0.5))
        _name_places(axes, values)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
