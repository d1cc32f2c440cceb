"""Planners on networks of some size, and on networks that change."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from benchmarks.towns import town
from raidjax.solvers import pricing
from tests.support import assert_same_study, share_of_gain

pytestmark = pytest.mark.slow

NINE = rx.load("nine-node").replace({"prices": None, "run.runs": 1})


def least_time(game):
    """From the equilibrium of the marginal costs, which for a power of 4 have five times the delay."""
    links = game.roads * [1, 1, 1, 1, 5, 1]
    x = np.asarray(rx.solve_nash(rx.Game.from_roads(links, game.trips), np.zeros(game.n)).x)
    return x @ game.pseudo_gradient(x)


@pytest.mark.parametrize("load", [0.4, 1.5])
def test_the_default_planner_wins_the_gain_in_a_town(load, x64):
    game = town(100, 60, 15, load)
    result = rx.simulate(rx.Experiment(game), 1, 10**4)
    assert_allclose(result.optimal_social_cost, least_time(game), rtol=1e-10)
    assert share_of_gain(result) > 0.98
    assert len(rx.plot_outcome(result).axes) == 6


def test_links_may_have_any_powers():
    game = town(101, 60, 15, 1)
    links = np.column_stack([game.roads[:, :5], np.random.default_rng(0).choice([0, 1.5, 2, 4, 8], game.n)])
    assert share_of_gain(rx.simulate(rx.Experiment(rx.Game.from_roads(links, game.trips)), 1, 10**4)) > 0.98


def test_a_least_toll_above_zero_does_not_put_the_optimum_out_of_reach(x64):
    best = rx.best_prices(NINE.replace({"policy.min_incentive": 2}))
    assert best.incentive.min() >= 2
    assert_allclose(best.social_cost, least_time(NINE.game), rtol=1e-10)


def test_the_planner_follows_a_closure_and_other_trips(tmp_path, x64):
    other = [[1, 3, 30], [2, 4, 25], [6, 3, 20]]
    changes = [
        {"at": 2001, "closed": [[5, 7]]},
        {"at": 3001, "trip_factor": 1.3},
        {"at": 4001, "closed": [], "trips": other},
    ]
    experiment, times = NINE.replace({"game.changes": changes}), [2000, 3000, 4000, 5000]
    result = rx.simulate(experiment, 2, 5000, times=times)
    links, trips = NINE.game.roads, NINE.game.trips
    without = np.delete(links, 5, 0)
    games = [(links, trips), (without, trips), (without, trips * [1, 1, 1.3]), (links, np.multiply(other, [1, 1, 1.3]))]
    for t, game in zip(times, (rx.Game.from_roads(*each) for each in games), strict=True):
        best = rx.best_prices(experiment, t)
        assert_allclose(best.social_cost, least_time(game), rtol=1e-10)
        assert result.excess_cost.sel(t=t).max() < 0.01 * (best.unpriced_social_cost - best.social_cost)
    (spec := tmp_path / "spec.toml").write_text(result.spec)
    assert_same_study(rx.simulate(rx.load(spec), times=times), result, rtol=0)
    assert_allclose(rx.link_table(result).best_flow, best.response)


def test_a_target_has_to_carry_the_trips_after_a_change():
    with pytest.raises(rx.InputError, match=r"after game\.changes at 9, goal\.target does not carry the trips"):
        rx.simulate(rx.load("braess", {"game.changes": [{"at": 9, "trip_factor": 2}]}), 1, 10)


def test_the_social_gradient_opens_the_routes_that_the_optimum_needs():
    """With no tolls nobody goes from 6 to 9, as the optimum's trips do."""
    result = rx.simulate(NINE.replace({"policy": {"kind": "social-gradient"}}), horizon=300)
    assert result.unpriced_response[9] == 0 < result.optimal_response[9]
    assert_allclose(result.final_response[0], result.optimal_response, atol=1e-6)


def test_the_descent_among_many_tolls_ends_where_that_among_few_does(monkeypatch):
    experiment = NINE.replace({"policy.max_incentive": 1.5})
    exact = rx.best_prices(experiment)
    monkeypatch.setattr(pricing, "MAX_PRICES", 0)
    found = rx.best_prices(experiment.replace({"game.nodes": None}))  # so that it is compiled again
    assert 0 <= found.incentive.min() <= found.incentive.max() <= 1.5
    assert abs(found.social_cost - exact.social_cost) < 1e-3 * (exact.unpriced_social_cost - exact.social_cost)


def test_under_a_cap_the_routes_that_were_passed_over_put_the_fit_right():
    """A fit of the routes in use alone wins about 90% here."""
    experiment = rx.Experiment(town(4, 25, 10, 0.8)).replace({"policy.max_incentive": 2.2})
    assert (share_of_gain(rx.simulate(experiment, 2, 10**4)) > 0.98).all()


@pytest.mark.costly(1)
@pytest.mark.parametrize("seed", [102, 6])
def test_noise_in_the_flows_does_not_bias_the_fit_that_capped_tolls_rest_on(seed):
    """In the first town, plain least squares halves the busiest delays. In the second, few routes are ever tied."""
    experiment = rx.Experiment(town(seed, 25, 10, 0.8), noise={"response": {"variance": 4e-4, "relative": True}})
    cap = 0.3 * float(rx.best_prices(experiment).incentive.max())
    result = rx.simulate(experiment.replace({"policy.max_incentive": cap}), 4, 10**4)
    assert share_of_gain(result).mean() > 0.9
    ratios = np.nanmedian(result.theta[..., 0] / experiment.game.roads[:, 3], 1)
    assert (abs(np.log2(ratios)) < 1).all()
