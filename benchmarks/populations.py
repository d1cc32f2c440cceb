"""The default planner on populations: against Numba, and then as they grow, each in a new process."""

import json
import sys
import warnings

import jax
import numpy as np
from scipy import sparse

import raidjax as rx
from benchmarks.measure import alternate, python, ratio, table, timed
from benchmarks.scale import peak_bytes

TARGET, SPILLOVER = 1.2, 0.2


def on_network(agents, edges):
    """Each agent has a price of its own. The edges are numbered from 1, and have a weight."""
    types = {"value": np.linspace(0.9, 1.1, agents)}
    game = rx.Game.from_population(f"x^2/2 - x*(value + {SPILLOVER}*neighbours)", 0, 3, types=types, network=edges)
    noise = {"measurement": {"variance": 0.01}}
    return rx.Experiment(game, {"target": TARGET}, noise, {"kind": "raid-auto"}, {"runs": 4, "horizon": 1e5})


def ring(agents):
    return on_network(agents, np.column_stack([np.arange(agents), np.roll(np.arange(agents), 1)]) + 1)


def hubs(agents):
    """A random graph whose degrees follow a power law, with two edges for each agent. The hubs' edges weigh less."""
    chances = np.arange(1, agents + 1) ** -(2 / 3)
    ends = np.random.default_rng(0).choice(agents, (2 * agents, 2), p=chances / chances.sum())
    ends = np.unique(np.sort(ends[ends[:, 0] != ends[:, 1]]), axis=0)
    weights = 2 / np.sqrt(np.bincount(ends.ravel())[ends].prod(1))
    return on_network(agents, np.column_stack([ends + 1, weights]))


def vehicles(agents):
    """The preset, in a town that grows with its vehicles."""
    preset = rx.load("vehicles")
    growth, known = agents / preset.game.agents, preset.game.parameters
    changes = {"game.parameters.base": known["base"] * growth, "game.parameters.slope": known["slope"] / growth}
    return preset.replace({"game.agents": agents, **changes})


def fleet(agents, cases=16):
    """Vehicles that each need some energy over 24 hours: the game, random tariffs, and the numbers behind the game."""
    rng, habit = np.random.default_rng(0), 1.5 + 1.5 * np.cos(np.arange(24) / 4)
    types = {"wear": rng.uniform(1, 3, agents), "linear": habit + rng.uniform(0, 1, (agents, 24))}
    types["energy"], slope = rng.uniform(8, 14, agents), 0.5 / agents
    given = {"parameters": {"slope": slope}, "types": types, "constraints": ["sum(x) == energy"]}
    game = rx.Game.from_population("sum(wear/2*x^2 + linear*x + slope*x*total)", 0, 7, size=24, **given)
    return game, rng.normal(0, 1, (cases, 24)), (*types.values(), slope)


def ring_against_numba(agents=10_000):
    from benchmarks.baselines.numba_populations import network_study

    experiment, value = ring(agents), np.linspace(0.9, 1.1, agents)
    graph = sparse.coo_array((np.ones(agents), experiment.game.network.ends), (agents, agents))
    graph, best = (graph + graph.T).tocsr(), value + (2 * SPILLOVER - 1) * TARGET
    seconds, prices = alternate(
        lambda: rx.simulate(experiment).final_incentive.values,
        lambda: network_study(graph.indptr, graph.indices, value, 4, 605),
        repeats=6,
    )
    errors = " and ".join(f"{np.sqrt(np.mean((each - best) ** 2)):.2g}" for each in prices)
    return f"a ring of {agents:,}, 4 runs", *np.median(seconds[1:], 0), ratio(seconds[1:]), f"price errors {errors}"


def fleet_against_numba(agents=500):
    from benchmarks.baselines.numba_populations import fleet_nash

    game, tariffs, numbers = fleet(agents)
    with jax.enable_x64(True):
        prices = np.tile(tariffs, agents)
        sides = lambda: rx.solve_nash(game, prices).x, lambda: fleet_nash(*numbers, tariffs).reshape(prices.shape)
        seconds, (ours, theirs) = alternate(*sides, repeats=21)
        miss = f"they differ by {abs(ours - theirs).max():.0e}"
    return f"{agents} vehicles, {len(tariffs)} cold equilibria", *np.median(seconds[1:], 0), ratio(seconds[1:]), miss


CASES = {"ring": (10_000, 100_000), "hubs": (10_000, 100_000), "vehicles": (50, 500)}


def case(name, agents):
    experiment = globals()[name](agents).replace({"run.runs": 2})
    first, _ = timed(lambda: rx.simulate(experiment, horizon=1))
    rest, result = timed(lambda: rx.simulate(experiment))
    assert not result.solver_failures.any()
    final = result.isel(t=-1).mean("run")
    if name == "vehicles":
        gain = result.unpriced_social_cost - result.optimal_social_cost
        quality = f"{1 - float(final.excess_cost) / gain:.3%} of the gain"
    else:
        quality = f"price error {float(final.incentive_error) / agents**0.5:.0e}, root mean square"
    sizes = f"{agents:,}", f"{int(result.t[-1]):,}", round(probes := float(final.probes))
    return [name, *sizes, first, rest, 1e9 * rest / agents / probes, peak_bytes() / 1e9, quality]


def main():
    table(["", "raidjax, s", "Numba, s", "ratio", "accuracy"], (ring_against_numba(), fleet_against_numba()))
    header = ["2 runs of", "agents", "rounds", "probes", "compiling, s", "playing, s", "ns an agent and probe"]
    rows = (json.loads(python("-m", __name__, name, size)) for name, sizes in CASES.items() for size in sizes)
    table([*header, "peak GB", "at the horizon"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rx.RaidWarning)
    print(json.dumps(case(sys.argv[1], int(sys.argv[2]))))
