"""How often each alarm sounds in 200 seeded campaigns of 300 rounds: in `status`, and in a `fit` of the history.

The policy is Algorithm 1. One agent answers with p + 2x = 13, and prices are observed with noise of deviation 0.3.
"""

import collections
import warnings

import numpy as np

import raidjax as rx
from benchmarks.measure import table

CAMPAIGNS, ROUNDS = 200, 300
KINDS = ("drift", "lag", "spread")
POLICY = {"kind": "raid", "degree": 1, "probe_mean": 5, "threshold_scale": 0.1}
FAULTS = {
    None: "nothing",
    "drift": "demand rises by 4 in round 181",
    "lag": "gradient play, with a step of 0.1",
    "spread": "readings have noise of deviation 0.4",
}


def campaign(seed, fault):
    random, x = np.random.default_rng(seed), 6.5
    planner = rx.Planner(lower=0, upper=10, target=4, policy=POLICY, seed=seed)
    while planner.round <= ROUNDS:
        price, demand = planner.ask()[0], 13 + 4 * (fault == "drift" and planner.round > 0.6 * ROUNDS)
        x = np.clip(x - (0.1 if fault == "lag" else 0.5) * (2 * x - demand + price), 0, 10)
        planner.tell(np.clip(x + (fault == "spread") * random.normal(0, 0.4), 0, 10), price + random.normal(0, 0.3))
    return planner


def sounded(call, *arguments, **more):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **more)
    return {getattr(each.message, "kind", "") for each in caught}


def rows():
    for fault, words in FAULTS.items():
        live, logged = collections.Counter(), collections.Counter()
        for seed in range(CAMPAIGNS):
            planner = campaign(seed, fault)
            live.update(sounded(planner.status))
            logged.update(sounded(rx.fit, planner.history, "p1", "x1", 1, lower=0, upper=10))
        yield words, *(f"{counts[kind] / CAMPAIGNS:.1%}" for counts in (live, logged) for kind in KINDS)


def main():
    table(["what is wrong", "`status`: drift", "lag", "spread", "`fit`: drift", "lag", "spread"], rows())
