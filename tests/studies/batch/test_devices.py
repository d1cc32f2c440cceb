"""What a GPU needs: its own plan, which a CPU can take too, and single precision."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from benchmarks import launches
from benchmarks.scale import random_game
from raidjax.engines.engine import Progress
from raidjax.engines.records import Records, Study, pad_times
from raidjax.numerics.loops import accelerating
from raidjax.spec.recall import experiment_of
from raidjax.studies.batch import backends, dispatch, memory, quotas, segments
from raidjax.studies.batch.capacity import require_memory
from raidjax.studies.batch.jobs import Job
from raidjax.studies.batch.plan import Machine, Plan
from raidjax.studies.preparation import prepare
from tests.planner.test_tariffs import PAIR
from tests.support import LINE, ROOT, SLOW, UNIFORM_SHOCKS, accuracy, assert_same_study, quiet

CUBIC = rx.load("cubic")
REPEATED = LINE.replace({"policy": {"kind": "raid-repeated", "degree": 3, "threshold_scale": 1e-4}, **UNIFORM_SHOCKS})
DESIGNED = LINE.replace({"policy.kind": "raid-designed"})
LAGGING = LINE.replace(
    {
        "policy": {"kind": "raid-auto", "settle": 5, "memory": 100},
        "dynamics": {"kind": "gradient", "step": 0.1},
        "noise.response": {"variance": 0.01},
    }
)
TOWN = experiment_of(rx.open_result(ROOT / "tests/data/format-2/roads"))
H100 = Machine(1, accelerator_bytes=6e10)


def study_of(experiment):
    return Study(prepare(experiment), experiment.acting_policy, pad_times(np.array([10**6])), eigenvalue=True)


@pytest.mark.parametrize(
    ("experiment", "engine", "runs", "horizon"),
    [
        pytest.param(LINE.replace({"policy.threshold_scale": 0.1}), "skipping", 3, 3000, id="in stretches", marks=SLOW),
        pytest.param(CUBIC, "skipping", 3, 1e5, id="cubic in stretches", marks=SLOW),
        pytest.param(REPEATED, "skipping", 200, 3000, id="screened", marks=SLOW),
        pytest.param(REPEATED, "skipping", 1, 3e4, id="Algorithm 2 in stretches", marks=SLOW),
        pytest.param(CUBIC, "skipping", 2000, 3000, id="many runs", marks=SLOW),
        pytest.param(CUBIC, "stepwise", 20, 500, id="stepwise", marks=SLOW),
        pytest.param(DESIGNED, "skipping", 40, 3000, id="designed", marks=SLOW),
        pytest.param(random_game(20, 1), "skipping", 4, 300, id="20 agents", marks=SLOW),
        pytest.param(TOWN.replace({"noise.response.variance": 0.01}), "skipping", 2, 60, id="roads", marks=SLOW),
    ],
)
@pytest.mark.costly(2)
def test_the_plan_of_a_gpu_gives_the_same_study(experiment, engine, runs, horizon):
    # Algorithm 2 has no prior. With about as many samples as features, its estimate can lose any number of digits.
    times = [2, 3, 100, 101, 1000] if experiment is REPEATED else None
    with quiet():
        ours, reference = (
            rx.simulate(experiment, runs, horizon, engine=engine, times=times, backend=name)
            for name in ("gpu-plan", "auto")
        )
    assert (ours.backend, ours.backend_reason) == ("vmap", "a GPU's plan was asked for")
    assert_same_study(ours, reference, accuracy(reference))


@pytest.mark.parametrize(
    ("experiment", "engine"),
    [
        (LINE, "skipping"),
        pytest.param(REPEATED, "skipping", marks=SLOW),
        pytest.param(DESIGNED, "skipping", marks=SLOW),
        pytest.param(REPEATED, "stepwise", marks=SLOW),
        pytest.param(random_game(20, 1), "skipping", marks=SLOW),
        pytest.param(LAGGING, "skipping", marks=SLOW, id="lagging"),
        pytest.param(PAIR, "skipping", marks=SLOW, id="one price for two"),
        *(pytest.param(rx.load(name), "skipping", marks=SLOW, id=name) for name in ("karate-club", "vehicles")),
    ],
)
@pytest.mark.costly
def test_for_cuda_there_is_no_callback_and_no_loop_over_runs(x64, experiment, engine):
    study, runs = study_of(experiment), 1024 * 19
    plan = Plan.of(study, engine, runs, H100)
    one = np.int64(0), Progress(jax.eval_shape(plan.engine.begin, study), Records.empty(study))
    tile = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((runs, *leaf.shape), leaf.dtype), one)
    with accelerating(True):
        traced = jax.jit(backends.over_runs, static_argnums=(2, 3)).trace(
            (study, np.uint64(0), plan.steps), tile, segments.advance, plan.engine
        )
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    lengths = set(map(int, re.findall(r"length=(\d+)", str(traced.jaxpr))))
    assert lengths
    assert max(lengths) <= 256
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    # The library's singular values and eigenvalues are left out, since it may find those a matrix at a time.
    assert set(re.findall(r"custom_call @(\w+)", text)) <= {"cusolver_getrf_ffi", "cu_lu_pivots_to_permutation"}


@pytest.mark.parametrize("runs", [1, 1024, 100_000, 10**7])
def test_a_block_is_a_million_probes_however_few_the_runs(x64, runs):
    plan = Plan.of(study_of(CUBIC), "skipping", runs, H100)
    assert 10**6 < plan.width * plan.engine.requests < 10**7
    assert plan.width < 1.07 * runs


def test_tiles_follow_the_free_memory(x64, monkeypatch):
    study = study_of(random_game(20, 2))
    for free in (1e9, 6e10):
        plan = Plan.of(study, "skipping", 10**6, Machine(1, accelerator_bytes=free))
        assert 0.4 < plan.width * memory.working_bytes(study, plan.engine) / free < 0.54
    monkeypatch.setattr(dispatch, "available_on", lambda device: 1000)
    with pytest.raises(rx.InputError, match="of the device's memory"):
        rx.simulate(CUBIC, backend="gpu-plan")


def test_idle_cores_need_no_memory(x64, monkeypatch):
    study, machine = study_of(LINE), Machine(64)
    plan = Plan.of(study, "stepwise", 1, machine)
    points = [Job(0, study, plan, 0, range(0))]
    monkeypatch.setattr(quotas, "free_memory", lambda: 4 * memory.working_bytes(study, plan.engine))
    require_memory(points, 1, False, machine, 65)
    with pytest.raises(rx.InputError, match=r"GB of memory.*fewer runs"):
        require_memory(points, 8, False, machine, 65)


def test_kernels_and_waits_are_counted_through_loops_and_branches():
    hlo = """
