"""Time and peak memory at each stated limit and at a tenth of it, from a new process with nothing compiled."""

import json
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import raidjax as rx
from benchmarks.measure import python, table, timed
from benchmarks.scale import peak_bytes, random_game

LINE = rx.Experiment(
    rx.Game.from_theta([[0.5, 4.0]], -1, 1), {"target": 0.3}, {"measurement": {"variance": 0.1}}, {"kind": "raid"}
)


def briefly(experiment, runs=2):
    return lambda: rx.simulate(experiment(), runs, 20)


def cosines(characters, _):
    terms = (f" + cos({1 + i / 1e4:.4f}*x1)/{i + 10**4}" for i in range((characters - 4) // 23))
    return briefly(lambda: LINE.replace({"game": rx.Game.from_costs(["x1^2" + "".join(terms)], -1, 1)}))


def spec_file(mebibytes, folder):
    n = 1000
    columns = mebibytes * 2**20 // (n * 16) - 1
    rows = ",\n".join(f"[{', '.join(['0.123456789012'] * columns)}]" for _ in range(n))
    tables = f"[game]\ncosts = ['x1^2']\nlower = -1\nupper = 1\nparameters.table = [{rows}]\n[goal]\ntarget = 0"
    (folder / "spec.toml").write_text(tables)
    return lambda: rx.load(folder / "spec.toml")


def log_file(mebibytes, folder):
    rng = np.random.default_rng(0)
    rows = "".join(f"{9 - x / 50 + rng.normal():09.6f},{x:010.6f},{'':43}\n" for x in rng.uniform(100, 400, 2**14))
    with (folder / "log.csv").open("w") as file:
        file.writelines(["toll,cars,note\n", *[rows] * (mebibytes * 2**20 // len(rows))])
    return lambda: rx.fit(folder / "log.csv", "toll", "cars", degree=1)


def sweep(points, _):
    return lambda: rx.sweep(LINE, {"policy.gamma": np.linspace(0.5, 0.9, points)}, 1, 20)


def steering(game, **tables):
    noise = {"measurement": {"variance": 0.01}}
    return rx.Experiment(game, noise=noise, policy={"kind": "raid-auto"}, **tables)


def population(agents, _):
    first = np.arange(10 * agents) // 10
    edges = np.column_stack([first, (first + np.arange(10 * agents) % 10 + 1) % agents]) + 1
    cost = "x^2/2 - x*(1 + 0.02*neighbours)"
    game = partial(rx.Game.from_population, cost, 0, 3, agents=agents, network=edges)
    return briefly(lambda: steering(game(), goal={"target": 1.2}), runs=1)


def constraints(count, _):
    rng, n = np.random.default_rng(0), 100
    rows = [" + ".join(f"x{i + 1}" for i in rng.choice(n, 3, replace=False)) + " <= 2" for _ in range(count)]
    costs = [f"(x{i + 1} - {wish:.3f})^2" for i, wish in enumerate(rng.uniform(size=n))]
    return lambda: rx.solve_nash(rx.Game.from_costs(costs, 0, 1, constraints=rows), np.zeros(n))


def tariff(hours, _):
    types = {"wish": np.random.default_rng(0).uniform(1, 2, (10, hours))}
    game = partial(rx.Game.from_population, "sum((x - wish)^2 + 0.01*x*total)", 0, 3, size=hours, types=types)
    return briefly(lambda: steering(game(), goal={"target": 1}, prices={"kind": "common"}))


def roads(links, _):
    """One-way streets that join every node to the next, and to one further on."""
    rng, nodes = np.random.default_rng(0), links // 2
    ends = [(i + 1, (i + step) % nodes + 1) for i in range(nodes) for step in (1, round(nodes**0.5))]
    streets = [[*pair, 1000, rng.uniform(5, 10)] for pair in ends]
    trips = {(i + 1, (i + step) % nodes + 1): 50 for i in range(0, nodes, 5) for step in rng.integers(1, nodes, 5)}
    return lambda: rx.solve_nash(rx.Game.from_roads(streets, trips), np.zeros(links))


CASES = {
    "characters in a sum of cosines": (cosines, 5000, 50_000),
    "coordinates": (lambda n, _: briefly(lambda: random_game(n, 1)), 100, 1000),
    "coordinates of degree 2, for 190 and 1,953 features": (lambda n, _: briefly(lambda: random_game(n, 2)), 18, 61),
    "agents of a population, with ten edges for each, in one run": (population, 10**5, 10**6),
    "constraints on 100 coordinates, for one solve": (constraints, 100, 1000),
    "common prices, for ten agents": (tariff, 20, 200),
    "links, with half as many nodes and a tenth as many origins, for one solve": (roads, 500, 5000),
    "degree": (lambda d, _: briefly(lambda: LINE.replace({"policy.degree": d, "policy.features": "legendre"})), 3, 30),
    "rounds": (lambda t, _: lambda: rx.simulate(LINE.replace({"policy.threshold_scale": 1e-4}), 2, t), 1e14, 1e15),
    "runs of 20 rounds, as a summary": (lambda r, _: lambda: rx.simulate(LINE, r, 20, summary=True), 10**5, 10**6),
    "points of a sweep": (sweep, 1000, 10_000),
    "MiB of a spec": (spec_file, 2, 16),
    "MiB of a log": (log_file, 100, 1023),
}


def rows():
    for name, (_, *sizes) in CASES.items():
        yield (
            name,
            *(cell for size in sizes for cell in (f"{size:,.0f}", *json.loads(python("-m", __name__, name, size)))),
        )


def main():
    table(["what", *["size", "s", "peak GB"] * 2], rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore", rx.RaidWarning)
    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = timed(CASES[sys.argv[1]][0](int(float(sys.argv[2])), Path(folder)))
    print(json.dumps([seconds, peak_bytes() / 1e9]))
