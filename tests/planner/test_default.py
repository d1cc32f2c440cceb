"""The default planner, where its model is wrong and where the agents lag, are misread or change."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from benchmarks import smooth_games
from raidjax.spec.recall import experiment_of
from tests.support import HOUSEHOLDS, MARK, ROOT, SLOW, assert_same_study, mark, quiet

DUOPOLY = rx.Experiment(
    rx.Game.from_costs(["x1*(x1 + x2 - demand)", "x2*(x1 + x2 - demand)"], 0, 10, parameters={"demand": 16}),
    {"target": [3, 4]},
    {"measurement": {"variance": 0.01}},
)


def final_prices(experiment, horizon=1e5):
    with quiet():  # in real units, of the payments
        return rx.simulate(experiment, 8, horizon).final_incentive.values


@pytest.mark.parametrize(
    ("marginal", "lower", "upper", "goal", "price"),
    [
        ("exp(x1)", 0, 30, {"target": 2}, -np.exp(2)),
        pytest.param("0.01*x1 - 10/x1", 0.1, 100, {"target": 2}, 4.98, marks=SLOW),
        pytest.param("10*sqrt(x1)", 0.01, 100, {"target": 4}, -20, marks=SLOW),
        pytest.param(
            "20 + 0.01*x1 + 2000/(1050 - x1)",
            0,
            1000,
            {"target": 1000, "constraints": ["x1 <= 900"]},
            -127 / 3,
            marks=SLOW,
        ),
    ],
)
def test_costs_that_no_polynomial_represents_get_their_exact_price(marginal, lower, upper, goal, price):
    experiment = rx.Experiment(rx.Game.from_pseudo_gradient([marginal], lower, upper), goal, DUOPOLY.noise)
    assert_allclose(final_prices(experiment, 1e4), price, rtol=1e-9)


@SLOW
def test_a_spec_that_names_no_policy_is_learned_with_no_warning():
    result = rx.simulate(rx.load(ROOT / "tests/data/generators.toml"), 8)
    assert_allclose(result.final_incentive[:, 2], -33.59, atol=0.005)
    assert result.incentive_error[:, -1].max() < 1e-6
    assert result.probes.max() < 10_000


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.5, 0.2, 0.05])
def test_it_waits_for_agents_who_lag_and_its_prices_never_run_away(rate):
    result = rx.simulate(DUOPOLY.replace({"dynamics": {"kind": "inertial", "rate": rate}}), 8, 1e5)
    assert_allclose(result.final_incentive, np.tile([6, 5], (8, 1)), atol=1e-6)
    assert result.incentive_error.max() < 50


@SLOW
def test_it_follows_a_change_in_the_costs_and_learns_the_new_ones():
    result = rx.simulate(DUOPOLY.replace({"game.changes": [{"at": 50_000, "parameters": {"demand": 19}}]}), 8)
    assert_allclose(result.final_incentive, np.tile([9, 8], (8, 1)), atol=1e-9)
    assert_allclose(result.theta.sel(feature="1"), -19, atol=0.1)


@SLOW
def test_noisy_readings_near_the_bounds_leave_no_floor():
    noisy = DUOPOLY.replace({"goal.target": [0.3, 9.5], "noise.response": {"variance": 0.25}})
    early, late = (rx.simulate(noisy, 32, times=[1e5, 1e9]).tracking_error ** 2).mean("run").values
    assert early < 0.05**2
    assert late < early / 30


def opening(changes, horizon):
    """A run's distance from the target in each round."""
    with quiet():
        result = rx.simulate(DUOPOLY.replace(changes), 2, horizon, engine="stepwise", trace=True)
    return np.linalg.norm(result.response.values[0] - [3, 4], axis=1)


@pytest.mark.parametrize("money", [0.02, 1, 10])
def test_it_starts_quickly_and_never_overshoots_far_whatever_the_prices_units(money):
    costs = ["money*x1*(x1 + x2 - 16)", "money*x2*(x1 + x2 - 16)"]
    misses = opening({"game": {"costs": costs, "parameters": {"money": money}, "lower": 0, "upper": 10}}, 40)
    assert misses.max() <= misses[0]
    assert misses[8] < misses[0] / 10


