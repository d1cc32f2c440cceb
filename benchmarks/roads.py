"""Each pair of TNTP files in `--folder`: its equilibrium beside pytraf's on one thread, and the default planner.

It needs the `rivals` extra. Without a folder, the default planner meets seeded random towns instead.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import raidjax as rx
from benchmarks.measure import alternate, python, ratio, table, timed
from benchmarks.scale import peak_bytes
from benchmarks.towns import town

GAP = 1e-8
DISTANCE_FACTORS = {"ChicagoSketch": 0.04}
"""Those of the best known solutions, which the published files don't state."""
LOADS = 0.3, 0.6, 1.0, 1.6


def name(path):
    return path.stem.removesuffix("_net")


def files(path):
    return path, path.with_name(path.name.replace("_net", "_trips"))


def network(path):
    return rx.Game.from_roads(*files(path), distance_factor=DISTANCE_FACTORS.get(name(path)))


def probe(game):
    """Tolls on about half of the links, of about a fifth of the mean link's time."""
    return game.roads[:, 3].mean() / 4 * np.random.default_rng(0).normal(size=game.n).clip(0, 2)


def accuracy(path):
    game = network(path)
    found, tolls = rx.solve_nash(game, np.zeros(game.n)), probe(game)
    x, times = np.asarray(found.x), game.times
    beckmann = x @ (times.free + (times(x) - times.free) / (1 + times.power))

    def flows(tolls):
        return rx.solve_nash(game, tolls, found).x

    direction = np.random.default_rng(1).uniform(0, 1, game.n) * tolls.max()
    slope = jax.jvp(flows, (tolls,), (direction,))[1]
    miss = abs((flows(tolls + 1e-7 * direction) - flows(tolls - 1e-7 * direction)) / 2e-7 - slope).max()
    return name(path), game.n, f"{beckmann:,.4f}", f"{found.residual:.0e}", f"{miss / abs(slope).max():.0e}"


def speed(path):
    import pytraf

    game = network(path)
    try:
        roads = pytraf.Network.from_tntp(str(path))
        demand = pytraf.Demand.from_tntp(roads, str(files(path)[1]))
    except ValueError:
        roads = None
    row, start = [name(path)], None
    for tolls in (np.zeros(game.n), probe(game)):
        extra = np.asarray(game.times.free) - game.roads[:, 3] + tolls

        def ours(tolls=tolls, start=start):
            return rx.solve_nash(game, tolls, start, tolerance=GAP)

        def theirs(extra=extra):
            return roads.assign(pytraf.TrafficClass(demand, extra_link_cost=extra), gap=GAP, threads=1, max_iter=10**5)

        timed(ours)
        seconds, (start, *others) = alternate(ours, *[theirs] * (roads is not None), repeats=3)
        assert all(each.converged for each in (start, *others))
        row += [1e3 * np.median(seconds[:, 0]), ratio(seconds) if others else "refused"]
    return row


def learning(game):
    began = time.perf_counter()
    result = rx.simulate(rx.Experiment(game), 1, 10**4)
    final, gain = result.isel(t=-1, run=0), result.unpriced_social_cost - result.optimal_social_cost
    won = f"{gain / result.unpriced_social_cost:.2%}", f"{1 - float(final.excess_cost) / gain:.2%}"
    return [game.n, *won, int(final.probes), time.perf_counter() - began]


def main(folder):
    header = ["links", "the best tolls save", "share of that won", "probes", "s"]
    if folder is None:
        rows = ([seed, LOADS[seed % 4], *learning(town(seed, 90, 20, LOADS[seed % 4]))] for seed in range(300, 324))
        return table(["seed", "load", *header], rows)
    if not (paths := sorted(folder.rglob("*_net.tntp"), key=lambda path: path.stat().st_size)):
        sys.exit("give a --folder that holds files such as SiouxFalls_net.tntp and SiouxFalls_trips.tntp")
    with jax.enable_x64(True):
        table(["network", "links", "Beckmann's objective", "gap", "a derivative's error"], map(accuracy, paths))
        table(["network", "from cold, ms", "against pytraf", "after a probe, ms", "against pytraf"], map(speed, paths))
    table(["network", *header, "peak GB"], (json.loads(python("-m", __name__, path)) for path in paths))


if __name__ == "__main__":
    warnings.simplefilter("ignore", rx.RaidWarning)
    path = Path(sys.argv[1])
    print(json.dumps([name(path), *learning(network(path)), peak_bytes() / 1e9]))
