"""Two engines, one answer."""

import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import raidjax as rx
from benchmarks.scale import random_game
from tests import paper
from tests.support import UNIFORM_SHOCKS, assert_mean, compilations, quiet

COUNTS = ["probes", "trials", "informative_probes", "first_exploitation", "boundary_contacts", "solver_failures"]
STATE = ["estimation_error", "incentive_error", "information", "min_eigenvalue", "theta"]
SUMS = ["regret", "cost_gap"]

# Newton cycles on this game for some probes, so the safeguard has to join.
ROTATING = {
    "game": {
        "marginal_costs": ["x1 + 8*x2 + 9*atan(5*x1)", "x2 - 8*x1 + x3", "x3 - x2 + x3^3"],
        "lower": -2,
        "upper": [3, 2, 1],
        "sizes": [2, 1],
    },
    "goal": {"social_cost": "(x1 - 0.2)^2 + x2^2 + exp(x3) - x3 + (u1 - 1)^2 + u2^2"},
    "noise.measurement": {"kind": "rademacher", "bound": 0.1},
    "policy.features": "legendre",
    "policy.threshold_scale": 1e-4,
}


def assert_same(a, b, names):
    for name in names:
        if name in COUNTS:
            assert_array_equal(a[name], b[name], name)
        else:
            assert_allclose(a[name], b[name], rtol=1e-7, atol=1e-10, err_msg=name)


def both(experiment, runs, horizon):
    times = np.union1d(np.arange(1, 70), np.linspace(70, horizon, 55).astype(int))
    with quiet():
        return [
            rx.simulate(experiment, runs, horizon, 3, engine, times, min_eigenvalue=True)
            for engine in ("skipping", "stepwise")
        ]


@pytest.mark.parametrize(
    ("preset", "changes"),
    [
        ("cubic", {}),
        pytest.param("oscillator", {"policy.gamma": 0.6, "policy.threshold_scale": 1e-4}, marks=pytest.mark.slow),
        pytest.param("cubic", ROTATING, marks=pytest.mark.slow),
    ],
)
def test_the_engines_agree(preset, changes):
    skipping, stepwise = both(rx.load(preset, changes), 4, 5000)
    assert (skipping.probes[:, -1] < 4000).all()
    assert_same(skipping, stepwise, COUNTS + STATE + SUMS)
    assert not skipping.solver_failures.any()
    assert not skipping.regret_standard_error.any()


@pytest.mark.parametrize(
    ("preset", "changes"),
    [("cubic", {}), ("cubic-endogenous", {"policy.margin": 0.2})],
)
@pytest.mark.slow
def test_under_endogenous_noise_the_state_is_exact_and_the_regret_unbiased(preset, changes):
    skipping, stepwise = both(rx.load(preset, {**UNIFORM_SHOCKS, "policy.threshold_scale": 2e-4, **changes}), 64, 6000)
    assert_same(skipping, stepwise, COUNTS + STATE)
    assert skipping.boundary_contacts.any() == (preset != "cubic")
    for name in SUMS:
        miss, error = (skipping[name] - stepwise[name]).values, skipping[f"{name}_standard_error"].values
        assert_mean(miss[:, -1], 0)
        assert_mean(miss[:, -1] ** 2 - error[:, -1] ** 2, 0)
        # Until a phase outlasts the rounds that are sampled, nothing is estimated.
        assert_allclose(miss[:, :4], 0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "backend"), [(7, "fused"), (18, "vmap")])
def test_a_larger_game_against_numpy(n, backend):
    """Beyond a few agents, the Jacobian, the linear solve and the features all take other forms."""
    experiment = random_game(n, 1).replace(
        {"noise": {}, "policy.threshold_scale": 2.4 / n**2, "policy.probe_variance": 4}
    )
    result = rx.simulate(experiment, 2, 600, engine="skipping", trace=True).isel(run=1)
    p, x, theta = result.incentive.values, result.response.values, experiment.game.theta
    design = np.column_stack([np.ones(len(x)), x])
    assert_allclose(x, np.clip(x - design @ theta.T - p, -1, 1), atol=1e-12)
    used = result.probing.values & (abs(x) < 1).all(1)
    assert (result.backend, n < used.sum() < result.probes[-1] < 500) == (backend, True)
    gram = design[used].T @ design[used] + 1e-3 * np.eye(n + 1)
    assert_allclose(result.theta, np.linalg.solve(gram, -design[used].T @ p[used]).T, atol=1e-9)
    assert_allclose(result.regret[-1], (((0.5 + p**2) * (x - 0.2) ** 2).sum(1) ** 2).sum())


