"""The design problem, against closed forms, dense grids and SciPy."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import raidjax as rx
from tests.support import HOUSEHOLDS, PEAK, SLOW, raidjax

NINE = rx.load("nine-node")
# The first agent responds to prices from 5 to 10, and the second to those from 25 to 30.
APART = rx.Experiment(
    rx.Game.from_pseudo_gradient(["x1 - 10", "x2 - 30"], 0, 5),
    {"social_cost": "(x1 - 1)^2 + (x2 - 1)^2"},
    prices={"map": [[1], [1]]},
)
DUOPOLY = rx.Game.from_pseudo_gradient(["2*x1 + x2 - 16", "2*x2 + x1 - 16"], 0, 10)


def test_the_search_crosses_a_plateau_and_lists_the_other_optima():
    best = rx.best_prices(APART)
    assert_allclose([best.incentive.item(), best.social_cost, best.revenue, best.unpriced_social_cost], [29, 1, 29, 32])
    assert_allclose(best.response, [0, 1], atol=1e-9)
    assert_allclose([best.local_incentive[0, 0], best.local_social_cost[0], best.local_revenue[0]], [9, 16, 54])
    assert (np.diff(best.local_social_cost) >= 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "least", "minima"),
    [
        ({"social_cost": "10*sqrt(x1 + 1) + 10*sqrt(x2 + 1)", "constraints": ["x1 + x2 >= 8"]}, 40, [[0, 8], [8, 0]]),
        ({"social_cost": "((x1 - 5)^2 - 9)^2 + (x2 - 4)^2"}, 0, [[2, 4], [8, 4]]),
    ],
)
def test_a_social_cost_that_is_not_convex_gets_its_least_value(goal, least, minima):
    best = rx.best_prices(rx.Experiment(DUOPOLY, goal))
    assert_allclose([best.social_cost, best.local_social_cost[0]], least, atol=1e-9)
    found = np.array([best.response, best.local_response[0]])
    assert_allclose(found[found[:, 0].argsort()], minima, atol=1e-7)
    assert_allclose([best.incentive, best.local_incentive[0]], 16 - found @ [[2, 1], [1, 2]])


def random_game(seed, prices, capped):
    """An experiment whose agents respond at very different prices, and its cost and total at any rows of prices."""
    rng = np.random.default_rng([seed, prices])
    types = {"slope": rng.uniform(0.5, 3, 5), "value": rng.uniform(0, 100, 5), "aim": rng.uniform(0, 5, 5)}
    shares = rng.uniform(0.5, 1.5, (5, prices)) * (rng.random((5, prices)) < 0.7)
    shares[np.arange(5), np.arange(5) % prices] = 1
    cap = rng.uniform(2, 12) if capped else 25
    game = rx.Game.from_population("slope/2*x^2 - value*x", 0, 5, types=types, parameters={"cap": cap})
    goal = {"social_cost": "sum((x - aim)^2)", "constraints": ["total <= cap"]}

    def outcome(posted):
        x = np.clip((types["value"] - posted @ shares.T) / types["slope"], 0, 5)
        return np.where(x.sum(-1) <= cap + 1e-8, ((x - types["aim"]) ** 2).sum(-1), np.inf)

    return rx.Experiment(game, goal, prices={"map": shares}), outcome


def assert_no_grid_is_better(seed, prices, capped):
    experiment, outcome = random_game(seed, prices, capped)
    best, axis = rx.best_prices(experiment), np.linspace(-150, 250, {1: 100_001, 2: 801, 3: 101}[prices])
    assert_allclose(outcome(best.incentive.values), best.social_cost, atol=1e-8)
    assert best.social_cost <= outcome(np.stack(np.meshgrid(*[axis] * prices), -1)).min() + 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("prices", [1, 2, 3])
def test_no_grid_beats_the_search_on_random_games(prices):
    for seed in range(10):
        assert_no_grid_is_better(seed, prices, capped=seed % 2)


def assert_no_grid_of_tolls_is_better(pair, points):
    links, axis = NINE.game.roads[list(pair), :2], np.linspace(0, 20, points)
    best, tolls = rx.best_prices(NINE.replace({"prices.links": links})), np.zeros((points**2 + 1, 18))
    tolls[:, pair] = [best.incentive.values, *itertools.product(axis, axis)]
    x, (capacity, free) = np.asarray(rx.solve_nash(NINE.game, tolls).x), NINE.game.roads[:, 2:4].T
    times = (x * free * (1 + 0.15 * (x / capacity) ** 4)).sum(1)
    assert_allclose(best.social_cost, times[0], rtol=1e-8)
    assert times[0] <= times[1:].min() * (1 + 1e-8)
    return best.social_cost


@pytest.mark.slow
@pytest.mark.parametrize(("pair", "known"), [((10, 14), 2455.29), ((2, 5), 2361.17), ((2, 10), 2421.25)])
def test_no_grid_beats_the_search_for_two_tolls(pair, known, x64):
    assert assert_no_grid_of_tolls_is_better(pair, 21) <= known + 0.005


@pytest.mark.slow
def test_a_tariff_within_limits_or_that_sums_to_zero_has_its_known_values():
    capped = rx.best_prices(HOUSEHOLDS)
    assert_allclose([capped.unpriced_social_cost, capped.social_cost], [17.879086, 14.400034], atol=1e-6)
    assert_allclose(capped.incentive, [0.8, 0.415556], atol=1e-6)
    balanced = rx.best_prices(HOUSEHOLDS.replace({"policy": None, "prices.constraints": ["sum(p) == 0"]}))
    assert_allclose([balanced.social_cost, *balanced.incentive], [17.092385, 0.415556, -0.415556], atol=1e-6)


def household_outcome(tariff):
    """The social cost and the revenue. No household is on a bound, so each hour's response solves a linear system."""
    a, need = np.array([1, 1.5, 2, 3]), np.array([3, 1])
    x = np.linalg.solve(np.diag(a + 0.02) + 0.02, np.outer(a, need) - tariff)
    return (need * x.sum(0) ** 2).sum() / 24 + ((x - need) ** 2).sum(), x.sum(0) @ tariff


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "weight", "budget"),
    [
        ({"constraints": ["revenue == 0"]}, 0, {"type": "eq", "fun": lambda p: household_outcome(p)[1]}),
        ({"constraints": ["revenue <= 5"]}, 0, {"type": "ineq", "fun": lambda p: 5 - household_outcome(p)[1]}),
        ({"social_cost": f"{PEAK} + revenue^2/100"}, 0.01, ()),
    ],
)
def test_a_tariff_with_a_budget_agrees_with_scipy(goal, weight, budget):
    best = rx.best_prices(HOUSEHOLDS.replace({"policy": None, "goal": {"social_cost": PEAK} | goal}))
    found = optimize.minimize(
        lambda p: np.power(household_outcome(p), [1, 2]) @ [1, weight], [0, 0], constraints=budget, tol=1e-13
    )
    assert_allclose(best.incentive, found.x, atol=1e-5)
    assert_allclose([best.social_cost, best.revenue], [found.fun, household_outcome(found.x)[1]], atol=1e-4)
    assert best.social_cost < best.unpriced_social_cost - 0.1


