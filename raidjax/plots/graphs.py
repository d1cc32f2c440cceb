"""Numbers drawn on a graph: on the nodes of a population's network, and on the links of roads."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, Normalize
from scipy.linalg import eigh
from scipy.sparse import csgraph, csr_array
from scipy.spatial.distance import cdist

from raidjax.plots.wording import shortened

MAX_NODES = 500
_NAMED_NODES, _FEW_LINKS = 40, 150
_SMOOTHINGS = 200


def layout(ends: np.ndarray, nodes: int) -> np.ndarray:
    """Positions in the plane whose distances are like those along the graph, by stress majorisation."""
    graph = csr_array((np.ones(ends.shape[1]), tuple(ends)), (nodes, nodes))
    hops = csgraph.shortest_path(graph, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.inv(np.diag(weights.sum(1)) - weights + 1 / nodes)
    # It starts from classical scaling, shaken so that nodes with the same neighbours come apart.
    squares = hops**2 - (hops**2).mean(0)
    values, vectors = eigh(squares.mean(1, keepdims=True) - squares, subset_by_index=(nodes - 2, nodes - 1))
    points = vectors[:, ::-1] * np.sqrt(abs(values[::-1]) / 2) + np.random.default_rng(0).normal(0, 0.01, (nodes, 2))
    springs = weights * hops
    for _ in range(_SMOOTHINGS):
        pulls = springs / np.maximum(cdist(points, points), 1e-9)
        points = inverse @ (pulls.sum(1)[:, None] * points - pulls @ points)
    return points


def draw_nodes(axes: Axes, points: np.ndarray, names: Any, ends: np.ndarray, values: np.ndarray, label: str) -> None:
    """A network whose nodes are coloured by their values."""
    axes.add_collection(LineCollection(list(points[ends.T]), colors="0.75", linewidths=0.7, zorder=1))
    size = min(130, 6000 / len(points))
    _name_nodes(axes, points, names, inside=False)
    _finish(
        axes,
        axes.scatter(
            points[:, 0], points[:, 1], s=size, c=values, edgecolors="0.3", linewidths=0.5, **_colours(values)
        ),
        label,
    )


def draw_links(
    axes: Axes, points: np.ndarray, names: Any, ends: np.ndarray, flows: np.ndarray, values: np.ndarray, label: str
) -> None:
    """Roads, as wide as their flows and coloured by their values. Traffic keeps to the right."""
    segments, named = points[ends.T], len(points) <= _NAMED_NODES
    along, fineness = segments[:, 1] - segments[:, 0], min(1, (_FEW_LINKS / len(flows)) ** 0.35)
    lengths = np.linalg.norm(along, axis=1, keepdims=True)
    right = along[:, ::-1] * [1, -1] / np.where(lengths > 0, lengths, 1)
    segments = segments + (right * np.ptp(points, axis=0).max() / 90 * fineness**1.6)[:, None]
    widths = (0.8 + 4.2 * flows / flows.max()) * fineness
    outline = dict(colors="0.45", linewidths=widths + 0.7) if fineness == 1 else dict(colors="0.8", linewidths=0.3)
    axes.add_collection(LineCollection(list(segments), **outline))
    # Among many links the greatest values are drawn last, and a few of them must not wash out the rest.
    order = np.arange(len(values)) if fineness == 1 else np.flatnonzero(abs(values) > 1e-3 * abs(values).max())
    order = order if fineness == 1 else order[abs(values[order]).argsort()]
    most = None if fineness == 1 or not len(order) else float(np.quantile(abs(values[order]), 0.97))
    style = _colours(values, most)
    links = LineCollection(list(segments[order]), array=values[order], linewidths=widths[order], **style)
    axes.add_collection(links)
    size = 120 if named else 8 * (fineness == 1)
    axes.scatter(points[:, 0], points[:, 1], s=size, c="white", edgecolors="0.3", linewidths=0.7 * (size > 0), zorder=3)
    _name_nodes(axes, points, names, inside=max(len(str(name)) for name in names) <= 2)
    _finish(axes, links, label, "neither" if most is None else "both" if values.min() < 0 else "max")


def _name_nodes(axes: Axes, points: np.ndarray, names: Any, inside: bool) -> None:
    """Write each one's name `inside` it or above it, unless there are too many to read."""
    style: dict[str, Any] = dict(ha="center", va="center_baseline", fontsize=6, parse_math=False, zorder=4)
    for point, name in zip(points, names, strict=True) if len(points) <= _NAMED_NODES else ():
        axes.annotate(shortened(name, 14), point, (0, 0 if inside else 9), textcoords="offset points", **style)


def _colours(values: np.ndarray, most: float | None = None) -> dict[str, Any]:
    """Values of both signs are red above zero and blue below it. The scale may end at a size of `most`."""
    if np.nanmin(values) < 0 < np.nanmax(values):
        return {"cmap": "RdBu_r" if most is None else "coolwarm", "norm": CenteredNorm(halfrange=most)}
    if np.nanmax(values) > 0:
        return {"cmap": "YlGnBu" if most is None else "viridis_r", "norm": Normalize(most and 0, most)}
    return {"cmap": "YlGnBu_r", "norm": Normalize()}


def _finish(axes: Axes, coloured: Any, label: str, extend: str = "neither") -> None:
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()
    axes.figure.colorbar(coloured, ax=axes, label=label, location="bottom", shrink=0.7, pad=0.02, extend=extend)
