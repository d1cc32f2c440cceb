"""`raid-auto` with personal prices, models of the user's own, and the variables that judge them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from benchmarks.populations import ring
from tests.support import LINE, ROOT, SLOW, assert_mean, assert_same_study, quiet

AUTO = LINE.replace({"policy": {"kind": "raid-auto"}})
WATER = rx.load(ROOT / "tests/data/water.toml", {"policy.kind": "raid-auto"})


def final(result):
    return result.isel(t=-1)


def test_the_new_variables_are_those_of_the_equilibrium_under_the_best_guess():
    result = rx.simulate(LINE.replace({"policy.threshold_scale": 0.1}), 8, 300)
    price, x = result.final_incentive.values[:, 0], result.final_response.values[:, 0]
    assert_allclose(abs(price + 1.7), final(result).incentive_error)
    assert_allclose(x, -(price + 0.5) / 4)
    assert_allclose(final(result).tracking_error, abs(x - 0.3))
    assert_allclose(final(result).excess_cost, (x - 0.3) ** 2 * (0.5 + price**2), atol=1e-15)
    assert result.optimal_social_cost == 0


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_it_knows_its_own_prices_and_keeps_the_threshold_in_any_units(scale):
    changes = {"game.theta": [[0.5 * scale, 4 * scale]], "noise.measurement.variance": 0.1 * scale**2}
    with quiet():
        found = final(rx.simulate(AUTO.replace(changes), 256, 1e4))
    assert found.incentive_error.max() < 1e-12 * scale
    assert (found.information >= 0.99 * 0.1 * 100 * np.log(1e4)).all()
    assert found.probes.max() < 500


def test_it_follows_a_moving_target_on_to_a_bound():
    changes = [{"at": 2000, "target": -0.6}, {"at": 4000, "target": 1}]
    result = rx.simulate(AUTO.replace({"goal.changes": changes}), 32, times=[1999, 3999, 8000])
    assert result.tracking_error.max() < 0.06


@SLOW
def test_it_keeps_within_limits_on_its_prices():
    limits = {"policy.min_incentive": -1.0, "policy.max_incentive": 2.0}
    with pytest.warns(rx.RaidWarning, match="not within policy.min_incentive"):
        result = rx.simulate(AUTO.replace(limits), 8, 2000, engine="stepwise", trace=True)
    assert -1 == result.incentive.min() < result.incentive.max() <= 2
    assert (result.final_incentive == -1).all()
    assert final(result).probes.max() < 500


@SLOW
def test_it_has_no_bias_under_endogenous_noise():
    result = rx.simulate(AUTO.replace({"noise.endogenous": {"kind": "uniform", "bound": 0.4}}), 128, 1e5)
    assert_mean(result.final_incentive, -1.7)
    assert_allclose(result.theta.sel(feature="x1").mean(), 4, rtol=0.05)


def test_the_papers_policy_warns_in_real_units_and_names_the_way_out():
    with pytest.warns(rx.RaidWarning) as caught:
        rx.simulate(LINE.replace({"game.theta": [[5e3, 4e4]], "goal.target": -0.9}), 8, 300)
    assert {"payments"} <= {each.message.kind for each in caught}
    assert any("raid-auto" in str(each.message) for each in caught)


def in_other_units(scale, offset):
    game = WATER.game
    costs = [f"scale*({cost.text})" for cost in game.costs]
    for name in ("x1", "x2", "x3"):
        costs = [cost.replace(name, f"({name} - offset)") for cost in costs]
    moved = rx.Game.from_costs(costs, offset, game.upper + offset, parameters={"scale": scale, "offset": offset})
    changes = {"game": moved, "goal.target": WATER.goal.target + offset, "noise.measurement.variance": 25 * scale**2}
    return WATER.replace(changes)


@SLOW
def test_irrigation_is_learned_with_no_setting_in_any_units():
    errors = []
    for scale, offset in [(1, 0), (1e6, 0), (1e-6, 0), (1, 1000)]:
        with quiet():
            result = rx.simulate(in_other_units(scale, offset), 32, 1e5)
        assert_allclose(result.optimal_incentive / scale, [220, 203.28, 219.48])
        errors.append(final(result).incentive_error.values / scale)
        assert final(result).probes.mean() < 2000
    assert np.max(errors) < 1e-6


@SLOW
def test_it_learns_random_monotone_games_at_raids_rates():
    rng, learned = np.random.default_rng(2026), 0
    while learned < 20:
        theta, coupling = 0.3 * rng.normal(size=(3, 10)), rng.normal(size=(3, 3))
        theta[:, 0] = 10 * rng.normal(size=3)
        theta[:, 1:4] = np.diag(rng.uniform(3, 8, 3)) + coupling + learned % 4 * (coupling - coupling.T)
        if not rx.check_monotonicity(game := rx.Game.from_theta(theta, -1, 1)).holds:
            continue
        goal, learned = {"target": rng.uniform(-0.6, 0.6, 3)}, learned + 1
        with quiet():
            result = rx.simulate(rx.Experiment(game, goal, LINE.noise, AUTO.policy), 16, 1e5)
        assert final(result).incentive_error.max() < 1e-9
        assert final(result).probes.max() < 5000
    with quiet():
        result = rx.simulate(rx.Experiment(game, goal, LINE.noise, AUTO.policy), 128, 1e6)
    assert rx.verify(result).attrs["verdict"] == "consistent"


@SLOW
def test_a_ring_of_a_thousand_agents():
    result = rx.simulate(ring(1000))
    assert final(result).incentive_error.max() < 1e-6
    assert list(result.feature) == ["1", "x", "x^2", "total", "neighbours"]
    assert_allclose(result.theta.sel(feature="neighbours"), -0.2, atol=1e-4)
    assert result.nbytes < 1e6


@SLOW
@pytest.mark.costly
def test_the_right_terms_take_away_the_oscillators_floor():
    oscillator = rx.load("oscillator", {"run.runs": 64, "run.horizon": 1e7})
    terms = ["1", "sin(x1)", "sin(x2)", "sin(x1 - x2)"]
    own = oscillator.replace({"policy.terms": terms, "policy.degree": None})
    with quiet():
        floor, prediction = float(rx.predict(oscillator).incentive_floor), rx.predict(own)
    result = rx.simulate(own)
    assert list(result.feature) == terms
    assert prediction.incentive_floor < 1e-9 < floor
    assert_mean(final(result).estimation_error, float(prediction.estimation_error[-1]))
    for miss in (result.final_incentive - result.optimal_incentive).values.T:
        assert_mean(miss, 0)


@SLOW
@pytest.mark.costly
def test_every_way_of_running_a_population_gives_the_same_study(tmp_path):
    club = rx.load("karate-club", {"run.runs": 2, "run.horizon": 300})
    # With fewer probes than unknowns, a faint ridge decides the estimate, and leaves it only six digits.
    times = [10, 30, 100, 300]
    whole = rx.simulate(club, times=times)
    rx.simulate(club, horizon=100, times=times[:3], checkpoint=tmp_path)
    assert_same_study(rx.simulate(club, times=times, checkpoint=tmp_path), whole)
    assert_same_study(rx.simulate(club, times=times, engine="stepwise"), whole)
    point = rx.sweep(club, {"game.parameters.spillover": [0.05, 0.06]}, times=times).isel(
        {"game.parameters.spillover": 0}
    )
    assert_same_study(point, whole)

    planner, agents = rx.Planner(club), rx.SimulatedAgents(club)
    while planner.round <= 300:
        planner.tell(*agents.answer(planner))
    assert_allclose(planner.status().incentive, whole.final_incentive[0], rtol=1e-7)
    planner.save(tmp_path / "planner.json")
    assert "keenness" not in (tmp_path / "planner.json").read_text()
    assert (rx.Planner.load(tmp_path / "planner.json").ask() == planner.ask()).all()

    nodes = rx.plot_outcome(point).axes[0].collections[1]
    assert_allclose(nodes.get_array(), whole.final_incentive.mean("run"))
