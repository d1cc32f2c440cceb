"""`raid-designed` against the paper's algorithm, with only `policy.kind` changed, at 1e6 rounds."""

import raidjax as rx
from benchmarks.games import random_monotone
from benchmarks.measure import table

DESIGNED = {"policy.kind": "raid-designed"}


def versus(name, experiment, runs):
    ends = [rx.simulate(each, runs, 10**6).isel(t=-1) for each in (experiment, experiment.replace(DESIGNED))]
    misspecified = ends[0].estimation_error.isnull().any()
    errors = [float((end.incentive_error**2 if misspecified else end.estimation_error).mean()) for end in ends]
    regrets = [float(end.regret.mean()) for end in ends]
    gains = regrets[0] / regrets[1], regrets[0] * errors[0] / (regrets[1] * errors[1])
    return (
        name + " ¹" * bool(misspecified),
        runs,
        *errors,
        *regrets,
        float(ends[1].regret.max()),
        *(f"{g:,.0f}×" for g in gains),
    )


def rows():
    yield versus("cubic", rx.load("cubic"), 256)
    for seed in range(10):
        experiment = random_monotone(seed)
        yield versus(f"random {seed}, n = {experiment.game.n}", experiment, 64)
    for preset in ("oscillator", "cubic-endogenous", "congestion", "demand-response", "river-basin"):
        yield versus(preset, rx.load(preset), 64)


def verdicts(horizon):
    found = rx.verify(rx.simulate(rx.load("cubic", DESIGNED), 256, horizon)).to_dataframe()
    return float(horizon), *(f"{row.exponent:.2f}, {row.verdict}" for row in found.itertuples())


def main():
    header = ["game", "runs", "error: paper", "designed", "regret: paper", "designed", "its worst run", "less regret"]
    table([*header, "less regret × error"], rows())
    print("\n¹ The squared error of the incentive, since the features can't represent the game.")
    table(["horizon", "error", "regret", "probes", "information"], map(verdicts, (10**6, 10**9, 10**12)))