@pytest.mark.slow
def test_constraints_are_refused_only_if_no_allowed_price_meets_them():
    """The total is 0.001 at a price of 29.999, and never less."""
    limited = APART.replace({"policy.max_incentive": 29.999, "goal.constraints": ["x1 + x2 <= 0.0011"]})
    assert_allclose(rx.best_prices(limited).incentive, [29.9989])
    beyond = limited.replace({"policy.max_incentive": 29.998})
    with pytest.raises(rx.InputError, match="no allowed prices"):
        rx.best_prices(beyond)
    with pytest.warns(rx.RaidWarning, match="no allowed prices"):
        assert_allclose(rx.simulate(beyond.replace({"policy.kind": "oracle"}), 1, 1).violation, 0.0009)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prices.constraints": ["p1^2 <= 1"]}, "prices.constraints, entry 1 .* is not linear"),
        ({"prices.constraints": ["p1 + p2 >= 2"]}, "can't be met .*policy.max_incentive"),
        ({"prices.constraints": ["p3 <= 1"]}, "p3"),
        ({"prices.constraints": ["x <= 1"]}, "x"),
    ],
)
def test_bad_constraints_on_the_prices_are_refused(changes, message):
    with pytest.raises(rx.InputError, match=message):
        HOUSEHOLDS.replace(changes)


