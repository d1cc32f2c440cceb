"""Predictions against values from independent quadrature, closed forms and simulation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import raidjax as rx
from raidjax.world.noise import Distribution
from tests.support import LINE, ROOT, UNIFORM_SHOCKS, assert_mean, quiet


@pytest.mark.parametrize(
    ("preset", "chance", "ratio", "burn_in", "tolerance"),
    [
        ("cubic", 0.60545, 612.37, 1.310e8, 5e-4),
        pytest.param("oscillator", 0.58350, 677.97, 1.645e8, 5e-4, marks=pytest.mark.slow),
        pytest.param("cubic-endogenous", 0.0404, 4.3e4, 1.5e12, 0.03, marks=pytest.mark.slow),
    ],
)
def test_the_constants_of_the_papers_examples(preset, chance, ratio, burn_in, tolerance):
    found = rx.predict(rx.load(preset, {"policy.threshold_scale": 1}))
    assert_allclose(
        [found.informative_probability, found.probes_per_threshold, found.burn_in],
        [chance, ratio, burn_in],
        rtol=tolerance,
    )
    assert found.probes_per_threshold_numerical_error < tolerance * ratio
    assert (found.probes == found.t - 1).all()


def test_the_cubic_game_in_full():
    found = rx.predict(rx.load("cubic"))
    assert_allclose(found.optimal_incentive, [-6.375, -0.375, -6.375])
    assert_allclose(found.probe_regret, 2423, rtol=2e-3)
    assert_allclose(found.error_per_probe / found.probes_per_threshold, 0.3)
    assert_allclose([found.m, found.h2, found.burn_in], [6, 1 / 3, 0])
    assert found.incentive_floor <= found.incentive_floor_numerical_error
    assert found.holds.all()


@pytest.mark.slow
def test_the_floor_that_wrong_features_leave():
    found = rx.predict(rx.load("oscillator"))
    assert_allclose(found.incentive_floor, 3.44e-3, rtol=2e-3)
    assert found.assumption[~found.holds].values.tolist() == ["features"]
    assert np.isnan(found.estimation_error).all()


@pytest.mark.slow
def test_many_dimensions_against_a_closed_form():
    """With G₀(x) = x the responses are independent normals, and the informative ones truncated normals."""
    n, bound = 6, 2.0
    game = rx.Game.from_theta(np.eye(n, n + 1, 1), -bound, bound)
    experiment = rx.Experiment(game, {"target": 0}, policy={"degree": 1, "probe_variance": 1})
    found = rx.predict(experiment, nodes=2**14)
    chance = (2 * stats.norm.cdf(bound) - 1) ** n
    exact = {
        "informative_probability": chance,
        "probes_per_threshold": (1 + n / stats.truncnorm(-bound, bound).var()) / chance,
    }
    assert found.method == "quasi-Monte Carlo"
    for name, value in exact.items():
        assert abs(found[name] - value) < 4 * found[f"{name}_numerical_error"] < 0.02 * value


def assert_matches(experiment, runs, slack):
    """`slack` allows for the terms of second order in 1/probes."""
    with quiet():
        found, result = rx.predict(experiment).isel(t=-1), rx.simulate(experiment, runs).isel(t=-1)
    for name in ["probes", "regret", "cost_gap"] + ["estimation_error"] * bool(np.isfinite(found.estimation_error)):
        assert_mean(result[name], float(found[name]), slack)
    assert_mean(result.incentive_error**2, float(found.incentive_error) ** 2, slack)
    return found, result


@pytest.mark.slow
def test_a_market_in_real_units_matches_simulation():
    assert_matches(rx.load(ROOT / "examples/cournot.toml", {"policy.threshold_scale": 2e-6}), 64, 0.02)


@pytest.mark.slow
def test_correlated_probes_and_cheap_ones_match_simulation():
    """Close to p*, probes cost so little that the exploiting rounds make up most of the cost gap."""
    experiment = rx.Experiment(
        rx.Game.from_pseudo_gradient(["2*x1 + x2 + x1^2/4", "3*x2 - x1 - 1"], [-1, 0], [2, 1], sizes=[2]),
        {"social_cost": "(x1 - 0.3)^2 + 2*(x2 - 0.5)^2 + u1^2"},
        {"measurement": {"kind": "uniform", "bound": [0.5, 1]}},
        {
            "features": "legendre",
            "probe_mean": [-1, 0],
            "probe_variance": [[0.3, 0.1], [0.1, 0.2]],
            "threshold_scale": 2e-3,
        },
        {"horizon": 1e8},
    )
    assert_matches(experiment, 64, 0.01)


@pytest.mark.slow
def test_the_bias_of_least_squares_under_endogenous_noise():
    found, _ = assert_matches(rx.load("cubic", {**UNIFORM_SHOCKS, "run.horizon": 1e7}), 64, 0.03)
    assert 0.18 < found.error_floor < 0.24
    assert not found.holds.sel(assumption="noise")


@pytest.mark.parametrize(
    ("table", "variance"),
    [
        (
            {"kind": "truncated-normal", "variance": 0.1, "bound": 0.1},
            stats.truncnorm(-(0.1**0.5), 0.1**0.5).var() * 0.1,
        ),
        ({"kind": "uniform", "bound": 3}, 3),
        ({"kind": "rademacher", "bound": 3}, 9),
    ],
)
def test_the_variance_of_each_noise(x64, table, variance):
    noise = Distribution.choose(table, "noise")
    assert_allclose(noise.covariance(2), variance * np.eye(2))
    assert_allclose(Distribution.covariance(noise, 2), variance * np.eye(2), atol=0.01 * variance)


@pytest.mark.slow
def test_probes_that_never_inform_are_refused():
    with pytest.raises(rx.InputError, match="probe_mean"):
        rx.predict(rx.load("cubic", {"policy.probe_mean": 1000}))


@pytest.mark.slow
def test_noise_with_no_variance_is_warned_of():
    rx.predict(LINE.replace({"noise.measurement": jax.random.laplace}), nodes=1024)
    with pytest.warns(rx.RaidWarning, match="variance of noise.measurement does not settle"):
        rx.predict(LINE.replace({"noise.measurement": jax.random.cauchy}), nodes=1024)


def test_a_kink_is_named_before_any_wait():
    game = rx.Game.from_costs(["x1^2 + 2*abs(x1 - 0.3) + x1*x2/2", "x2^2 + x1*x2/2"], -2, 2)
    assert not rx.check_monotonicity(game).holds
    with pytest.raises(rx.InputError, match=r"kink near x = \(0.3, "):
        rx.predict(rx.Experiment(game, {"target": 0}, policy={"kind": "raid"}))


@pytest.mark.parametrize("cost", ["x1^2 + max(x1 - 1, 0)^2", "x1^2 + sqrt((x1 - 1)^2 + 1e-8)", "x1^1.1"])
def test_a_sharp_bend_is_no_kink(cost):
    assert rx.check_monotonicity(rx.Game.from_costs([cost], 0, 2)).kink is None
