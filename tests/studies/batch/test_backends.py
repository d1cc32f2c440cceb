"""The fused kernel and `jax.vmap`: which one plays a study, and that it makes no difference."""

import select
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import raidjax as rx
from raidjax.engines.records import Study, pad_times
from raidjax.extend import Policy, Report, Request
from raidjax.fusion import Target, fuse
from raidjax.studies.batch import dispatch, segments, stretches
from raidjax.studies.batch.plan import Machine, Plan
from raidjax.studies.preparation import prepare
from tests import custom
from tests.support import BUILT_IN, LINE, SLOW, UNIFORM_SHOCKS, assert_same_study, quiet

CUBIC = rx.load("cubic")


def simulate(*arguments, **options):
    with quiet():
        return rx.simulate(*arguments, **options)


@pytest.mark.parametrize(
    ("experiment", "horizon"),
    [
        (CUBIC, 20_000),
        pytest.param(custom.EXPERIMENT, 5000, marks=pytest.mark.slow),
        pytest.param(
            LINE.replace({"policy": {"kind": "raid-repeated", "threshold_scale": 0.01}, **UNIFORM_SHOCKS}),
            20_000,
            marks=pytest.mark.slow,
        ),
        pytest.param(LINE.replace({"policy.kind": "raid-designed"}), 2000, marks=pytest.mark.slow),
        (LINE.replace({"policy.kind": "dither"}), 300),
        *(
            pytest.param(rx.load(name), 20_000, marks=SLOW)
            for name in ("congestion", "cubic-endogenous", "demand-response", "oscillator", "river-basin")
        ),
    ],
)
@pytest.mark.costly(3)
def test_the_backends_agree(experiment, horizon):
    fused, mapped = (simulate(experiment, 5, horizon, backend=name) for name in ("auto", "vmap"))
    assert (fused.backend, mapped.backend, mapped.backend_reason) == ("fused", "vmap", "it was asked for")
    assert_same_study(fused, mapped)


@pytest.mark.slow
@pytest.mark.parametrize("kind", BUILT_IN)
def test_every_built_in_policy_is_fused(kind):
    assert simulate(LINE.replace({"policy": {"kind": kind}}), 2, 400).backend == "fused"


@pytest.mark.slow
def test_a_game_with_constraints_is_mapped():
    braess = rx.load("braess")
    result = simulate(braess, 1, 20)
    assert result.backend == "vmap"
    with pytest.raises(rx.InputError, match="can't play this study") as refusal:
        rx.simulate(braess, 1, 20, backend="fused")
    assert result.backend_reason in str(refusal.value)


@pytest.mark.slow
def test_a_cost_with_an_unknown_primitive_still_runs():
    def cost(x):  # LINE's, with the long way round to a factor of one
        return (0.5 * x[0] + 2 * x[0] ** 2) * jnp.sort(jnp.stack([1 + 0 * x[0], 3 + x[0]]))[0]

    experiment = LINE.replace({"game": rx.Game.from_costs([cost], -1, 1)})
    result = simulate(experiment, 2, 400)
    assert (result.backend, result.backend_reason) == ("vmap", "the kernel does not know JAX's primitive sort")
    assert_same_study(result, simulate(LINE, 2, 400))
    with pytest.raises(rx.InputError, match=r"can't play this study.*primitive sort"):
        rx.simulate(experiment, backend="fused")


class Restless(Policy):
    """Keeps a random key of its own, and a plain number."""

    degree = 1

    def init(self, task):
        return jax.random.key(0), 0.0

    def ask(self, state, t, key, task):
        return state, Request(jnp.full(1, state[1]), learns=True)

    def tell(self, state, observation, task):
        key, subkey = jax.random.split(state[0])
        return key, jax.random.normal(subkey)

    def report(self, state, task, eigenvalue=False):
        return Report(jnp.zeros(1))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["fused", "vmap"])
def test_a_state_may_hold_a_random_key(backend, x64):
    result, (key, price) = (
        simulate(LINE.replace({"policy": Restless()}), 1, 5, trace=True, backend=backend),
        Restless().init(None),
    )
    for issued in result.incentive.values.flat:
        assert issued == pytest.approx(float(price), rel=1e-12)
        key, price = Restless().tell((key, price), None, None)


