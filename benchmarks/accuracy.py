"""The correct digits in the worst coefficient that `fit` finds for NIST's certified polynomial regressions."""

import json
from pathlib import Path

import numpy as np

import raidjax as rx
from benchmarks.measure import table

REGRESSIONS = json.loads((Path(__file__).parent.parent / "tests/data/nist.json").read_text())["regressions"]


def digits(certified, x, y):
    """With y as the incentive and x as the action, Θ is minus the coefficients."""
    fitted = rx.fit(incentives=np.array(y, float), actions=np.array(x, float), degree=len(certified) - 1)
    return float(-np.log10(abs(fitted.theta.values[0] / certified + 1).max()))


def main():
    table(["regression", "correct digits"], ((name, digits(**each)) for name, each in REGRESSIONS.items()))