%rare (a: f64[]) -> f64[] {
  ROOT %f = f64[] fusion(%a), kind=kLoop, calls=%inlined
}
%scan (a: f64[]) -> f64[] {
  %a = f64[] parameter(0)
  %f = f64[] fusion(%a), kind=kLoop, calls=%inlined
  ROOT %c = f64[] conditional(%a, %a), branch_computations={%rare, %rare}
}
%step (a: f64[]) -> f64[] {
  ROOT %w = f64[] while(%a), condition=%rare, body=%scan, backend_config={"known_trip_count":{"n":"10"}}
}
ENTRY %main (a: f64[]) -> f64[] {
  ROOT %w = f64[] while(%a), condition=%rare, body=%step
}
"""
    assert launches.cost_of_a_step(hlo) == (10 * 2 + 1, 10 + 2)


@pytest.mark.slow
def test_single_precision_keeps_the_estimator_and_the_clock():
    changes = {"policy.prior_variance": 1e8, "policy.threshold_scale": 1e-4, "run.runs": 64, "run.horizon": 2**30 + 1}
    double, single = (
        rx.simulate(rx.load("cubic", {**changes, "run.precision": precision})).isel(t=-1)
        for precision in ("float64", "float32")
    )
    assert (single.trials == 2**30 + 1).all()
    assert not single.solver_failures.any()
    assert 0 < np.median(abs(single.theta - double.theta)) < 1e-5
    # A response within rounding of a bound may change one probe's δ, and so about one part in the probes.
    assert_allclose(single.probes, double.probes, rtol=1e-3)
    assert_allclose(single.regret, double.regret, rtol=5e-3)


@pytest.mark.skipif(sys.platform != "linux", reason="the cache's place is set through XDG_CACHE_HOME")
@pytest.mark.parametrize(("mode", "used"), [(0o700, True), (0o777, False)])
def test_the_command_line_caches_only_in_a_private_folder(tmp_path, mode, used):
    (tmp_path / "raidjax").mkdir()
    (tmp_path / "raidjax").chmod(mode)
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    script = (
        "import jax, raidjax.cli.cache as c; c.use_compilation_cache(); print(jax.config.jax_compilation_cache_dir)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script], env=environment | {"XDG_CACHE_HOME": str(tmp_path)}, text=True
    )
    assert printed.strip() == str(tmp_path / "raidjax" if used else None)


@pytest.mark.slow
def test_solves_rollouts_and_their_gradients_ask_for_full_matrix_products():
    def outcome(theta):
        experiment = LINE.replace({"game.theta": theta, "policy": {"kind": "raid-repeated", "degree": 1}})
        path = rx.rollout(experiment, jax.random.key(0), [5], temperature=0.02)
        return path.regret[0] + path.information[0] + rx.solve_nash(experiment.game, [0.1]).x[0]

    text = jax.jit(jax.grad(outcome)).lower(np.float32([[0.5, 4]])).as_text()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert len(products) > 10
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.parametrize(
    ("line", "file"), [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/job/memory.limit_in_bytes")]
)
def test_a_memory_limit_on_an_enclosing_cgroup_is_seen(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000\n")
    (tmp_path / "own").write_text(f"{line}\n")
    monkeypatch.setattr(quotas, "_GROUPS", tmp_path)
    monkeypatch.setattr(quotas, "_OWN_GROUPS", tmp_path / "own")
    assert quotas.free_memory() < 1000


@pytest.mark.parametrize(
    ("line", "files", "expected"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("3:cpu:/job", {"cpu/job/cpu.cfs_quota_us": "50000", "cpu/job/cpu.cfs_period_us": "100000"}, 1),
        ("3:cpu:/job", {"cpu/job/cpu.cfs_quota_us": "-1", "cpu/job/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_quota_of_processor_time_limits_the_threads(tmp_path, monkeypatch, line, files, expected):
    for name, text in (files | {"own": line}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(quotas, "_GROUPS", tmp_path)
    monkeypatch.setattr(quotas, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert quotas.cores() == expected