def test_a_large_problem_is_left_to_xla():
    with pytest.raises(rx.InputError, match="too large: it has 165 features"):
        rx.simulate(CUBIC.replace({"policy.degree": 8}), backend="fused")
    many = rx.Game.from_theta(np.eye(11, 12, 1), -1, 1)
    with pytest.raises(rx.InputError, match="too large: it has 11 coordinates"):
        rx.simulate(LINE.replace({"game": many, "policy.degree": 1}), backend="fused")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "changes", "runs", "backend"),
    [
        ("cubic", {"policy.threshold_scale": 0.02}, 1, "fused"),
        ("cubic", {"policy.threshold_scale": 0.1, "policy.prior_variance": 0.01}, 2, "fused"),
        ("cubic-endogenous", {"policy.threshold_scale": 3e-4}, 1, "fused"),
        ("cubic", {"policy.threshold_scale": 0.02}, 3, "vmap"),
    ],
)
@pytest.mark.costly(3)
def test_stretches_of_a_long_run_give_the_path_in_order(monkeypatch, preset, changes, runs, backend):
    experiment, leap, gains = rx.load(preset, changes), stretches.leap, []
    in_order = simulate(experiment, 16, 3e6).isel(run=slice(runs))

    def counted(player, numbers, tile):
        moved, steps = leap(player, numbers, tile)
        gains.append((moved.position.probes - tile.position.probes).sum())
        return moved, steps

    monkeypatch.setattr(dispatch, "cores", lambda: 2)
    monkeypatch.setattr(stretches, "LONG_RUN", 0)
    monkeypatch.setattr(stretches, "leap", counted)
    assert_same_study(simulate(experiment, runs, 3e6, backend=backend), in_order)
    assert in_order.first_exploitation.notnull().all()
    assert sum(gains) > in_order.probes[:, -1].sum() / 2


def test_the_main_kernel_compiles_for_arm(x64):
    study = Study(prepare(CUBIC).newton_only(), CUBIC.policy, pad_times(np.array([100])))
    plan = Plan.of(study, "skipping", 64, Machine(1))
    own = 0, jax.tree.map(lambda rows: rows[0], segments.Player(study, plan, 0).start(1))
    target = Target("aarch64-unknown-linux-gnu", "neoverse-n1")
    kernel = fuse(lambda *both: segments.advance(plan.engine, *both), (study, np.uint64(0), 1), own, target=target)
    assert "fmla" in kernel.assembly()


_ENDLESS = """
import signal, jax, raidjax as rx
from raidjax.fusion import Kernel
from raidjax.studies.batch.segments import Player

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it

def sampler(key, shape):
    return jax.lax.while_loop(lambda x: x[0] < 2, abs, jax.random.uniform(key, shape))

def segment(*arguments, segment=Player.segment, native=Kernel._native):
    Kernel._native = lambda self: (native(self), print(flush=True))[0]
    return segment(*arguments)

Player.segment = segment
game = rx.Game.from_theta([[0.5, 4.0]], -1, 1)
rx.simulate(rx.Experiment(game, {"target": 0.3}, {"measurement": sampler}, {"kind": "raid"}), 1)
"""


@pytest.mark.slow
def test_ctrl_c_ends_even_an_endless_kernel():
    with subprocess.Popen([sys.executable, "-c", _ENDLESS], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert select.select([process.stdout], [], [], 120)[0]  # the kernel that plays the rounds is compiled
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()


@SLOW
def test_runs_played_alone_or_mapped_or_round_by_round_agree_on_a_population():
    game = rx.Game.from_population("x^2/2 - x*(value + mean/5)", 0, 3, types={"value": [0.9, 1, 1.2]})
    experiment = rx.Experiment(game, {"target": 1.2}, {"response": {"variance": 1e-4}})
    alone = simulate(experiment, 3, 400)
    for options in ({"backend": "vmap"}, {"engine": "stepwise"}):
        other = simulate(experiment, 3, 400, **options)
        np.testing.assert_array_equal(alone.probes, other.probes)
        for name in ("regret", "tracking_error", "excess_cost", "final_response"):
            np.testing.assert_allclose(alone[name], other[name], rtol=1e-6)


@pytest.mark.slow
def test_clearing_jaxs_caches_frees_the_mapped_kernels():
    """In a process of its own, so that other tests keep what they have compiled."""
    program = """
import gc, weakref, jax, numpy as np
from types import SimpleNamespace
from raidjax.studies.batch.backends import mapped
plan = SimpleNamespace(engine=None, devices=(), accelerator=False)
code = weakref.ref(mapped(lambda engine, shared, own: 2 * own, plan, (), np.ones(3, "float32")))
gc.collect()
assert code() is not None
jax.clear_caches()
gc.collect()
assert code() is None
"""
    subprocess.run([sys.executable, "-c", program], check=True)
