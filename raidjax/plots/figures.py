"""The look that all figures share, and the pieces that they are made of."""

import io
from pathlib import Path
from typing import Any, Literal

import matplotlib.figure
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from raidjax.files import atomic, with_pdfs
from raidjax.studies.summary import statistics

# Okabe and Ito's colours and one of Tol's, which readers with colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999", "#882255", "#F0E442")
BLUE, ORANGE = PALETTE[:2]

Band = Literal["central", "range"]
"""The shading around a median: the middle 90% of the runs, or all of them."""


class Figure(matplotlib.figure.Figure):
    """A figure that needs no pyplot, and shows itself in a notebook."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def panels(
    rows: int, columns: int, size: tuple[float, float] = (4.2, 3.2), title: str | None = None, **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure with a grid of axes, each `size` inches. The title is plain text."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92", linewidth=0.8)
        axes.set_axisbelow(True)
    if title:
        figure.suptitle(title, parse_math=False)
    return figure, grid


def envelope(values: xr.DataArray, band: Band) -> np.ndarray:
    """The lower edge, the median and the upper edge over the runs, at each time."""
    edges = {"central": ["q05", "median", "q95"], "range": ["min", "median", "max"]}[band]
    return statistics(values).sel(statistic=edges).transpose("statistic", "t").to_numpy()


def draw_runs(axes: Axes, values: xr.DataArray, band: Band, colour: str = BLUE, label: str | None = None) -> None:
    """Draw the median and the band of a variable over time, on logarithmic axes."""
    t, runs = values["t"].to_numpy(), values.sizes.get("run") or int(values.sel(statistic="count").max())
    low, median, high = envelope(values, band)
    positive = median > 0
    shown = positive if positive.any() else np.isfinite(median)
    name = label or (f"median of {runs:,} runs" if runs > 1 else "one run")
    axes.plot(t[shown], median[shown], color=colour, label=name, marker="o" if shown.sum() == 1 else None)
    if runs > 1 and positive.any():
        floor = np.where(low > 0, low, median[shown].min())
        name = "_" if label else {"central": "5% to 95%", "range": "least to greatest"}[band]
        axes.fill_between(t[shown], floor[shown], high[shown], color=colour, alpha=0.2, linewidth=0, label=name)
    axes.set(xscale="log", yscale="log" if positive.any() else "linear", xlabel="round $t$")
    axes.xaxis.minorticks_off()
    if positive.any() and np.nanmax(high) < 2 * np.nanmin(low):  # where a logarithmic axis has no round number to show
        axes.set_yscale("linear")


def draw_prediction(axes: Axes, values: xr.DataArray) -> None:
    """Draw a predicted curve, dashed, from where it begins to hold."""
    axes.plot(
        values["t"],
        values.where(values["settled"] & (values > 0)),
        color="black",
        linestyle="--",
        linewidth=1,
        label="predicted mean",
    )


def legend_below(figure: Figure, columns: int = 5) -> None:
    """One legend for all the panels, where it covers no data. Its labels are plain text."""
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    legend = figure.legend(
        entries.values(), [" "] * len(entries), loc="outside lower center", ncols=columns, frameon=False
    )
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label.strip(), parse_math=False)


def save(figure: matplotlib.figure.Figure, path: Path, dpi: int = 150) -> None:
    """Write a figure as a PNG at this path, and beside it as a PDF with fonts that journals accept."""
    for file in with_pdfs([path]):
        with atomic(file) as partial, matplotlib.rc_context({"pdf.fonttype": 42}):
            figure.savefig(partial, dpi=dpi)
        figure.set_layout_engine("none")  # the first has laid it out
