"""The default planner's first calls and later ones, against the latest release, and what a comparison compiles."""

from benchmarks import release
from benchmarks.measure import python, table

LATEST = "6c2bcec"

STUDIES = {
    **{name: (f"rx.load({name!r}),", 2) for name in ("karate-club", "vehicles", "nine-node")},
    "`raid-auto` on cubic, 1,024 × 1e6": ("rx.load('cubic', {'policy': {'kind': 'raid-auto'}}), 1024, 1e6", 1),
    "`raid` on 20 agents, 16 × 4e3": ("random_game(20, 2), 16, 4e3", 3),
    "500 vehicles": ("__import__('benchmarks.populations').populations.vehicles(500),", 1),
}

# It prints the seconds that JAX spends in lowering and compiling, and then those of the whole call.
_COMPARISON = """
import time, warnings, jax, raidjax as rx
warnings.simplefilter("ignore")
spent, began = [], time.perf_counter()
events = "mlir_module_duration", "compile_duration"
listen = lambda event, seconds, **_: event.endswith(events) and spent.append(seconds)
jax.monitoring.register_event_duration_secs_listener(listen)
rx.compare(rx.load("karate-club"), {}, horizon=1000)
print(sum(spent), time.perf_counter() - began)
"""


def comparisons():
    for policies in ["raid-auto"], ["raid-auto", "social-gradient", "oracle"]:
        yield ", ".join(policies), *map(float, python("-c", _COMPARISON.format(policies)).split())


def main():
    with release.checkout(LATEST) as released:
        rows = (release.versus(released, name, *study, same_path=False) for name, study in STUDIES.items())
        table(release.HEADER, rows)
    table(["a comparison on karate-club of", "compiling, s", "in all, s"], comparisons())
