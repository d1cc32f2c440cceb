"""The default planner on 50 random smooth games, with 4 runs of 1e5 rounds on each. None was used to design it."""

import numpy as np

import raidjax as rx
from benchmarks import smooth_games
from benchmarks.measure import table

SEEDS, RUNS, HORIZON = range(5000, 5050), 4, 10**5
CASES = {
    "none": (),
    "inertia of 0.02": ("lag",),
    "readings off by 2% of the box": ("noise",),
    "a shift halfway": ("shift",),
    "all three": smooth_games.FAULTS,
}


def distances(faults):
    """For each run, the most by which an action is off its target, as a share of the box."""
    for seed in SEEDS:
        experiment = smooth_games.experiment(seed, faults)
        reached = rx.simulate(experiment, RUNS, times=[HORIZON]).final_response.values
        yield (abs(reached - experiment.goal.target) / experiment.game.upper).max(1)


def gains(faults):
    """For each run, its share of what the best common price gains over none, where that is anything."""
    for seed in SEEDS:
        result = rx.simulate(smooth_games.experiment(seed, faults, common=True), RUNS, times=[HORIZON])
        if (possible := result.unpriced_social_cost - result.optimal_social_cost) > 1e-9:
            yield 1 - result.excess_cost.values[:, -1] / possible


def main():
    found = {name: np.concatenate(list(distances(faults))) for name, faults in CASES.items()}
    rows = ((name, f"{np.median(each):.0e}", f"{each.max():.0e}") for name, each in found.items())
    table(["fault", "median distance", "worst"], rows)
    found = {name: np.concatenate(list(gains(CASES[name]))) for name in list(CASES)[:3]}
    rows = ((name, f"{np.median(each):.2%}", f"{(each >= 0.99).sum()} of {len(each)}") for name, each in found.items())
    table(["fault, with one common price", "median gain", "runs with 99% or more"], rows)
