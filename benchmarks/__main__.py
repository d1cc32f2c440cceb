"""Run the benchmarks on whatever device JAX finds, and print their tables."""

import argparse
import importlib
import warnings
from pathlib import Path

import raidjax as rx
from benchmarks.measure import machine

TIMINGS = ["speed", "scale", "precision", "spreading", "routines"]
OTHERS = ["limits", "populations", "constraints", "roads", "meters", "stepping", "waits", "many_games", "gpu"]
STUDIES = ["rates", "relaxation", "policies", "default_planner", "alarms", "accuracy", "suite"]

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument(
    "names", nargs="*", metavar="NAME", help=f"{TIMINGS} (the default), {OTHERS}, {STUDIES}, or studies"
)
parser.add_argument("--target", type=Path, metavar="FILE", help="for gpu: XLA's description of a GPU to compile for")
parser.add_argument("--folder", type=Path, metavar="DIR", help="for roads and meters: a folder of TNTP files")
arguments = parser.parse_args()
names = arguments.names or TIMINGS
names = STUDIES if names == ["studies"] else names
if unknown := set(names) - {*TIMINGS, *OTHERS, *STUDIES}:
    parser.error(f"there is no benchmark called {unknown.pop()}")
warnings.simplefilter("ignore", rx.RaidWarning)
print(machine())
for name in names:
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"\n## {name}\n\n{module.__doc__}")
    module.main(*{"gpu": [arguments.target], "roads": [arguments.folder], "meters": [arguments.folder]}.get(name, []))
