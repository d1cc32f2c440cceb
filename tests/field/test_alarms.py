"""`fit` and `status` test their own assumptions."""

import re
import warnings

import numpy as np
import pytest

import raidjax as rx
from tests.support import SLOW

CURES = {"drift": "policy.memory|later rows", "lag": "policy.settle|Hold each price", "spread": "epeated trials"}
RAID = {"degree": 1, "probe_mean": 5, "threshold_scale": 0.1}


def alarms(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    sounded = {each.message.kind: str(each.message) for each in caught if each.message.kind in CURES}
    assert all(re.search(CURES[kind], message) for kind, message in sounded.items())
    return set(sounded)


def campaign(seed, fault, policy=RAID, rounds=100):
    """One agent with p + 2x = 13. It plays gradients, or its demand rises by 4, or it is misread."""
    random, x = np.random.default_rng(seed), 6.5
    planner = rx.Planner(lower=0, upper=10, target=4, policy=policy, seed=seed)
    while planner.round <= rounds:
        price, demand = planner.ask()[0], 13 + 4 * (fault == "drift" and planner.round > 0.6 * rounds)
        x = np.clip(x - (0.1 if fault == "lag" else 0.5) * (2 * x - demand + price), 0, 10)
        reading = np.clip(x + (fault == "spread") * random.normal(0, 0.4), 0, 10)
        planner.tell(reading, price + random.normal(0, 0.3))
    return planner


def of_log(planner, **more):
    return alarms(lambda: rx.fit(planner.history, "observed_p1", "x1", 1, lower=0, upper=10, **more))


@SLOW
@pytest.mark.parametrize("fault", [None, "drift", "lag"])
@pytest.mark.costly
def test_over_200_campaigns_alarms_are_seldom_false_and_seldom_missed(fault):
    planners = [campaign(seed, fault) for seed in range(200)]
    for sounded in ([alarms(each.status) for each in planners], [of_log(each) for each in planners]):
        for kind in CURES:
            share = np.mean([kind in each for each in sounded])
            assert share >= 0.9 if kind == fault else share <= 0.05, (kind, share)


@SLOW
def test_each_fault_sounds_its_alarm_and_its_cure_silences_it():
    policy = RAID
    assert not alarms(campaign(0, None, policy, 300).status)
    for fault, cure in {"drift": {"memory": 50}, "lag": {"settle": 25}}.items():
        assert alarms(campaign(0, fault, policy, 300).status) == {fault}
        cured = campaign(0, fault, policy | cure, 1500)
        assert not alarms(cured.status)
        now = cured.status()
        assert abs(now.incentive - (9 if fault == "drift" else 5)) < 4 * now.incentive_standard_error
    misread = campaign(0, "spread", policy, 300)
    assert alarms(misread.status) == {"spread"}
    assert alarms(lambda: rx.fit(misread.history, "p1", "x1", 1, lower=0, upper=10)) == {"spread"}


@SLOW
def test_the_default_planner_needs_no_cure_and_sounds_no_alarm():
    for fault in ("drift", "lag", "spread"):
        planner = campaign(0, fault, {}, 3000)
        assert not alarms(planner.status)
        assert abs(planner.status().incentive - (9 if fault == "drift" else 5)) < 0.25


def test_a_fit_with_terms_has_the_alarms_too():
    assert [of_log(campaign(0, fault), terms=["1", "x1"]) for fault in (None, "drift", "lag")] == [
        set(),
        {"drift"},
        {"lag"},
    ]
