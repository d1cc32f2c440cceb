"""A study's first call, which compiles, and its later ones. Each is in a new process with no compilation cache."""

from benchmarks.measure import python, table

STUDIES = {
    "`cubic`": "rx.load('cubic')",
    "the default planner on `cubic`": "rx.load('cubic', {'policy': {'kind': 'raid-auto'}})",
    **{f"`{name}`": f"rx.load({name!r})" for name in ("karate-club", "nine-node", "vehicles", "feeder")},
}
_TIMING = """
import warnings, raidjax as rx
from benchmarks.measure import timed
warnings.simplefilter("ignore")
experiment = {}
print(experiment.run.runs, experiment.run.horizon, *(timed(lambda: rx.simulate(experiment))[0] for _ in range(2)))
"""


def row(name, experiment):
    runs, rounds, *seconds = map(float, python("-c", _TIMING.format(experiment)).split())
    return name, f"{runs:,.0f} × {rounds:,.0f}", *seconds


def main():
    table(["study", "runs × rounds", "first call, s", "later calls, s"], (row(*each) for each in STUDIES.items()))
