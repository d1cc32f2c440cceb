"""Time, compilation and peak memory against runs, horizon and size. Each case is a process of its own."""

import json
import math
import re
import resource
import sys
import warnings
from pathlib import Path

import numpy as np

import raidjax as rx
from benchmarks.measure import python, table, timed

RUNS = [(3, 2, runs, 10**6) for runs in (10, 1000, 10**5)]
HORIZONS = [(3, 2, 64, 10**power) for power in (6, 9, 12)]
SIZES = [(2, 2, 64, 10**5), (5, 2, 64, 30_000), (10, 2, 64, 4000), (20, 2, 16, 4000), (100, 1, 16, 2000)]
CASES = RUNS + HORIZONS + SIZES


def cubic_changes(horizon):
    return {"policy.threshold_scale": 1e-3 if horizon == 10**6 else 1e-4}


def random_game(n, degree):
    """A monotone game with every coupling present, whose probes are mostly informative and never stop."""
    rng = np.random.default_rng(n)
    theta = rng.normal(size=(n, math.comb(n + degree, n))) / (4 * n)
    theta[:, 1 : n + 1] += 4 * np.eye(n)
    policy = {"degree": degree, "probe_variance": 1.5, "threshold_scale": 0.1}
    return rx.Experiment(rx.Game.from_theta(theta, -1, 1), {"target": 0.2}, {"measurement": {"variance": 0.1}}, policy)


def peak_bytes():
    """On Linux, `getrusage` would count the peak of the parent process too."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def case(n, degree, runs, horizon):
    experiment = random_game(n, degree)
    if n == 3:
        experiment = rx.load("cubic", cubic_changes(horizon))
    cold, _ = timed(lambda: rx.simulate(experiment, min(runs, 1000), 2))
    seconds, result = timed(lambda: rx.simulate(experiment, runs, horizon))
    assert not result.solver_failures.any()
    probes = float(result.probes[:, -1].sum())
    features, each = result.sizes["feature"], seconds / probes * 1e9
    return [
        n,
        features,
        f"{runs:,}",
        float(horizon),
        probes,
        cold,
        seconds,
        round(each),
        result.backend,
        peak_bytes() / 1e9,
    ]


def main():
    header = ["n", "D", "runs", "horizon", "probes", "cold, s", "warm, s", "ns a probe", "backend", "peak GB"]
    table(header, (json.loads(python("-m", __name__, *sizes)) for sizes in CASES))


if __name__ == "__main__":
    warnings.simplefilter("ignore", rx.RaidWarning)
    print(json.dumps(case(*map(int, sys.argv[1:]))))
