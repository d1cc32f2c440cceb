"""What a GPU needs: kernels that lower for CUDA with no callback, and single precision."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.simulation import diagnostics
from raidjax.simulation.batch import backends, segments
from raidjax.simulation.batch.plan import Machine, Plan
from raidjax.simulation.records import Study, pad_times


@pytest.mark.parametrize(
    ("preset", "kind", "engine"),
    [
        *(("cubic", "raid", engine) for engine in ("skipping", "stepwise")),
        *(("cubic-endogenous", "raid-repeated", engine) for engine in ("skipping", "stepwise")),
        ("cubic", "raid-designed", "skipping"),
    ],
)
def test_the_engines_lower_for_cuda_with_no_callback(x64, monkeypatch, preset, kind, engine):
    experiment = rx.load(preset, {"policy.kind": kind})
    study = Study(diagnostics.prepare(experiment), experiment.policy, pad_times(np.array([10**6])), eigenvalue=True)
    plan = Plan.of(study, engine, 1000, Machine("gpu", 1))
    assert plan.width > 256
    tile = segments.Player(study, plan, 0).start(plan.width)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    leaves, tree = jax.tree.flatten((np.arange(plan.width), tile))

    def segment(leaves):
        shared, own = (study, np.uint64(0), plan.steps), jax.tree.unflatten(tree, leaves)
        return jax.tree.leaves(backends.over_runs(shared, own, segments.advance, plan.engine))

    text = jax.export.export(jax.jit(segment), platforms=["cuda"])(leaves).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    assert all(target.startswith(("cu", "Sharding")) for target in re.findall(r"custom_call @(\w+)", text))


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


def test_a_solve_asks_for_full_matrix_products():
    game = rx.Game.from_pseudo_gradient(lambda x: (np.eye(6, dtype="f") + 0.1) @ x, [-1] * 6, 1)
    text = jax.jit(lambda incentive: rx.solve_nash(game, incentive)).lower(np.ones((8, 6), "f")).as_text()
    assert set(re.findall(r"precision = \[(\w+)", text)) == {"HIGHEST"}
