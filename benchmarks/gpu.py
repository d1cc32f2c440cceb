"""A GPU against the CPU: first the same numbers, and then the time.

With no GPU, the checks run on the CPU with a GPU's plan. Given `--target`, XLA's description of a GPU, the engines are
compiled for it, and their kernels and waits for the host are counted. That needs JAX 0.11 or later, with CUDA.
"""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import raidjax as rx
from benchmarks import launches, populations
from benchmarks.measure import table, timed
from benchmarks.scale import random_game
from raidjax.engines.engine import Progress
from raidjax.engines.records import Records, Study, pad_times
from raidjax.numerics.loops import accelerating
from raidjax.studies.batch import backends, segments
from raidjax.studies.batch.plan import Machine, Plan
from raidjax.studies.preparation import prepare

CUBIC = rx.load("cubic")
STUDIES = {
    "Algorithm 1": (CUBIC, "skipping"),
    "Algorithm 2": (rx.load("cubic-endogenous"), "skipping"),
    "`raid-designed`": (CUBIC.replace({"policy.kind": "raid-designed"}), "skipping"),
    "`stepwise`": (CUBIC, "stepwise"),
    "n = 20": (random_game(20, 1), "skipping"),
}
NUMBA_RUNS = 4096
"""Numba's time grows in proportion to the runs, so beyond this many it is scaled up."""


def relative_miss(ours, reference):
    return float(np.nanmax(abs(ours - reference) / (abs(reference) + 1e-6)))


def check_study(experiment, engine):
    size = 300, 1000
    ours = rx.simulate(experiment, *size, engine=engine, backend="gpu-plan")
    with jax.default_device("cpu"):
        reference = rx.simulate(experiment, *size, engine=engine, devices=jax.devices("cpu")[:1])
    np.testing.assert_array_equal(ours.probes, reference.probes)
    return max(relative_miss(ours[name][:, -1].values, reference[name][:, -1].values) for name in ("regret", "theta"))


def check_rollout():
    def regret(variance, key):
        return rx.rollout(CUBIC.replace({"noise.measurement.variance": variance}), key, [200]).regret[0]

    def on(device, accelerator):
        with jax.enable_x64(True), jax.default_device(device), accelerating(accelerator):
            keys = jax.random.split(jax.random.key(0), 8)
            return np.array(jax.jit(jax.vmap(jax.value_and_grad(regret), (None, 0)))(0.1, keys))

    return relative_miss(on(jax.devices()[0], True), on("cpu", False))


def check_population():
    """The default planner's path turns on rounding, so it is its last prices that are compared."""
    experiment = populations.hubs(300)
    ours = rx.simulate(experiment, 4, 3000, backend="gpu-plan").final_incentive.values
    with jax.default_device("cpu"):
        reference = rx.simulate(experiment, 4, 3000, devices=jax.devices("cpu")[:1]).final_incentive.values
    return float(abs(ours - reference).max() / abs(reference).max())


def fleet_solver(agents, cases, device, accelerator):
    game, tariffs, _ = populations.fleet(agents, cases)

    def solve():
        with jax.enable_x64(True), jax.default_device(device), accelerating(accelerator):
            return np.asarray(rx.solve_nash(game, np.tile(tariffs, agents)).or_nan())

    return solve


def check_constraints():
    return float(abs(fleet_solver(50, 8, jax.devices()[0], True)() - fleet_solver(50, 8, "cpu", False)()).max())


def checks():
    """They take their time in compiling, so a host with many cores does them side by side."""
    jobs = {name: functools.partial(check_study, *study) for name, study in STUDIES.items()}
    jobs["`rollout` and its gradient"] = check_rollout
    jobs |= {"a population on a network": check_population, "equilibria under constraints": check_constraints}
    with ThreadPoolExecutor(1 if jax.default_backend() == "cpu" else len(jobs)) as pool:
        for name, miss in zip(jobs, pool.map(lambda job: job(), jobs.values()), strict=True):
            assert miss < 1e-6, f"{name} differs from the CPU's by {miss:.1e}"
            yield name, f"{miss:.0e}"


def warm(function):
    function()
    return timed(function)


def timings(sizes=(1, 1024, 100_000), horizon=10**6):
    from benchmarks.baselines import numba_raid, plain_jax

    numba_raid.simulate(1, 10, 1e-3, True)
    for runs in sizes:
        some = min(runs, NUMBA_RUNS)
        numba = timed(functools.partial(numba_raid.simulate, some, horizon, 1e-3, True))[0] * runs / some
        for precision in ("float64", "float32"):
            experiment = CUBIC.replace({"run.precision": precision})
            rx.simulate(experiment, runs, 2)
            seconds, result = timed(functools.partial(rx.simulate, experiment, runs, horizon))
            with jax.enable_x64(precision == "float64"):
                plain = warm(functools.partial(plain_jax.simulate, runs, 200, 1e-3))[0] * horizon / 200
            rate = float(result.probes[:, -1].sum()) / seconds
            yield f"{runs:,}", precision, seconds, rate, f"{numba / seconds:.2f}×", f"{plain / seconds:,.0f}×"


def population_timings(agents=(10_000, 100_000), runs=16, vehicles=500, cases=1024):
    for count in agents:
        study = functools.partial(rx.simulate, populations.ring(count), runs, backend="gpu-plan")
        yield f"a ring of {count:,}, {runs} runs", warm(study)[0]
    yield f"{vehicles} vehicles, {cases:,} equilibria", warm(fleet_solver(vehicles, cases, jax.devices()[0], True))[0]


def counts(description):
    device, memory = launches.described_gpu(description)
    for name, (experiment, engine) in STUDIES.items():
        study = Study(prepare(experiment).newton_only(), experiment.acting_policy, pad_times(np.array([10**6])))
        for runs in (20_000, 100_000):
            plan = Plan.of(study, engine, runs, Machine(1, accelerator_bytes=0.75 * memory))  # JAX's share by default
            with jax.enable_x64(True), accelerating(True):
                one = np.int64(0), Progress(jax.eval_shape(plan.engine.begin, study), Records.empty(study))
                tile = jax.eval_shape(
                    jax.vmap(lambda _, one=one: jax.tree.map(jax.numpy.zeros_like, one)), np.zeros(plan.width)
                )
                segment = functools.partial(backends.over_runs, function=segments.advance, engine=plan.engine)
                compiled = launches.compile_for(device, segment, (study, np.uint64(0), np.int64(1)), tile)
            cost, millions = launches.cost_of_a_step(compiled.as_text()), plan.width * plan.engine.requests / 1e6
            yield name, f"{runs:,}", f"{plan.width:,}", millions, *cost, *(f"{each / millions:,.1f}" for each in cost)


def main(target=None):
    table(["check", "greatest relative difference from the CPU's plan"], checks())
    if jax.default_backend() != "cpu":
        header = ["runs of cubic to 1e6", "precision", "s", "probes a second", "against Numba", "against vmap of scan"]
        table(header, timings())
        table(["population", "s"], population_timings())
    if target:
        header = ["study", "runs", "tile", "million requests a step", "kernels", "waits", "kernels a million", "waits"]
        table(header, counts(target.read_text()))