def test_a_run_does_not_depend_on_its_batch_or_the_horizon():
    experiment = rx.load("cubic", {"run.horizon": 30_000})
    one, seven, many = (rx.simulate(experiment, runs) for runs in (1, 7, 1000))
    assert_same(one, many.isel(run=[0]), COUNTS + STATE + SUMS)
    assert_same(seven, many.isel(run=range(7)), COUNTS + STATE + SUMS)
    assert len(np.unique(many.regret[:, -1])) == 1000


@pytest.mark.slow
def test_the_sampled_regret_does_not_depend_on_the_horizon():
    experiment = rx.load("cubic-endogenous", {"run.runs": 64})
    short, long = rx.simulate(experiment, horizon=20_000), rx.simulate(experiment, times=[5, 20_000, 50_000])
    assert_same(short.sel(t=20_000), long.sel(t=20_000), ["probes", "regret", "regret_standard_error", "cost_gap"])


def test_large_seeds_and_horizons():
    experiment = rx.load("cubic", {"policy.threshold_scale": 1e-6, "run.runs": 64, "run.horizon": 1e12})
    low, high = (rx.simulate(experiment, seed=seed).isel(t=-1) for seed in (5, 2**32 + 5))
    assert (low.regret != high.regret).all()
    assert (low.trials == 10**12).all()
    assert_mean(low.probes, 612.37 * paper.threshold(1e12, 0.5, 1e-6), slack=0.003)


def test_changing_a_number_compiles_nothing(unsolved):
    experiment = rx.load("cubic", {"run.runs": 64, "run.horizon": 2000, "policy.threshold_scale": 1e-5})
    rx.simulate(experiment)
    with compilations() as seen:
        probes = [
            rx.simulate(experiment.replace({"policy.gamma": gamma})).probes[:, -1].mean()
            for gamma in np.linspace(0.5, 0.9, 50)
        ]
        rx.simulate(rx.load("cubic", {"game.upper": 1.5, "goal.target": [0, 0.1, 0.2]}), runs=200, horizon=777, seed=9)
    assert not seen
    assert (np.diff(probes) > 0).all()


@pytest.mark.slow
def test_failed_solves_are_counted_and_never_used():
    """The marginal cost jumps at zero, so that prices from -1 to 1 have no solution."""
    game = rx.Game.from_pseudo_gradient(lambda x: x + jnp.where(x > 0, 1, -1), [-3], 3)
    policy = {"kind": "always-probe", "degree": 1, "probe_variance": 4}
    with pytest.warns(rx.RaidWarning, match="kink"), pytest.warns(rx.RaidWarning, match="did not converge"):
        result = rx.simulate(
            rx.Experiment(game, {"target": 1}, policy=policy), 1, 200, engine="skipping", trace=True
        ).isel(run=0)
    p, x = result.incentive.values[:, 0], result.response.values[:, 0]
    assert_array_equal(np.isnan(x), abs(p) < 1)
    assert result.solver_failures == np.isnan(x).sum() > 0
    design = np.vander(x[abs(x) < 3], 2, increasing=True)
    assert_allclose(result.theta[0], np.linalg.solve(design.T @ design + 1e-3 * np.eye(2), -design.T @ p[abs(x) < 3]))
    assert_allclose(result.cost_gap[-1], np.nansum((0.5 + p**2) * (x - 1) ** 2))


def test_a_result_can_be_saved_and_run_again(tmp_path):
    result = rx.simulate(rx.load("cubic", {"policy.gamma": 0.55}), runs=64, horizon=5000, seed=2**40)
    rx.save_result(result, tmp_path / "result.nc")
    with xr.open_dataset(tmp_path / "result.nc") as opened:
        xr.testing.assert_identical(opened, result)
    (tmp_path / "again.toml").write_text(result.spec)
    xr.testing.assert_identical(rx.simulate(rx.load(tmp_path / "again.toml")), result)


@pytest.mark.slow
def test_importing_and_simulating_leave_jax_as_it_was():
    script = (
        "import jax; before = dict(jax.config.values); import raidjax as rx;"
        "e = rx.load('cubic', {'goal.target': [0.1] * 3}); r = rx.simulate(e, 64, 1000);"
        "assert r.target[0] == 0.1 and r.regret.dtype == 'float64';"
        "assert all(jax.config.values[k] == v for k, v in before.items()) and jax.numpy.ones(1).dtype == 'float32'"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
