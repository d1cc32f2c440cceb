"""One run under the caller's own transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import raidjax as rx
from raidjax.numerics.secants import with_secants
from tests.support import assert_mean, differences, quiet

pytestmark = pytest.mark.usefixtures("x64")

TIMES = [1, 2, 30, 400]
# Small enough to compile quickly, with a parameter of every kind.
SMALL = {
    "game": {"marginal_costs": ["a*x1 + x1^3/3 + 0.2"], "parameters": {"a": 2}, "lower": -1, "upper": 1},
    "goal.target": 0.3,
    "policy": {"kind": "raid", "degree": 3, "probe_variance": 4, "threshold_scale": 0.01},
}
REPEATED = {**SMALL, "policy": {"kind": "raid-repeated", "degree": 1, "margin": 0.3, "threshold_scale": 0.05}}


def keys(runs, seed=0):
    return jax.vmap(lambda run: jax.random.fold_in(jax.random.key(seed), run))(jnp.arange(runs))


def test_a_rollout_is_a_run_of_simulate_and_maps_over_settings():
    experiment, gammas = rx.load("cubic"), jnp.array([0.5, 0.7])
    paths = jax.jit(
        jax.vmap(lambda gamma, key: rx.rollout(experiment.replace({"policy.gamma": gamma}), key, times=TIMES[::-1]))
    )(gammas, keys(2, seed=5))
    for run, gamma in enumerate(gammas):
        with quiet():
            result = rx.simulate(experiment.replace({"policy.gamma": gamma}), 64, seed=5, times=TIMES)
        for name, values in paths._asdict().items():
            assert_allclose(values[run, ::-1], result[name][run], rtol=1e-8, err_msg=name)


@pytest.mark.parametrize(("preset", "changes"), [("cubic", SMALL), ("cubic-endogenous", REPEATED)])
@pytest.mark.slow
def test_reverse_mode_gives_each_paths_derivative_in_the_settings_that_cause_no_jumps(preset, changes):
    """The times include round 1, where A = 0, and rounds at which B is singular."""
    experiment = rx.load(preset, changes)
    names = "noise.measurement.variance", "goal.target", "goal.payment", "policy.initial_estimate"

    @jax.jit
    @jax.value_and_grad
    def outcome(values):
        path = rx.rollout(experiment.replace(dict(zip(names, values, strict=True))), jax.random.key(1), TIMES)
        return (jnp.log(1 + path.regret) + path.incentive_error + path.information + path.cost_gap / 100).sum()

    at = np.array([0.1, 0.3, 0.2, 0.4])
    assert np.count_nonzero(outcome(at)[1]) >= 3
    assert_allclose(outcome(at)[1], differences(lambda values: outcome(values)[0], at), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "path", "value"),
    [
        ({}, "policy.threshold_scale", 1e-3),
        ({}, "policy.probe_variance", 4.0),
        ({}, "game.parameters.a", 2.0),
        ({"dynamics": {"kind": "inertial", "rate": 0.5}}, "goal.target", 0.3),
        ({"policy": {}}, "goal.target", 0.3),
        ({"policy": {"kind": "oracle", "max_incentive": -2}}, "game.parameters.a", 2.0),
    ],
)
def test_a_derivative_that_would_miss_the_jumps_is_refused(changes, path, value):
    experiment = rx.load("cubic", SMALL).replace(changes)
    with pytest.raises(rx.InputError, match=f"no derivative in {path}.*temperature"):
        jax.grad(lambda value: rx.rollout(experiment.replace({path: value}), jax.random.key(0), [9]).regret[0])(value)


def test_secants_have_the_slope_of_a_mean_that_is_all_jumps():
    """The mean of floor(a·b + u), for uniform u, is a·b. Of the two arrays, only one is stepped."""

    def steps(tree, u):
        return jnp.floor((tree["a"] * tree["b"]).sum() + u)

    def slope(a, u):
        return jax.grad(lambda a: with_secants(steps, 0.1)({"a": a, "b": jnp.array([3.0, 5.0])}, u))(a)

    slopes = jax.vmap(slope, (None, 0))(jnp.array([2.0, 0.0]), np.arange(0.5, 1000) / 1000)
    assert_allclose(slopes.mean(0), [3, 5], rtol=0.01)


@pytest.mark.slow
def test_with_a_temperature_the_default_planner_has_the_derivative_of_its_mean():
    experiment = rx.load("cubic", SMALL | {"policy": {}, "noise": {"response": {"variance": 1e-4}}})

    def probes(scale, key):
        return rx.rollout(experiment.replace({"policy.threshold_scale": scale}), key, [2000], temperature=0.2).probes[0]

    slopes = jax.vmap(jax.grad(probes), (None, 0))(0.1, keys(64))
    low, high = (
        rx.sweep(experiment, {"policy.threshold_scale": [0.07, 0.13]}, 1024, 2000, 1).probes[..., -1].mean("run")
    )
    assert_mean(slopes, float(high - low) / 0.06, slack=0.05)
    assert slopes.mean() > 5 * slopes.std() / 8


@pytest.mark.slow
@pytest.mark.costly
def test_smoothing_recovers_the_derivatives_that_hard_switching_misses():
    experiment, names = rx.load("cubic", SMALL), ["policy.gamma", "policy.probe_variance", "game.parameters.a"]

    def probes(values, key):
        variant = experiment.replace(dict(zip(names, values, strict=True)))
        return (rx.rollout(variant, key, [400], temperature=0.01).probes[0],) * 2

    slopes, values = jax.vmap(jax.jacfwd(probes, has_aux=True), (None, 0))(jnp.array([0.5, 4, 2]), keys(128**2))
    truth = rx.sensitivity(experiment, "probes", names, runs=4096, horizon=400)
    assert_mean(values, float(truth["mean"]), slack=0.01)
    for slope, gradient, error in zip(slopes.T, truth.gradient.values, truth.standard_error.values, strict=True):
        assert_mean(slope, gradient, slack=4 * error / abs(gradient))
        assert abs(slope.mean()) > 5 * slope.std() / 128


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["cubic", "cubic-endogenous"])
@pytest.mark.parametrize("temperature", [None, 0.02])
@pytest.mark.costly(1)
def test_reverse_mode_is_finite_at_the_target_and_fits_in_memory(preset, temperature):
    """The estimate starts at the truth, so that round 1 has x = x† and no error."""
    theta = 3 * np.array(
        [[1, 2, 1, -1, 0.5, 0, 0, 0, 0, 0], [-1, -1, 2, 1, 0, 0, 0, 0.5, 0, 0], [1, 1, -1, 2, 0, 0, 0, 0, 0, 0.5]]
    )
    experiment = rx.load(preset, {"game": {"theta": theta, "lower": -1, "upper": 1}, "policy.initial_estimate": theta})

    def everything(part):
        varied = part if temperature else experiment.replace({"goal": part})
        paths = jax.vmap(lambda key: rx.rollout(varied, key, [1, 10, 10**4], temperature=temperature))(keys(8))
        return sum(jnp.nansum(values) for values in paths)

    part = experiment if temperature else experiment.goal
    compiled = jax.jit(jax.grad(everything)).lower(part).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 4e6  # so 256 runs fit in a gigabyte
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(compiled(part)))


@pytest.mark.slow
@pytest.mark.parametrize("table", ["game", "goal"])
@pytest.mark.costly(1)
def test_constraints_are_checked_inside_a_callers_jit_and_have_derivatives(table):
    game = {"marginal_costs": ["a*x1 - 4", "2*x2 - 4"], "parameters": {"a": 1}, "lower": 0, "upper": 5}
    experiment = rx.Experiment(game, {"target": [1, 1]}, policy={"kind": "social-gradient", "step_size": 0.3})
    experiment = experiment.replace({f"{table}.constraints": ["x1 + x2 <= 4.5"]})

    def gap(a):
        return rx.rollout(experiment.replace({"game.parameters.a": a}), jax.random.key(0), [10]).cost_gap[0]

    with quiet():
        low, middle, high = (
            rx.simulate(experiment.replace({"game.parameters.a": a}), 1, 10).cost_gap[0, -1]
            for a in 1 + np.arange(-1, 2) * 1e-4
        )
    assert_allclose(jax.jit(jax.value_and_grad(gap))(1.0), [middle, (high - low) / 2e-4], rtol=1e-5)


@pytest.mark.slow
def test_single_precision_and_old_keys():
    with jax.enable_x64(False):
        path = rx.rollout(rx.load("cubic"), jax.random.PRNGKey(0), times=[1, 10])
    assert path.regret.dtype == np.float32
    assert_array_equal(path.probes, [0, 8])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"key": 0}, "random key"),
        ({"times": [0]}, "times"),
        ({"temperature": 0}, "temperature"),
        ({"times": [1e12]}, "simulate"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(rx.InputError, match=message):
        rx.rollout(rx.load("cubic"), **{"key": jax.random.key(0), "times": [5], **arguments})
