import json

import numpy as np
import pytest

import raidjax as rx
from tests.support import LINE, assert_mean, raidjax


@pytest.mark.slow
def test_tuning_moves_the_probes_towards_the_optimal_incentive():
    tuning = rx.tune(LINE.replace({"policy.degree": 1, "policy.threshold_scale": 0.05}), runs=256, steps=40)
    assert tuning.meets_ceiling
    assert tuning.gain > 3
    assert -1.7 < tuning.settings["policy.probe_mean"][0] < 0


@pytest.mark.slow
def test_tuning_the_cubic_game(tmp_path):
    done = raidjax("tune", "cubic", "--steps", 120, "--out", tmp_path, "--json")
    assert done.exit_code == 0
    assert json.loads(done.stdout)["gain"] > 30
    before, after = (
        rx.simulate(rx.load(spec), seed=777).isel(t=-1).mean() for spec in ("cubic", tmp_path / "tuned.toml")
    )
    assert before.regret / after.regret > 30
    assert after.estimation_error < 0.9 * before.estimation_error
    assert raidjax("tune", "cubic", "--out", tmp_path / "tuned.toml").exit_code == 2


@pytest.mark.slow
@pytest.mark.costly
def test_tuning_over_a_family_helps_games_outside_it():
    experiment = rx.load("oscillator", {"run.runs": 256})
    spread = {"game.parameters.a1": {"low": 5, "high": 7}, "game.parameters.a2": {"deviation": 0.3}}
    wrt = ["policy.probe_mean", "policy.probe_variance", "policy.threshold_scale", "policy.gamma"]
    tuning = rx.tune(experiment, "cost_gap", 0.004, wrt, family=rx.random_family(experiment, spread, 4), steps=100)
    assert tuning.meets_ceiling
    assert tuning.confirmation.variable.values.tolist() == ["cost_gap", "incentive_error"]
    assert 0.5 <= tuning.experiment.policy.gamma < 1
    for unseen in rx.random_family(experiment, spread, 3, seed=1):
        before, after = (
            rx.simulate(each.replace(unseen), 64).cost_gap[:, -1].mean() for each in (experiment, tuning.experiment)
        )
        assert after < before / 3


@pytest.mark.slow
@pytest.mark.costly
def test_tuning_algorithm_2_keeps_the_papers_margin():
    tuning = rx.tune(rx.load("cubic-endogenous"), runs=128, steps=150)
    assert tuning.meets_ceiling
    assert tuning.gain > 100
    assert 0.115 < tuning.experiment.policy.margin < 0.7


def test_a_policy_with_no_prediction_is_tuned_by_simulation():
    """The response moves by a quarter of the price, so a step of 4 lands on the target at once."""
    slow = LINE.replace({"policy": {"kind": "dual-ascent", "step_size": 1e-4, "step_decay": 0.5}})
    tuning = rx.tune(slow, "cost_gap", runs=8, horizon=400, max_error=1e-6)
    assert 3 <= tuning.settings["policy.step_size"] <= 5
    assert tuning.meets_ceiling
    assert tuning.gain > 100
    with pytest.raises(rx.InputError, match="no usual setting"):
        rx.tune(LINE.replace({"policy": {"kind": "oracle"}}))


@pytest.mark.slow
def test_the_default_planner_trades_regret_for_its_ceiling():
    noisy = LINE.replace({"policy": {}, "noise": {"response": {"variance": 1e-3}}})
    loose, tight = (rx.tune(noisy, max_error=each, error="tracking_error", horizon=1e4) for each in (0.1, 1.5e-3))
    assert loose.meets_ceiling
    assert tight.meets_ceiling
    assert loose.gain > 1.5
    assert loose.settings["policy.threshold_scale"] < tight.settings["policy.threshold_scale"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objective": "speed"}, "objective"),
        ({"wrt": ["policy.margin"]}, "wrt"),
        ({"max_error": -1}, "max_error"),
        ({"family": []}, "family"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(rx.InputError, match=message):
        rx.tune(rx.load("cubic"), **arguments)


def test_a_random_family_follows_its_distributions():
    experiment = rx.load("oscillator")
    spread = {"game.parameters.a1": {"low": 5, "high": 9}, "goal.target": {"deviation": 0.1}}
    family = rx.random_family(experiment, spread, 2000, seed=3)
    assert family[:5] == rx.random_family(experiment, spread, 5, seed=3)
    assert_mean([member["game.parameters.a1"] for member in family], 7)
    assert_mean([np.prod(np.subtract(member["goal.target"], [0.5, -0.2])) ** 2 for member in family], 1e-4)
    with pytest.raises(rx.InputError, match="low, high"):
        rx.random_family(experiment, {"game.parameters.a1": {"low": 5}})