@SLOW
def test_it_does_not_wait_at_a_wrong_price_for_agents_who_lag():
    """They take 22 rounds to go nine tenths of the way."""
    misses = opening({"dynamics": {"kind": "inertial", "rate": 0.1}}, 40)
    assert misses[-10] < misses[0] / 2


@pytest.mark.slow
def test_its_early_regret_has_no_cliff():
    regrets = rx.sweep(DUOPOLY, {"game.parameters.demand": np.arange(15.5, 17, 0.1)}, 256, 300).regret[..., -1]
    assert abs(np.diff(np.log(regrets.mean("run")))).max() < np.log(2)


@SLOW
def test_tariffs_are_found_within_limits_and_off_a_plateau():
    assert_allclose(final_prices(HOUSEHOLDS), np.tile([0.8, 0.415556], (8, 1)), atol=1e-5)
    game = rx.Game.from_pseudo_gradient(["x1^2 + x1 - 40", "3*x2 - 40"], 0, 10)
    goal = {"social_cost": "(x1 - 6)^2 + (x2 - 6)^2", "constraints": ["x1 + x2 <= 5"]}
    # On the cap, x1² + x1 = 3·(5 - x1).
    assert_allclose(final_prices(rx.Experiment(game, goal, prices={"kind": "common"})), 40 - 3 * (7 - 19**0.5))


@SLOW
def test_where_a_limit_binds_the_other_price_makes_up_for_it():
    """With p1 = 5.2, x = (2·10.8 - 16 + p2, 32 - 2·p2 - 10.8)/3 is nearest to the target at p2 = 4.36."""
    limited = DUOPOLY.replace({"policy.max_incentive": 5.2, "goal": {"social_cost": "(x1 - 3)^2 + (x2 - 4)^2"}})
    assert_allclose(final_prices(limited, 1e4), np.tile([5.2, 4.36], (8, 1)), atol=1e-3)


@pytest.mark.parametrize("faults", [(), pytest.param(smooth_games.FAULTS, marks=SLOW)])
def test_random_smooth_games_in_any_units_are_steered_to_their_targets(faults):
    for seed in range(100, 110):
        experiment = smooth_games.experiment(seed, faults)
        with quiet():
            reached = rx.simulate(experiment, 4, times=[1e5]).final_response
        assert (abs(reached - experiment.goal.target) / experiment.game.upper).max() < (0.005 if faults else 1e-9)


@SLOW
def test_on_the_papers_example_it_has_raids_rates_and_little_regret():
    """The probes' exponent is only 0.013 inside the margin here. With 512 runs that is five standard errors."""
    cubic = rx.load("cubic", {"policy": {}})
    result = rx.simulate(cubic, 512, 1e6)
    assert rx.verify(result).attrs["verdict"] == "consistent"
    assert result.regret.sel(t=10**5).max() < 16_000
    assert result.estimation_error[:, -1].max() < 1e-12


def test_a_table_means_raid_if_it_has_a_setting_that_only_the_papers_policies_take():
    assert DUOPOLY.policy.kind == rx.Planner(lower=0, upper=1, target=0.5).campaign.policy.kind == "raid-auto"
    assert DUOPOLY.replace({"policy": {"gamma": 0.6, "degree": 1}}).policy.kind == "raid-auto"
    for changes in ({"policy": {"probe_variance": 3}}, {"policy.probe_variance": 3}):
        policy = DUOPOLY.replace({"policy.gamma": 0.6}).replace(changes).policy
        assert (policy.kind, policy.probe_variance, policy.threshold_scale) == ("raid", 3, 1)
    with pytest.warns(rx.RaidWarning, match="has no effect"):
        assert DUOPOLY.replace({"policy.kind": "raid-auto"}).replace({"policy.probe_variance": 3}).policy.adapts


def test_what_was_stored_with_raid_as_the_default_still_means_raid(tmp_path):
    then = DUOPOLY.replace({"policy.kind": "raid"})
    with quiet():
        stored = rx.simulate(then, 2, times=[10], checkpoint=tmp_path)
        mark(tmp_path, "tally.cost_gap")
        resumed, expected = (
            rx.simulate(DUOPOLY, 2, times=[10, 20], checkpoint=tmp_path),
            rx.simulate(then, 2, times=[10, 20]),
        )
    expected["cost_gap"] += [0, MARK]
    assert_same_study(resumed, expected)
    assert resumed.policy == experiment_of(stored, DUOPOLY).policy.kind == "raid"
