"""The paper's rates for several γ: each exponent with its 95% interval, and each constant over its prediction."""

import raidjax as rx
from benchmarks.measure import table
from raidjax.extend import Threshold

GAMMAS = (0.5, 0.6, 0.75, 0.9)
HORIZON = 10**8


def study(preset, gamma):
    experiment = rx.load(preset, {"policy.gamma": gamma, "run.runs": 128, "run.horizon": HORIZON})
    # Every study gets the same number of informative probes, 50,000 a run, whatever its γ.
    prediction = rx.predict(experiment)
    wanted = 5e4 / float(prediction.informative_probability * prediction.probes_per_threshold)
    scale = float(f"{wanted / Threshold(gamma, 1)(HORIZON):.1e}")
    found = rx.verify(rx.simulate(experiment.replace({"policy.threshold_scale": scale})))
    cells = [
        f"{row.exponent:.3f} ± {(row.upper - row.lower) / 2:.3f} ({row.constant / row.predicted_constant:.2f})"
        for row in found.to_dataframe().itertuples()
    ]
    return preset, gamma, scale, *cells, found.attrs["verdict"]


def main():
    header = ["preset", "γ", "scale", "error", "regret", "probes", "information", "verdict"]
    table(header, (study(preset, gamma) for preset in ("cubic", "cubic-endogenous") for gamma in GAMMAS))
