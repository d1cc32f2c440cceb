"""`raid-auto` on populations of growing size, each from a new process with nothing compiled."""

import json
import sys
import warnings

import numpy as np

import raidjax as rx
from benchmarks.measure import python, table, timed
from benchmarks.scale import peak_bytes


def ring(agents):
    """Each agent has two neighbours, and a price of its own."""
    edges = np.column_stack([np.arange(agents), np.roll(np.arange(agents), 1)]) + 1
    types = {"value": {"low": 0.9, "high": 1.1}}
    game = rx.Game.from_population(
        "x^2/2 - x*(value + 0.2*neighbours)", 0, 3, agents=agents, types=types, network=edges
    )
    noise = {"measurement": {"variance": 0.01}}
    return rx.Experiment(game, {"target": 1.2}, noise, {"kind": "raid-auto"}, {"runs": 4, "horizon": 1e5})


def vehicles(agents):
    """The preset, in a town that grows with its vehicles."""
    preset = rx.load("vehicles")
    growth, known = agents / preset.game.agents, preset.game.parameters
    changes = {"game.parameters.base": known["base"] * growth, "game.parameters.slope": known["slope"] / growth}
    return preset.replace({"game.agents": agents, **changes})


CASES = {"ring": (1000, 10_000, 100_000), "vehicles": (50, 500, 1000)}


def case(name, agents):
    first, _ = timed(lambda: rx.simulate(globals()[name](agents), horizon=1))
    rest, result = timed(lambda: rx.simulate(globals()[name](agents)))
    assert not result.solver_failures.any()
    final = result.isel(t=-1).mean("run")
    if name == "ring":
        quality = f"price error {float(final.incentive_error) / agents**0.5:.4f}, root mean square"
    else:
        gain = result.unpriced_social_cost - result.optimal_social_cost
        quality = f"{1 - float(final.excess_cost) / gain:.3%} of the gain"
    sizes = f"{agents:,}", f"{int(result.t[-1]):,}", round(float(final.probes))
    return [name, *sizes, first, rest, peak_bytes() / 1e9, quality]


def main():
    header = ["4 runs of", "agents", "rounds", "probes", "compiling, s", "playing, s", "peak GB", "at the horizon"]
    table(header, (json.loads(python("-m", __name__, name, size)) for name, sizes in CASES.items() for size in sizes))


if __name__ == "__main__":
    warnings.simplefilter("ignore", rx.RaidWarning)
    print(json.dumps(case(sys.argv[1], int(sys.argv[2]))))