@pytest.mark.slow
def test_a_revenue_that_has_no_end_is_refused():
    """Neither agent can do less than 1, so a higher price always brings in more."""
    with pytest.raises(rx.InputError, match="without end"):
        rx.best_prices(APART.replace({"game.lower": 1, "goal.social_cost": "x1^2 - revenue"}))


@SLOW
def test_a_parameter_that_is_called_revenue_or_p_keeps_its_meaning():
    game = rx.Game.from_population("x^2/2 - 4*x", 0, 5, agents=2, parameters={"revenue": 1.5, "p": 3})
    prices = {"kind": "common", "constraints": ["p1 >= p"]}
    best = rx.best_prices(rx.Experiment(game, {"social_cost": "sum((x - revenue)^2)"}, prices=prices))
    assert_allclose([best.incentive.item(), best.social_cost], [3, 0.5])


@SLOW
def test_the_best_prices_follow_a_change_in_the_game():
    changed = HOUSEHOLDS.replace({"game.changes": [{"at": 50, "parameters": {"need": [3, 1.5]}}]})
    later = rx.best_prices(HOUSEHOLDS.replace({"game.parameters.need": [3, 1.5]}))
    assert_allclose(rx.best_prices(changed, t=49).incentive, [0.8, 0.415556], atol=1e-6)
    assert_allclose(rx.best_prices(changed, t=50).incentive, later.incentive, atol=1e-6)


@pytest.mark.slow
def test_the_least_social_cost_has_the_derivative_of_its_closed_form():
    """With x1 = 0 and x2 = 30 - p held up by the cap on the price, it is 1 + (29 - cap)²."""
    capped = APART.replace({"policy.max_incentive": 28})
    found = rx.sensitivity(capped, "optimal_social_cost", ["policy.max_incentive", "prices.map[1,0]"])
    assert_allclose(found["mean"], 2)
    assert_allclose(found.gradient, [-2, -56], rtol=1e-7)
    assert found.standard_error.max() < 1e-6


@SLOW
def test_the_least_travel_time_has_a_derivative_in_a_capacity():
    """The five tolls bring the optimum about, at which the flows' own change has no effect of first order."""
    found = rx.sensitivity(NINE, "optimal_social_cost", ["game.roads[2,2]", "game.roads[5,2]"])
    x, (capacity, free) = rx.best_prices(NINE).response.values[[2, 5]], NINE.game.roads[[2, 5], 2:4].T
    assert_allclose(found.gradient, -0.6 * free * (x / capacity) ** 5, rtol=1e-5)


def test_the_command_prints_and_writes_them(tmp_path):
    done = raidjax("best-prices", "nine-node", "--set", "prices.links=[[2, 5], [5, 7]]", "--out", tmp_path)
    assert "With the best of these prices: 2,361.1" in done.stdout
    printed = json.loads(raidjax("best-prices", "nine-node", "--set", "prices.links=[[2, 5], [5, 7]]", "--json").stdout)
    assert_allclose(pd.read_csv(tmp_path / "prices.csv")["incentive"], printed["incentive"])
    assert_allclose(pd.read_csv(tmp_path / "responses.csv")["response"], printed["response"])
