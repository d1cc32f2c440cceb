"""The 95% interval of a target's price covers it about as often as it says, where a regression's assumptions fail."""

import warnings

import numpy as np
import pytest
from scipy import signal, stats

import raidjax as rx
from tests.support import SLOW, quiet


def logarithmic(rng):
    x = rng.uniform(0.2, 10, 200)
    return -5 * np.log(1 + x) + rng.normal(0, 0.02, 200), x, 3, -5 * np.log(4)


def shocked(rng):
    prices = rng.normal(5, 2, 200)
    return prices, (13 - prices + rng.normal(0, 1, 200)) / 2, 5, 3


def correlated(rng):
    x, noise = rng.uniform(2, 6, 200), signal.lfilter([0.6], [1, -0.8], rng.normal(0, 0.1, 300))[100:]
    return 13 - 2 * x + noise, x, 4.5, 4


def few_rows(rng):
    x = rng.uniform(2, 6, 15)
    return 13 - 2 * x + rng.normal(0, 0.1, 15), x, 5.8, 1.4


def assert_covers(covered, most=0.99):
    """The count is no less than a true 95% gives but one time in 1,000, and it could not well have come from `most`."""
    assert stats.binom.ppf(0.001, len(covered), 0.95) <= sum(covered) <= stats.binom.ppf(0.999, len(covered), most)


@SLOW
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (logarithmic, {}),
        (shocked, {}),
        (shocked, {"noise": "responses"}),
        (correlated, {}),
        (few_rows, {}),
    ],
)
@pytest.mark.costly(1)
def test_a_fits_interval_covers(make, options):
    covered = []
    for seed in range(200):
        prices, x, target, truth = make(np.random.default_rng(seed))
        with quiet():
            fitted = rx.fit(prices, x, target=target, **options)
        covered.append(fitted.incentive_lower.item() <= truth <= fitted.incentive_upper.item())
    assert_covers(covered, most=0.97)


@SLOW
@pytest.mark.parametrize(
    ("response", "truth"),
    [(lambda p: (13 - p) / 2, 5), (lambda p: np.exp(-p / 5) - 1, -5 * np.log(5))],
    ids=["linear", "logarithmic"],
)
@pytest.mark.costly
def test_a_live_planners_interval_covers_under_shocks_to_demand(response, truth):
    covered = []
    for seed in range(40):
        planner, rng = rx.Planner(lower=0, upper=10, target=4, seed=seed), np.random.default_rng(seed)
        for _ in range(300):
            planner.tell(np.clip(response(planner.ask() + rng.normal(0, 0.1)), 0, 10))
        now = planner.status()
        covered.append(now.incentive_lower.item() <= truth <= now.incentive_upper.item())
        assert abs(now.incentive - truth) < 0.2
    assert_covers(covered)


@pytest.mark.slow
def test_the_data_choose_the_degree_and_a_sound_log_gets_no_warning():
    prices, x, target, truth = logarithmic(np.random.default_rng(0))
    fitted = rx.fit(prices, x, target=target)
    assert fitted.fitted_degree == fitted.suggested_degree > 3
    assert abs(fitted.incentive - truth) < 0.02
    assert rx.fit(*few_rows(np.random.default_rng(0))[:2]).fitted_degree == 1


def test_where_the_two_readings_differ_a_warning_names_the_flag_that_settles_it():
    prices, x, target, truth = shocked(np.random.default_rng(0))
    with pytest.warns(rx.RaidWarning, match="--noise responses"):
        both = rx.fit(prices, x, target=target)
    with warnings.catch_warnings(action="error"):
        told, other = (rx.fit(prices, x, target=target, noise=noise) for noise in ("responses", "incentives"))
    slope = np.cov(prices, prices)[0, 1] / np.cov(prices, x)[0, 1]
    assert abs(told.theta[0, 1] + slope) < told.standard_error[0, 1] / 2
    assert both.incentive_lower <= told.incentive_lower < truth < told.incentive_upper < other.incentive
    assert other.incentive_upper <= both.incentive_upper
