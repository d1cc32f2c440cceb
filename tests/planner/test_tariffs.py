"""Prices that are not personal, constraints on the goal, and what a log can identify under them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.studies.preparation import prepare
from tests.support import ROOT, SLOW, assert_unit_squares, quiet, raidjax, share_of_gain

CHARGING = ROOT / "tests/data/charging.toml"
# With G₀ = (x1 - 4, 2·x2 - 4) and one price, x = (4 - p, 2 - p/2). That is nearest to the target at p = 1.6.
PAIR = rx.Experiment(
    rx.Game.from_pseudo_gradient(["x1 - 4", "2*x2 - 4"], 0, 5),
    {"social_cost": "(x1 - 2)^2 + (x2 - 2)^2"},
    {"measurement": {"variance": 0.01}},
    {"kind": "raid-auto"},
    prices={"kind": "common"},
)


@pytest.mark.slow
def test_regret_is_measured_from_the_best_that_the_prices_can_reach():
    result = rx.simulate(PAIR.replace({"policy.kind": "oracle"}), 1, 10)
    assert_allclose(result.optimal_incentive, [1.6])
    assert_allclose(result.optimal_response, [2.4, 1.2])
    costs = [result.attrs[f"{name}_social_cost"] for name in ("optimal", "unpriced", "personal")]
    assert_allclose(costs, [0.8, 4, 0], atol=1e-12)
    assert result.regret.max() < 1e-20
    assert result.final_incentive.dims == ("run", "price")


@SLOW
@pytest.mark.parametrize(
    ("changes", "best"),
    [
        ({"policy.max_incentive": 1}, [1]),
        ({"prices": {"map": [[2], [1]]}}, [16 / 17]),
        ({"goal.constraints": ["x1 + x2 <= 3"]}, [2]),
    ],
)
@pytest.mark.costly(1)
def test_the_best_prices_under_limits_maps_and_constraints_are_found_and_learned(changes, best):
    result = rx.simulate(PAIR.replace(changes), 8, 1e4)
    assert_allclose(result.optimal_incentive, best, rtol=1e-6)
    assert_allclose(result.final_incentive, np.tile(best, (8, 1)), atol=5 * 0.1 / 92**0.5)


@SLOW
def test_the_social_gradient_finds_them_too():
    result = rx.simulate(PAIR.replace({"policy.kind": "social-gradient", "policy.step_size": 0.2}), 2, 2000)
    assert share_of_gain(result).min() > 0.95


@SLOW
@pytest.mark.costly
def test_the_charging_game_has_its_known_answers_and_they_are_learned():
    result = rx.simulate(rx.load(CHARGING), 32, 1e4)
    loads = [29.369605, 28.370328, 25.742616, 29.431568, 30.373690, 26.965550, 26.480342, 26.166302]
    tariff = [0.1468, 1.3561, 1.1942, 1.1039, 0.2111, -1.1086, -1.6862, -1.2172]
    assert_allclose(result.unpriced_response.reshape(20, 8).sum(0), loads, atol=1e-6)
    assert_allclose(result.optimal_incentive - result.optimal_incentive.mean(), tariff, atol=1e-4)
    assert_allclose([result.unpriced_social_cost, result.optimal_social_cost], [14604.30693, 14136.01570], atol=1e-5)
    assert result.personal_social_cost < result.optimal_social_cost
    assert share_of_gain(result).mean() > 0.995
    assert share_of_gain(result).min() > 0.95
    assert result.probes.max() <= 1000
    assert_allclose(rx.plot_outcome(result).axes[1].lines[-1].get_ydata(), loads, atol=1e-6)


@SLOW
def test_learned_taxes_meet_the_rivers_limits():
    limits = ["3.25*x1 + 1.25*x2 + 4.125*x3 <= 100", "2.2915*x1 + 1.5625*x2 + 2.8125*x3 <= 100"]
    goal = {"social_cost": "(x1 - 50)^2 + (x2 - 20)^2 + (x3 - 45)^2", "constraints": limits}
    result = rx.simulate(rx.load("river-basin", {"goal": goal, "policy": {"kind": "raid-auto"}}), 32, 1e6)
    pollution = result.final_response.values @ np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]]).T
    assert_allclose(pollution.max(1), 100, rtol=0.01)
    assert_allclose(result.violation[:, -1], np.maximum(pollution.max(1) - 100, 0), atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"policy.kind": "gradient-estimate"}, "NormalisedGradient needs a price for each coordinate"),
        ({"policy.kind": "raid-designed"}, "designed probes choose responses anywhere in the box"),
        ({"prices": {"map": [[1]]}}, "a row for each of the 2 coordinates"),
        ({"prices": {"map": [[1, 0], [1, 0]]}}, "column 2 of prices.map is all zero"),
        ({"prices.map": [[1], [1]]}, "not both"),
        ({"prices": {"links": [[1, 2]]}}, "prices.links is for road networks"),
        ({"noise.measurement.variance": [1, 1]}, "there are 1 prices"),
        ({"goal.constraints": ["x1 + x2 >= 11"]}, r"goal.constraints, entry 1 .* can't be met"),
        ({"goal.constraints": ["x1^2 <= 1"]}, "goal.constraints, entry 1 .* is not linear"),
    ],
)
def test_what_does_not_fit_is_refused(changes, message):
    with pytest.raises(rx.InputError, match=message):
        prepare(PAIR.replace(changes))


def test_a_prediction_that_needs_the_papers_policies_says_so():
    done = raidjax("predict", "cubic", "--set", "policy.kind=raid-auto")
    assert done.exit_code == 2
    assert "predictions cover" in done.stderr


@pytest.mark.slow
def test_a_fit_learns_from_each_free_coordinate_and_its_errors_are_right():
    """x1 is on its bound in half of the rows, which the paper's rule would leave out for both."""
    rng, spec = np.random.default_rng(0), {"game": {"lower": [0, 0], "upper": 9}, "goal": {"target": [1, 2]}}
    misses = []
    for _ in range(150):
        prices = rng.normal([4, 0], 1, (60, 2))
        x = np.clip((4 - prices) / [1, 2], 0, 9)
        with quiet():
            fitted = rx.fit(prices + rng.normal(0, 0.02, prices.shape), x, spec=spec, terms=["1", "x1", "x2"])
        misses.append((fitted.incentive.values - [3, 0]) / fitted.incentive_standard_error.values)
    assert fitted.informative == 60
    assert fitted.identification == "the data identify all 6 unknowns"
    assert_unit_squares(misses)


