"""Each pair of TNTP files in `--folder`: the equilibrium against AequilibraE's, and the tolls that `raid-auto` learns.

It needs the `rivals` extra.
"""

import functools
import json
import os
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import raidjax as rx
from benchmarks.measure import alternate, python, ratio, table, timed
from benchmarks.scale import peak_bytes

GAP = 1e-6


def network(path):
    return rx.Game.from_roads(path, path.with_name(path.name.replace("_net", "_trips")))


def by_aequilibrae(game):
    """Its bi-conjugate Frank-Wolfe method, as a function that returns the flows."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    from aequilibrae.matrix.aequilibrae_matrix import AequilibraeMatrix
    from aequilibrae.routing.network import Network
    from aequilibrae.traffic import TrafficAssignment, TrafficClass
    from aequilibrae.traffic.vdf import bpr

    links = pd.DataFrame(game.roads, columns=["a_node", "b_node", "capacity", "time", "b", "power"])
    links = links.astype({"a_node": int, "b_node": int}).assign(link_id=links.index + 1, direction=1, modes="c")
    zones, ends = np.unique(game.trips[:, :2].astype(int), return_inverse=True)
    demand, trips = AequilibraeMatrix(zones), np.zeros((len(zones), len(zones)))
    trips[*ends.reshape(-1, 2).T] = game.trips[:, 2]
    demand["trips"], roads = trips, Network(links, centroids=zones)

    def assign():
        options = {"block_centroid_flows": (game.first_thru_node or 1) > 1}
        cars = TrafficClass(name="car", mode="c", cost="time", demand=demand, graph_options=options)
        curve = {"time_field": "time", "capacity_field": "capacity", "name_mapping": {"alpha": "b", "beta": "power"}}
        assignment = TrafficAssignment(network=roads, classes=[cars], vdf=bpr, algorithm="bfw", **curve)
        return assignment.execute(max_iterations=10**4, rgap=GAP)["PCE_tot"].loc[links["link_id"]].to_numpy()

    return assign


def equilibria(paths):
    for path in paths:
        game = network(path)
        with jax.enable_x64(True):
            ours = functools.partial(rx.solve_nash, game, np.zeros(game.n), tolerance=GAP)
            cold, _ = timed(ours)
            seconds, (found, theirs) = alternate(ours, by_aequilibrae(game), repeats=3)
            exact = rx.solve_nash(game, np.zeros(game.n)).x
            total = float(exact @ game.pseudo_gradient(exact))
        assert found.converged
        miss = abs(np.asarray(exact) - theirs).max() / theirs.max()
        times = cold, *np.median(seconds, 0), ratio(seconds)
        yield path.stem.removesuffix("_net"), game.n, f"{total:,.3f}", *times, f"{miss:.0e}"


def learning(path):
    noise, size = {"measurement": {"variance": 0.01}}, {"runs": 4, "horizon": 1e4}
    experiment = rx.Experiment(network(path), noise=noise, policy={"kind": "raid-auto"}, run=size)
    seconds, result = timed(lambda: rx.simulate(experiment))
    final, gain = result.isel(t=-1).mean("run"), result.unpriced_social_cost - result.optimal_social_cost
    found = f"{1 - float(final.excess_cost) / gain:.3%}", round(float(final.probes))
    return [path.stem.removesuffix("_net"), f"{result.optimal_social_cost:,.3f}", *found, seconds, peak_bytes() / 1e9]


def main(folder):
    if not (paths := sorted(folder.rglob("*_net.tntp")) if folder else []):
        sys.exit("give a --folder that holds files such as SiouxFalls_net.tntp and SiouxFalls_trips.tntp")
    header = ["network", "links", "total time", "cold, s", "warm, s", "AequilibraE, s", "ratio", "flows differ by"]
    table(header, equilibria(paths))
    header = ["4 runs of 1e4 rounds", "least total time", "of the gain", "probes", "cold, s", "peak GB"]
    table(header, (json.loads(python("-m", __name__, path)) for path in paths))


if __name__ == "__main__":
    warnings.simplefilter("ignore", rx.RaidWarning)
    print(json.dumps(learning(Path(sys.argv[1]))))
