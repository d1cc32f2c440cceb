"""The figure of a sweep."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from raidjax.analysis.summary import describe
from raidjax.errors import InputError
from raidjax.plots.figures import BLUE, Figure, legend_below, panels
from raidjax.plots.results import chosen_variables
from raidjax.plots.wording import shortened, variable_label
from raidjax.storage.results import axes_of, check_result

MAX_PANELS = 12


def plot_sweep(result: xr.Dataset, variables: Sequence[str] | None = None, *, title: str | None = None) -> Figure:
    """Each variable's mean at the horizon, over the axes of a sweep.

    One axis gives a curve, with the middle 90% of the runs. Two give a heat map. More give a row of heat
    maps of the two longest for each value of the others, up to 12 rows.
    """
    check_result(result)
    names, dims = chosen_variables(result, variables), axes_of(result)
    if not dims:
        raise InputError("this is a single study, and not a sweep; use plot_result")
    longest = sorted(dims, key=lambda dim: -result.sizes[dim])[:2]
    plane, others = [dim for dim in dims if dim in longest], [dim for dim in dims if dim not in longest]
    places = list(itertools.islice(itertools.product(*(result[dim].values for dim in others)), MAX_PANELS))
    figure, grid = panels(len(places), len(names), (4.8, 3.5), title)
    for column, name in zip(grid.T, names, strict=True):
        found = describe(result[name].isel(t=-1))
        norm = _norm(found["mean"].to_numpy())
        for axes, place in zip(column, places, strict=True):
            here = found.sel(dict(zip(others, place, strict=True)))
            if len(plane) == 1:
                _curve(axes, here, plane[0], variable_label(name, result))
            else:
                _heat_map(axes, here["mean"].transpose(*plane), norm, variable_label(name, result))
            axes.set_title(
                ", ".join(f"{dim} = {_text(value)}" for dim, value in zip(others, place, strict=True)),
                fontsize="medium",
                parse_math=False,
            )
    if len(plane) == 1:
        legend_below(figure)
    return figure


def _wide(values: np.ndarray) -> bool:
    """Whether a logarithmic scale shows these better."""
    known = values[np.isfinite(values)]
    return bool(known.size and known.min() > 0 and known.max() > 10 * known.min())


def _norm(values: np.ndarray) -> Normalize:
    known = values[np.isfinite(values)]
    return (LogNorm if _wide(values) else Normalize)(*((known.min(), known.max()) if known.size else (0, 1)))


def _text(label: Any) -> str:
    return shortened(f"{label:.4g}" if isinstance(label, float) else label, 24)


def _ticks(axis: Any, labels: xr.DataArray) -> None:
    shown = range(0, labels.size, math.ceil(labels.size / 10))
    texts = [_text(labels.values[i]) for i in shown]
    slanted = {"rotation": 35, "ha": "right"} if axis.axis_name == "x" and len("".join(texts)) > 32 else {}
    axis.set_ticks(shown, texts, parse_math=False, **slanted)
    axis.set_label_text(str(labels.name), parse_math=False)


def _curve(axes: Axes, found: xr.Dataset, dim: str, label: str) -> None:
    if found[dim].dtype.kind in "fi" and dim not in ("point", "member"):
        found = found.sortby(dim)
        axes.plot(found[dim], found["mean"], "o-", color=BLUE, markersize=4, label="mean")
        axes.fill_between(found[dim], found["q05"], found["q95"], color=BLUE, alpha=0.2, linewidth=0, label="5% to 95%")
        axes.set_xscale("log" if _wide(found[dim].to_numpy()) else "linear")
        axes.set_xlabel(dim, parse_math=False)
    else:
        places = np.arange(found.sizes[dim])
        axes.plot(places, found["mean"], "o", color=BLUE, markersize=4, label="mean")
        axes.vlines(places, found["q05"], found["q95"], color=BLUE, alpha=0.3, linewidth=4, label="5% to 95%")
        _ticks(axes.xaxis, found[dim])
    axes.set(ylabel=label, yscale="log" if _wide(found["mean"].to_numpy()) else "linear")


def _heat_map(axes: Axes, means: xr.DataArray, norm: Normalize, label: str) -> None:
    image = axes.imshow(means.to_numpy().T, norm=norm, origin="lower", aspect="auto")
    axes.figure.colorbar(image, ax=axes, label=f"mean {label}")
    axes.grid(visible=False)
    for axis, dim in zip((axes.xaxis, axes.yaxis), means.dims, strict=True):
        _ticks(axis, means[dim])
