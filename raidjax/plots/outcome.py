"""The figure of where a study ended: the prices that were learned, and what the agents then do."""

import math
import textwrap
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from raidjax.analysis.last_round import as_of_last_round
from raidjax.plots import graphs
from raidjax.plots.figures import BLUE, ORANGE, Figure, legend_below, panels
from raidjax.plots.wording import shortened, with_unit
from raidjax.spec.recall import experiment_of
from raidjax.storage.results import attribute, check_study
from raidjax.studies.experiment import Experiment
from raidjax.studies.summary import statistics

_LISTED = 40
"""With more prices or actions than this, they are plotted against their best values, and not side by side."""
_STEPPED = 8
"""A tariff with more prices than this is drawn as a curve of steps."""
_LETTERS = 54
"""So many fit along a panel."""
_BEST: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1, "label": "best"}


class _Outcome(NamedTuple):
    """The prices, or the actions."""

    words: str
    names: list[str]
    learned: np.ndarray
    """The mean over the runs."""
    spread: np.ndarray | None
    """Their 5% and 95% quantiles."""
    best: np.ndarray
    unpriced: np.ndarray | None = None

    @classmethod
    def of(cls, words: str, values: xr.DataArray, best: Any, unpriced: Any = None) -> "_Outcome":
        found = statistics(values).sel(statistic=["mean", "q05", "q95"])
        rows, names = found.to_numpy(), found[found.dims[1]].values.tolist()
        return cls(words, names, rows[0], rows[1:], np.atleast_1d(best), unpriced)


def plot_outcome(result: xr.Dataset, *, experiment: Experiment | None = None, title: str | None = None) -> Figure:
    """The prices and the actions at the horizon, beside the best ones and the actions under no prices.

    Roads also get a map, and a network of up to 500 agents a picture of it. Where agents with several coordinates pay a
    common tariff, it shows their total. Where each run draws its own context, it shows the first run.

    Args:
        result: What `simulate` returned.
        experiment: Needed only if it held Python functions, which a result can't store. Without it the figure then
            has only what the result itself has.
        title: Plain text.
    """
    check_study(result)
    known = experiment_of(result, experiment) if experiment or attribute(result, "spec") else None
    result = as_of_last_round(result, known) if known else result
    prices, actions = _outcomes(result)
    game, on_roads = known.game if known else None, "toll" in result
    networked = bool(game and game.network and game.n == game.agents == len(prices.names) <= graphs.MAX_NODES)
    pictured = networked or bool(game and on_roads)
    size = min(max((len(actions.names) / 150) ** 0.3, 1), 2) if pictured else 1
    heights = [4.2 * size, 3.4] if pictured else [3.9]
    figure, grid = panels(len(heights), 2, (4.8 * size, float(np.mean(heights))), title, height_ratios=heights)
    if networked:
        _network(grid[0], game, prices, actions)
    elif pictured:
        _map(grid[0], game, result, prices, actions)
    draw = _side_by_side
    if known and known.prices.kind == "common" and (known.game.size or 1) > 1:
        prices, actions = _tariff(known, result, prices, actions)
        draw = _steps if len(prices.names) > _STEPPED else draw
    for axes, outcome in zip(grid[-1], (prices, actions), strict=True):
        (_against_best if draw is _side_by_side and len(outcome.names) > _LISTED else draw)(axes, outcome)
    if on_roads and not np.allclose(prices.learned, prices.best, atol=0.05 * abs(prices.best).max()):
        grid[-1, 0].set_title("Different tolls may give the same flows", fontsize="small", color="0.4")
    legend_below(figure)
    return figure


def _outcomes(result: xr.Dataset) -> tuple[_Outcome, _Outcome]:
    price, action = ("toll", "flow") if "toll" in result else ("price", "action")
    reached, unpriced = attribute(result, "optimal_response"), attribute(result, "unpriced_response")
    best = attribute(result, "target") if reached is None else reached
    return (
        _Outcome.of(
            with_unit(price, "price", result.attrs), result["final_incentive"], attribute(result, "optimal_incentive")
        ),
        _Outcome.of(with_unit(action, "action", result.attrs), result["final_response"], best, unpriced),
    )


