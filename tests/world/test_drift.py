"""Games that change, and policies that forget."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import raidjax as rx
from raidjax.spec.recall import experiment_of
from tests import custom
from tests.support import SLOW, assert_mean, assert_same_study, compilations

# p + slope·x = demand. The price for x = 4 is 5, and then 9.
MARKET = rx.Experiment(
    rx.Game.from_pseudo_gradient(["slope*x1 - demand"], 0, 10, parameters={"slope": 2, "demand": 13}),
    {"target": 4},
    {"measurement": {"variance": 0.25}},
    {"kind": "raid-auto"},
).replace({"game.changes": [{"at": 5000, "parameters": {"demand": 17}}]})


def test_with_a_memory_it_recovers_within_five_and_without_one_it_does_not():
    """Five memories leave exp(-10) of the change, which is far below this noise."""
    policy = {"kind": "always-probe", "degree": 1, "probe_mean": 7}  # the responses centre on 3, and then on 5
    market = MARKET.replace({"policy": policy})
    for memory in (1000, None):
        found = rx.simulate(market.replace({"policy.memory": memory}), 256, times=[4999, 10_000])
        before, after = (found.incentive_error.values**2).T
        if memory:
            assert_mean(after - before, 0)
            assert_mean(found.final_incentive, 9)
        else:
            assert after.mean() > 100 * before.mean()


def test_the_optimum_and_the_scores_follow_the_game():
    changes = [{"at": 20, "parameters": {"slope": 1}}, {"at": 10, "parameters": {"demand": 17}}]
    moves = [{"at": 15, "target": 6}]
    market = MARKET.replace({"game.changes": changes, "goal.changes": moves, "noise": {}})
    stubborn = {"kind": "explore-then-commit", "exploration": 0, "degree": 1, "initial_estimate": [[-13, 2]]}
    found = rx.simulate(market.replace({"policy": stubborn}), 1, times=range(1, 31), trace=True).isel(run=0)
    t = np.arange(1, 31)
    demand, slope, target = np.where(t < 10, 13, 17), np.where(t < 20, 2, 1), np.where(t < 15, 4, 6)
    price = 13 - 2 * target
    x = np.clip((demand - price) / slope, 0, 10)
    assert_allclose(found.response[:, 0], x)
    assert_allclose(found.cost_gap, np.cumsum((0.5 + price**2) * (x - target) ** 2), atol=1e-12)
    assert_allclose(found.incentive_error, abs(demand - slope * target - price), atol=1e-12)
    assert_allclose(found.estimation_error, (demand - 13) ** 2 + (slope - 2) ** 2, atol=1e-12)
    assert_allclose(found.tracking_error, abs(x - target), atol=1e-12)
    assert experiment_of(found, None).game.changes[1].at == 20
    with compilations() as seen:
        later = {"policy": stubborn, "game.changes": [changes[0], changes[1] | {"at": 12}]}
        rx.simulate(market.replace(later), 1, 30, trace=True)
    assert not seen


@SLOW
def test_a_change_that_the_goal_names_moves_the_target_and_types_may_come_from_a_file(tmp_path):
    (tmp_path / "later.csv").write_text("value\n3\n2\n1\n")
    (tmp_path / "club.toml").write_text("""
        [game]
        cost = "x^2/2 - value*x"
        types = { value = [1, 1, 1] }
        parameters = { wish = 2 }
        lower = 0
        upper = 9
        [[game.changes]]
        at = 3
        types = { value = { file = "later.csv" } }
        [[game.changes]]
        at = 5
        parameters = { wish = 4 }
        [goal]
        social_cost = "sum((x - wish)^2)"
        [policy]
        kind = "oracle"
    """)
    experiment = rx.load(tmp_path / "club.toml")
    found = rx.simulate(experiment, 1, 6, trace=True).isel(run=0)
    assert_allclose(found.incentive, np.repeat([[-1, -1, -1], [1, 0, -1], [-1, -2, -3]], 2, 0), atol=1e-9)
    assert_allclose(found.regret, 0, atol=1e-20)
    with jax.enable_x64(True):
        assert_allclose(rx.rollout(experiment, jax.random.key(0), [6]).incentive_error, 0, atol=1e-12)


@pytest.mark.parametrize(
    "kind", ["raid", *(pytest.param(each, marks=SLOW) for each in ("raid-designed", "raid-repeated"))]
)
def test_other_policies_recover_too_on_both_engines(kind):
    policy = {"kind": kind, "degree": 1, "probe_mean": 6, "threshold_scale": 0.01, "memory": 1000}
    found = rx.simulate(MARKET.replace({"policy": policy}), 64, 12_000)
    assert_same_study(rx.simulate(MARKET.replace({"policy": policy}), 64, 12_000, engine="stepwise"), found)
    assert_mean(found.final_incentive, 9)
    assert found.probes[:, -1].max() < 12_000


@SLOW
def test_no_policy_is_told_of_a_private_change():
    """Not even by the end of a hold that it learns from."""
    policy = {"kind": "raid-designed", "degree": 1, "probe_mean": 6, "threshold_scale": 0.01}
    paths = [
        rx.simulate(MARKET.replace({"policy": policy, "game.changes": changes}), 4, 6000, trace=True).incentive
        for changes in (None, [{"at": 5000, "parameters": {"demand": 13}}])
    ]
    assert_allclose(*paths, rtol=1e-12)


def test_fading_is_weighted_least_squares():
    policy = {"kind": "always-probe", "degree": 1, "probe_mean": 6, "probe_variance": 1, "prior_variance": 1e9}
    changes = {
        "policy": policy | {"memory": 20},
        "noise": {},
        "game.changes": [{"at": 30, "parameters": {"demand": 17}}],
    }
    found = rx.simulate(MARKET.replace(changes), 1, 50, trace=True).isel(run=0)
    roots = np.exp(-(50 - found["round"].values) / 20)[:, None]
    theta = np.linalg.lstsq(roots * np.column_stack([np.ones(50), found.response]), -roots * found.incentive.values)[0]
    assert_allclose(found.theta, theta.T, rtol=1e-5)
    assert_array_equal(found.informative_probes[-1], 50)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([{"at": 5, "parameters": {"demond": 1}}], "did you mean game.changes.parameters.demand"),
        ([{"at": 5, "types": {"value": [1]}}], "the game has no types"),
        ([{"at": 5}], "changes nothing"),
        ([{"at": 5, "parameters": {"demand": [1, 2]}}], "gives demand the shape"),
        ([{"at": 5, "parameters": {"demand": 1}}] * 2, "two entries"),
    ],
)
def test_bad_changes(changes, message):
    with pytest.raises(rx.InputError, match=message):
        MARKET.replace({"game.changes": changes})


def test_a_memory_needs_an_estimator_that_fades_and_a_later_game_is_checked_too():
    with pytest.raises(rx.InputError, match="needs an estimator that can fade"):
        custom.EXPERIMENT.replace({"policy.memory": 100})
    with pytest.warns(rx.RaidWarning) as caught:
        rx.simulate(MARKET.replace({"game.changes": [{"at": 5000, "parameters": {"slope": -1}}]}), 256, 100)
    assert "not-monotone" in {each.message.kind for each in caught}
