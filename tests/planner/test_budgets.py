"""Every policy keeps to the constraints on the prices, and a learner finds the best prices within a budget."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from tests.support import BUILT_IN, HOUSEHOLDS, PEAK, SLOW, quiet, share_of_gain

DUOPOLY = rx.Experiment(
    rx.Game.from_pseudo_gradient(["2*x1 + x2 - 16", "2*x2 + x1 - 16"], 0, 10),
    {"target": [3, 4]},
    {"measurement": {"variance": 0.01}},
    {"kind": "raid-auto"},
    prices={"constraints": ["p1 + 2*p2 <= 12", "p1 >= 1"]},
)

# The others differ from one of these only in their schedule.
KINDS = sorted(set(BUILT_IN) - {"always-probe", "explore-then-commit", "certainty-equivalent"})


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pytest.param(kind, marks=[SLOW] * (kind != "social-gradient")) for kind in KINDS])
@pytest.mark.costly(2)
def test_every_round_of_every_policy_meets_the_constraints(kind):
    with quiet():
        posted = rx.simulate(
            DUOPOLY.replace({"policy": {"kind": kind}}), 2, 60, engine="stepwise", trace=True
        ).incentive
    assert (posted.values @ [[1, -1], [2, 0]] <= np.add([12, -1], 1e-11)).all()


@SLOW
@pytest.mark.parametrize("budget", [{"prices.constraints": ["sum(p) == 0"]}, {"goal.constraints": ["revenue == 0"]}])
@pytest.mark.costly(1)
def test_a_tariff_with_a_budget_is_learned(budget):
    result = rx.simulate(
        HOUSEHOLDS.replace({"policy": {"kind": "raid-auto"}, "goal.social_cost": PEAK} | budget), 8, 1e4
    )
    assert_allclose(share_of_gain(result), 1, atol=0.1)
    assert_allclose(result.final_incentive, np.tile(result.optimal_incentive, (8, 1)), atol=0.03)


@SLOW
def test_tolls_within_a_budget_are_learned():
    """There are two local optima, of which the second has 95% of the gain."""
    result = rx.simulate(rx.load("nine-node", {"prices.constraints": ["sum(p) <= 10"]}), 4, 1e4)
    assert result.final_incentive.sum("price").max() <= 10 + 1e-9
    assert share_of_gain(result).min() > 0.95 * 0.95


@SLOW
def test_a_live_planner_asks_only_for_prices_that_meet_them():
    planner, agents = rx.Planner(DUOPOLY), rx.SimulatedAgents(DUOPOLY)
    for _ in range(30):
        assert (planner.ask() @ [[1, -1], [2, 0]] <= np.add([12, -1], 1e-11)).all()
        planner.tell(*agents.answer(planner))
