"""The map of a result on roads."""

from typing import Any

import numpy as np
import xarray as xr

from raidjax.analysis.links import link_table
from raidjax.plots import graphs


def draw_map(pair: Any, game: Any, result: xr.Dataset) -> None:
    """The tolls on one of a pair of axes, and the change in the flows on the other."""
    roads, table = game.map, link_table(result)
    if game.nodes is None:
        points = graphs.layout(roads.ends, len(roads.node_names))
    else:
        rows = {row[0]: row[1:] for row in game.written("nodes", labelled=True)}
        points = np.array([rows[name] for name in roads.node_names])
    shown = {"toll": table["toll"], "flow, less that with no tolls": table["flow"] - table["untolled_flow"]}
    for axes, (label, values) in zip(pair, shown.items(), strict=True):
        graphs.draw_links(
            axes, points, roads.node_names, roads.ends, table["flow"].to_numpy(), values.to_numpy(), label
        )
    pair[0].set_title("A link is as wide as its flow, and keeps to the right", fontsize="small", color="0.4")