def _tariff(known: Experiment, result: xr.Dataset, prices: _Outcome, actions: _Outcome) -> tuple[_Outcome, _Outcome]:
    """The agents' total in place of their actions. A level that has no effect is set to the learned tariff's."""
    rows, count = known.game.host_box().rows, len(prices.names)
    if any(group.equal for group in rows.groups) and (np.ptp(rows.own, axis=2) == 0).all(0).any():
        prices = prices._replace(best=prices.best + np.median(prices.learned - prices.best))

    def total(x: Any) -> np.ndarray:
        return np.reshape(x, (*np.shape(x)[:-1], -1, count)).sum(-2)

    spread = np.quantile(total(result["final_response"].values), [0.05, 0.95], 0) if "run" in result.dims else None
    words = with_unit("total of all agents", "action", result.attrs)
    return prices, _Outcome(
        words, prices.names, total(actions.learned), spread, total(actions.best), total(actions.unpriced)
    )


def _network(pair: Any, game: Any, prices: _Outcome, actions: _Outcome) -> None:
    points = graphs.layout(game.network.ends, game.n)
    for axes, outcome in zip(pair, (prices, actions), strict=True):
        names = game.labels or range(1, game.n + 1)
        graphs.draw_nodes(axes, points, names, game.network.ends, outcome.learned, f"learned {outcome.words}")


def _map(pair: Any, game: Any, result: xr.Dataset, prices: _Outcome, flows: _Outcome) -> None:
    roads = game.map
    if game.nodes is None:
        points = graphs.layout(roads.ends, len(roads.node_names))
    else:
        rows = {row[0]: row[1:] for row in game.written("nodes", labelled=True)}
        points = np.array([rows[name] for name in roads.node_names])
    shown = {
        f"learned {prices.words}": statistics(result["toll"]).sel(statistic="mean").to_numpy(),
        f"change in {flows.words} from no tolls": flows.learned - flows.unpriced,
    }
    for axes, (label, values) in zip(pair, shown.items(), strict=True):
        graphs.draw_links(axes, points, roads.node_names, roads.ends, flows.learned, values, label)
    pair[0].set_title("A link is as wide as its flow, and keeps to the right", fontsize="small", color="0.4")


def _side_by_side(axes: Axes, outcome: _Outcome) -> None:
    places = np.arange(len(outcome.names))
    axes.plot(places, outcome.best, "k_", markersize=min(24, 250 / len(places)), label="best", zorder=3)
    axes.plot(places, outcome.learned, "o", color=BLUE, markersize=5, label="learned: mean of the runs")
    if outcome.spread is not None:
        axes.vlines(places, *outcome.spread, color=BLUE, alpha=0.35, linewidth=4, label="5% to 95%")
    if outcome.unpriced is not None:
        axes.plot(places, outcome.unpriced, "s", color=ORANGE, markersize=5, fillstyle="none", label="no prices")
    _name_places(axes, outcome, _LISTED)


def _steps(axes: Axes, outcome: _Outcome) -> None:
    edges = np.arange(len(outcome.names) + 1) - 0.5
    axes.stairs(outcome.best, edges, baseline=None, zorder=3, **_BEST)
    axes.stairs(outcome.learned, edges, baseline=None, color=BLUE, linewidth=1.8, label="learned: mean of the runs")
    if outcome.unpriced is not None:
        axes.stairs(outcome.unpriced, edges, baseline=None, color=ORANGE, linewidth=1.8, label="no prices")
    _name_places(axes, outcome, 6)


def _against_best(axes: Axes, outcome: _Outcome) -> None:
    dots: dict[str, Any] = {"markersize": 4, "rasterized": True}
    axes.axline((outcome.best[0], outcome.best[0]), slope=1, zorder=3, **_BEST)
    axes.plot(outcome.best, outcome.learned, "o", color=BLUE, label="learned: mean of the runs", zorder=2.5, **dots)
    if outcome.unpriced is not None:
        axes.plot(outcome.best, outcome.unpriced, "s", color=ORANGE, fillstyle="none", label="no prices", **dots)
    axes.set(xlabel=f"best {outcome.words}", ylabel=outcome.words)


def _name_places(axes: Axes, outcome: _Outcome, most: int) -> None:
    step = math.ceil(len(outcome.names) / most)
    shown = [shortened(name, 20) for name in outcome.names[::step]]
    width = _LETTERS // len(shown) - 1
    upright = max(len(word) for name in shown for word in name.split()) > width
    shown = shown if upright else [textwrap.fill(name, width, break_on_hyphens=False) for name in shown]
    size = "small" if len(shown) <= 24 else "x-small"
    axes.set_xticks(range(0, len(outcome.names), step), shown, rotation=90 * upright, fontsize=size, parse_math=False)
    axes.set(ylabel=outcome.words, xlim=(-0.5, len(outcome.names) - 0.5))
