"""Every built-in policy on the suite. A cell is the regret, in rounds with no prices; * marks a gain under 95%."""

import numpy as np

import raidjax as rx
from benchmarks.measure import table
from raidjax.extend import Policy


def cell(value, mark=""):
    if np.isnan(value):
        return ""
    rounded = float(f"{value:.2g}") if value > 1e-9 else 0
    return (f"{rounded:g}" if rounded < 1e4 else f"{rounded:.0e}".replace("e+0", "e").replace("e+", "e")) + mark


def show(scores):
    """The first number in a row is the geometric mean of its regret over the default planner's."""
    rounds = 1000 * scores.regret / scores.unpriced_regret
    ratios = np.exp(np.log((rounds / rounds.sel(policy="raid-auto")).clip(1e-300)).mean("task"))
    rows = [
        [f"`{kind}`", cell(ratio), *map(cell, row, np.where(gains < 0.95, r"\*", ""))]
        for kind, ratio, row, gains in zip(
            scores.policy.values, ratios.values, rounds.values, scores.gain.values, strict=True
        )
    ]
    names = [task.removesuffix("-v1") for task in scores.task.values]
    table(["policy", "over the default", *names], (rows[i] for i in ratios.values.argsort()))


def main():
    show(rx.suite(list(Policy.kinds), progress=True))
