"""The policy with designed probes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import raidjax as rx
from benchmarks.games import random_monotone
from raidjax.numerics.loops import rare_cond
from raidjax.planner.probes import design
from tests.support import UNIFORM_SHOCKS, assert_mean, assert_same_study, quiet

DESIGNED = {"policy.kind": "raid-designed"}


def final(experiment, runs=256, horizon=1e6):
    return rx.simulate(experiment, runs, horizon).isel(t=-1)


def test_it_learns_as_much_as_algorithm_1_for_far_less_regret():
    plain, designed = final(rx.load("cubic")), final(rx.load("cubic", DESIGNED))
    assert designed.engine == "skipping"
    assert designed.estimation_error.mean() < plain.estimation_error.mean()
    assert 300 * designed.regret.max() < plain.regret.mean()
    assert 1000 * designed.regret.mean() < plain.regret.mean()
    assert (designed.information > 1e-3 * 1e6**0.5 * np.log(1e6)).all()
    # Held probes and exploiting rounds are weighted rightly only if E‖Θ̂ - Θ*‖² = n·σ²·tr(S).
    assert_mean(designed.estimation_error * designed.information, 3 * 0.1)


def test_it_goes_on_from_a_checkpoint_in_mid_hold(tmp_path):
    experiment = rx.load("cubic", DESIGNED)
    rx.simulate(experiment, 256, 12_345, checkpoint=tmp_path)
    assert_same_study(rx.simulate(experiment, 256, 1e5, checkpoint=tmp_path), rx.simulate(experiment, 256, 1e5))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"policy.probe_mean": 9},
        {"game.upper": 0.6},
        {"policy.probe_variance": 300},
    ],
)
def test_a_poor_start_does_not_trap_it(changes):
    found = final(rx.load("cubic", DESIGNED | changes))
    assert (found.information > 1e-3 * 1e6**0.5 * np.log(1e6)).all()
    assert (found.incentive_error < 0.02).all()


def assert_learns_where_algorithm_1_does(experiment, runs, horizon):
    """Its worst run has about the information that the threshold asks for, and an error like Algorithm 1's worst."""
    with quiet():
        plain, designed = (final(experiment.replace(changes), runs, horizon) for changes in ({}, DESIGNED))
    assert designed.information.min() > 0.8 * plain.information.min()
    # With equal information, the squared errors of Θ̂ have equal means, and seldom reach five times that.
    assert designed.estimation_error.max() < 5 * plain.estimation_error.max()


@pytest.mark.slow
@pytest.mark.parametrize("variance", [25, 100])
def test_heavy_noise_does_not_trap_it(variance):
    game = rx.Game.from_costs(["x1*(x1 + x2 - 16)", "x2*(x1 + x2 - 16)"], lower=0, upper=10)
    policy = {"degree": 1, "features": "legendre", "threshold_scale": 0.1}
    experiment = rx.Experiment(game, {"target": [3, 4]}, {"measurement": {"variance": variance}}, policy)
    assert_learns_where_algorithm_1_does(experiment, 32, 30_000)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
@pytest.mark.costly(3)
def test_no_run_of_a_random_game_fails_to_learn_under_any_noise(seed):
    experiment = random_monotone(seed)  # the prices that keep an action inside its box span 6 to 16
    for deviation in (1, 5, 20):
        assert_learns_where_algorithm_1_does(experiment.replace({"noise.measurement.variance": deviation**2}), 16, 1e5)


def test_the_stages_approach_a_known_optimal_design(x64):
    """For a line through ±1 with costs 1 and 9, the least tr(S)·cost is (√1 + √9)²/2, at weights 3 to 1."""
    x = np.linspace(-1, 1, 41)
    features, costs = np.vstack([1 + 0 * x, x]), np.where(x < 0, 1.0, 9) + 50 * (abs(x) < 1)
    chosen, rounds, _ = design.choose(*map(jnp.asarray, (features.T, costs, np.eye(2))), 120, 0.0, 1e9, 1e12)
    weights = np.bincount(chosen, rounds, len(x))
    assert_allclose(np.trace(np.linalg.inv(features * weights @ features.T)) * (weights @ costs), 8, rtol=0.01)


def test_a_rare_branch_is_taken_only_by_the_runs_that_want_it():
    calls = []

    def double(x, scale):
        jax.debug.callback(calls.append, x)
        return scale * x

    found = jax.vmap(lambda x: rare_cond(x > 2, lambda: double(x, 2), jnp.asarray(-1)))(jnp.arange(5))
    assert_array_equal(found, [-1, -1, -1, 6, 8])
    assert sorted(map(int, calls)) == [3, 4]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_random_games(seed):
    plain, designed = (final(random_monotone(seed).replace(changes), 64) for changes in ({}, DESIGNED))
    price = [float(each.regret.mean() * each.estimation_error.mean()) for each in (plain, designed)]
    assert price[0] > 20 * price[1]
    assert designed.regret.max() < plain.regret.min()
    assert designed.incentive_error.max() < 0.02


@pytest.mark.slow
def test_under_endogenous_noise_it_repeats_its_probes_and_is_consistent():
    with quiet():
        result = rx.simulate(rx.load("cubic", DESIGNED | UNIFORM_SHOCKS | {"policy.threshold_scale": 1e-3}), 16, 1e7)
    assert_array_equal(result.trials, (result.t + 2 * result.probes).T)
    assert result.estimation_error[:, -1].mean() < 0.2  # the floor of least squares
