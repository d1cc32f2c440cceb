"""The default planner with noisy counts, with totals alone, and in a context.

The roads are those of each pair of TNTP files in `--folder`, or else seeded random towns. Times include compiling.
"""

import time

import numpy as np

import raidjax as rx
from benchmarks.measure import table
from benchmarks.roads import LOADS, name, network
from benchmarks.towns import town

RUNS, ROUNDS = 4, 1000
OFF_BY_2_PERCENT = {"response": {"variance": 4e-4, "relative": True}}
SEASONS = 15 + 10 * np.sin(2 * np.pi * np.arange(365) / 365)


def learning(experiment):
    """The share of the cost that the best prices save, the range of what the runs save, and the seconds."""
    began = time.perf_counter()
    result = rx.simulate(experiment, RUNS, ROUNDS)
    best = 1 - result.optimal_social_cost / result.unpriced_social_cost
    saved = best - result.excess_cost.isel(t=-1).values / result.unpriced_social_cost
    won = f"{saved.min() / best:.2%} to {saved.max() / best:.2%}" if best > 1e-9 else "there is none"
    return f"{best:.3%}", f"{saved.min():.3%} to {saved.max():.3%}", won, time.perf_counter() - began


def metered(folder):
    towns = ((f"town {seed}", town(seed, 25, 10, LOADS[seed % 4])) for seed in range(400, 408))
    for label, game in (
        ((name(path), network(path)) for path in sorted(folder.rglob("*_net.tntp"))) if folder else towns
    ):
        counted = rx.Experiment(game, noise=OFF_BY_2_PERCENT, meters={"kind": "counts"})
        yield label, f"{game.n} links", *learning(counted)
        if folder:
            links = game.map.link_ends()[np.random.default_rng(0).permutation(game.n)[: game.n // 2]].tolist()
            yield label, "a random half", *learning(counted.replace({"meters.links": links}))
    total = {"meters.kind": "total", "goal.social_cost": "sum((base + total)^2)/2"}
    yield "vehicles", "the total", *learning(rx.load("vehicles", total))


def error(**changes):
    """The mean distance from the target over the second half of 10,000 rounds, with readings that are off by 0.5."""
    game = {"costs": ["x1^2 - (4 + temperature/2)*x1"], "parameters": {"temperature": 15}, "lower": -20, "upper": 20}
    experiment = rx.Experiment(game, {"target": 1}, {"response": {"variance": 0.25}}, **changes)
    return float(rx.simulate(experiment, 64, times=np.linspace(5000, 10**4, 20).astype(int)).tracking_error.mean())


def main(folder):
    saving = "the best prices save", f"those of round {ROUNDS:,} save", "share of the gain"
    table(["problem", "metered", *saving, f"s, for {RUNS} runs"], metered(folder))
    contexts = {"draws": {"mean": 15, "variance": 25}, "seasons": SEASONS}
    rows = ([label, error(context={"temperature": series})] for label, series in contexts.items())
    table(["context", "distance from the target"], [["none", error()], *rows])
