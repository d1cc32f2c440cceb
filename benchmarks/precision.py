"""Single precision against double, on the same seeds."""

import numpy as np

import raidjax as rx
from benchmarks.measure import alternate, table

NAMES = ["estimation_error", "regret", "probes"]


def compare(preset, runs, horizon):
    sides = [
        lambda precision=precision: rx.simulate(rx.load(preset, {"run.precision": precision}), runs, horizon).isel(t=-1)
        for precision in ("float64", "float32")
    ]
    seconds, (double, single) = alternate(*sides, repeats=4)
    misses = [
        f"{np.median(miss):.0e} / {miss.max():.0e}"
        for miss in (abs(single[NAMES] / double[NAMES] - 1).to_dataarray().values)
    ]
    return f"{preset}, {runs} × {horizon:.0e}", *misses, np.median(seconds[1:, 0] / seconds[1:, 1])


def main():
    studies = [("cubic", 256, 1e6), ("cubic", 64, 1e9), ("cubic-endogenous", 64, 1e6)]
    header = ["study", *(f"{name}: median / greatest relative change" for name in NAMES), "speed-up"]
    table(header, (compare(*study) for study in studies))