@SLOW
@pytest.mark.costly
def test_a_fit_says_what_a_tariff_cannot_identify_and_its_interval_covers_the_best_one(tmp_path, x64):
    types, known = {"wear": [1, 2, 1.5], "energy": [5, 6, 7]}, {"habit": [0, 0.5, 1], "base": [6, 4, 3]}
    game = rx.Game.from_population(
        "sum(wear/2*x^2 + habit*x)", 0, 9, size=3, types=types, parameters=known, constraints=["sum(x) == energy"]
    )
    policy = {"kind": "raid-auto", "terms": ["1"], "agent_terms": ["x"]}
    experiment = rx.Experiment(game, {"social_cost": "sum((base + total)^2 + x^2)"}, policy=policy, prices=PAIR.prices)
    best, rng, misses = prepare(experiment).optimal_incentive, np.random.default_rng(0), []
    for _ in range(100):
        prices = rng.normal(best, 0.4, (60, 3))
        x = np.asarray(rx.solve_nash(game, np.tile(prices, 3)).x)
        names = [f"p{i + 1}" for i in range(3)] + [f"x{i + 1}" for i in range(9)]
        log = pd.DataFrame(np.hstack([prices + rng.normal(0, 0.02, prices.shape), x]), columns=names)
        with quiet():
            fitted = rx.fit(log, spec=experiment)
        miss = fitted.incentive.values - best
        misses.append((miss - miss.mean()) / fitted.incentive_standard_error.values)
    assert_unit_squares(misses)
    assert fitted.theta.sel(feature="1").isnull().all()
    assert_allclose(fitted.theta.sel(feature="x"), np.repeat(types["wear"], 3), rtol=0.03)
    assert "identify 9 combinations of the 12 unknowns" in fitted.identification
    assert "the level of a tariff" in fitted.identification

    planner = rx.Planner(start=fitted)
    assert planner.status().identification == fitted.identification
    assert planner.ask().shape == (3,)
