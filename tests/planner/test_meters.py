"""Planners who read totals, counts or any linear map of the actions."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from benchmarks.towns import town
from raidjax.extend import Policy, Report, Request
from raidjax.problem.identification import goal_is_seen
from raidjax.studies.preparation import prepare
from tests.support import SLOW, assert_mean, assert_same_study, quiet, share_of_gain

TWO = {"marginal_costs": ["x1 - a", "x2 - b"], "parameters": {"a": 2, "b": 6}, "lower": 0, "upper": 10}
TYPES = {"stiffness": {"low": 1, "high": 4}, "need": {"low": 3, "high": 9}}
HOMES = rx.Experiment(
    {"agents": 20, "cost": "stiffness/2*(x - need)^2", "types": TYPES, "lower": 0, "upper": 10},
    {"social_cost": "(total - 60)^2"},
    {"response": {"variance": 1e-4, "relative": True}},
    prices={"kind": "common"},
    meters={"kind": "total"},
)
COUNTED = {"meters.kind": "counts", "noise.response": {"variance": 4e-4, "relative": True}}
NINE = rx.load("nine-node", {"prices": None, **COUNTED})


class Spy(Policy):
    """It posts no prices, and reports all that it was last told of the actions."""

    def init(self, task):
        return 0 * task.target

    def ask(self, state, t, key, task):
        return state, Request(task.unpriced, learns=True)

    def tell(self, state, observation, task):
        return (
            observation.response[0]
            + 100 * (observation.free.shares - 1)
            + 1e3 * (1 - observation.interior.astype(float))
        )

    def report(self, state, task, eigenvalue=False):
        return Report(task.unpriced, jnp.tile(state[:, None], 3))


def test_a_policy_sees_only_the_total_and_regret_is_counted_on_the_true_actions():
    base = rx.Experiment(TWO, {"social_cost": "(x1 + x2 - 5)^2 + x1^2"}, {}, Spy(), meters={"kind": "total"})
    for a, b in ((2, 6), (-1, 8), (5, 3)):  # in the second, an agent is on a bound
        with pytest.warns(rx.RaidWarning, match="more of the actions than the meters show"):
            result = rx.simulate(base.replace({"game.parameters": {"a": a, "b": b}}), 1, 3)
        assert_allclose(result.theta[0, :, 0], [4, 4])
        assert_allclose(result.cost_gap[0, -1], 3 * (9 + max(a, 0) ** 2))


def test_relative_noise_is_a_share_of_each_reading():
    noise, meters = {"response": {"variance": [1e-4, 4e-4], "relative": True}}, {"map": [[1, 1], [0, 2]]}
    x = rx.simulate(rx.Experiment(TWO, {"target": 1}, noise, Spy(), meters=meters), 2000, 1).theta.values[..., 0]
    for reading, mean, deviation in ((x.sum(1), 8, 0.08), (2 * x[:, 1], 12, 0.24)):
        assert_mean(reading, mean)
        assert_mean((reading - mean) ** 2, deviation**2)


@pytest.mark.parametrize(
    ("experiment", "changes", "message"),
    [
        (NINE, {"meters.links": [[1, 5], [2, 9]]}, "meters.links, entry 2, from 2 to 9: there is no such link"),
        (NINE, {"meters.kind": "total"}, "on roads there is no total"),
        (NINE, {"policy.kind": "social-gradient"}, "more than the meters show"),
        (HOMES, {"meters.kind": "counts"}, "counts are for road networks"),
        (HOMES, {"meters": {"map": [[1, 1]]}}, "a column for each of the 20"),
        (HOMES, {"meters": {"map": np.zeros((1, 20))}}, "row 1 of meters.map is all zero"),
        (HOMES, {"noise.response.variance": [1, 1]}, "there are 1 readings"),
        (HOMES, {"noise.measurement": {"variance": 1, "relative": True}}, "can't be relative"),
        (HOMES, {"policy.kind": "externality"}, "more than the meters show"),
        (HOMES, {"policy.kind": "gradient-estimate"}, "which the meters hide"),
    ],
)
def test_meters_that_do_not_fit_are_refused(experiment, changes, message):
    with pytest.raises(rx.InputError, match=message):
        experiment.replace(changes)


def test_it_knows_when_the_counts_give_every_flow():

    links = NINE.game.map.link_ends().tolist()
    # Trips are conserved at each node, so one link's flow follows from all the others.
    for counted, seen in ((links, True), (links[1:], True), (links[:4], False)):
        task = prepare(NINE).task
        box = NINE.replace({"meters.links": counted})._box
        assert goal_is_seen(dataclasses.replace(task, box=dataclasses.replace(task.box, meters=box.meters))) == seen


@SLOW
@pytest.mark.costly(1)
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"game.cost": "stiffness*exp(x - need) - 5*x"},
        {"game.cost": "1e4*stiffness*(x - need)^2 - 1e6*x"},
        {"prices": None},
        {"dynamics": {"kind": "inertial", "rate": 0.3}},
        {"game.changes": [{"at": 800, "types": {"need": {"low": 5, "high": 11}}}]},
        {"policy": {"kind": "raid", "threshold_scale": 0.1}},
    ],
    ids=["plain", "curved", "units", "personal", "lag", "shift", "raid"],
)
def test_a_goal_on_the_total_is_met_from_the_total_alone(changes):
    total = rx.simulate(HOMES.replace(changes), 4, 2000).final_response.sum("action")
    assert_allclose(total, 60, atol=1.5)  # it is about 120 with no prices


@SLOW
@pytest.mark.costly(0)
def test_the_vehicles_fill_the_valley_with_only_their_total_metered():
    experiment = rx.load("vehicles", {"meters.kind": "total", "goal.social_cost": "sum((base + total)^2)/2"})
    result, base = rx.simulate(experiment, 2, 1000), experiment.game.parameters["base"]
    levels = np.linspace(0, 200, 200_001)
    level = np.interp(result.final_response[0].sum(), np.maximum(levels[:, None] - base, 0).sum(1), levels)
    assert_allclose(result.optimal_social_cost, (np.maximum(base, level) ** 2).sum() / 2, rtol=1e-8)
    assert (share_of_gain(result) > 0.98).all()


@SLOW
@pytest.mark.costly(0)
def test_a_town_is_learned_from_noisy_counts():
    assert share_of_gain(rx.simulate(rx.Experiment(town(25, 25, 10, 1.0)).replace(COUNTED), 1, 1000)) > 0.97


@SLOW
@pytest.mark.costly(0)
def test_a_poor_fit_of_light_traffic_gives_no_tolls_that_do_harm():
    result = rx.simulate(rx.Experiment(town(401, 25, 10, 0.6)).replace(COUNTED), 4, times=[400, 600, 800, 1000])
    assert (result.excess_cost < result.unpriced_social_cost - result.optimal_social_cost).all()


@SLOW
@pytest.mark.costly(0)
def test_where_no_toll_can_help_the_counts_lead_to_none_that_hurts():
    result = rx.simulate(rx.Experiment(town(400, 25, 10, 0.3)).replace(COUNTED), 2, times=[200, 400, 1000])
    assert result.unpriced_social_cost == pytest.approx(result.optimal_social_cost)
    assert (result.excess_cost < 1e-4 * result.unpriced_social_cost).all()


@SLOW
@pytest.mark.costly(0)
def test_the_feeder_keeps_to_its_plan_through_the_seasons():
    experiment = rx.load("feeder")
    result = rx.simulate(experiment, 2, trace=True)
    miss = result.response.values.reshape(2, 364, 30, 4).sum(2) - experiment.game.parameters["planned"]
    late = ~result.probing.values & (result["round"].values > 60)[None]
    assert (miss[late] ** 2).sum(1).mean() < 0.02 * 946  # which is the mean with no prices


@SLOW
@pytest.mark.costly(0)
def test_a_rollout_behind_meters_is_a_run_of_the_study(x64):
    path = rx.rollout(HOMES, jax.random.fold_in(jax.random.key(0), 0), [200])
    assert_allclose(path.regret, rx.simulate(HOMES, 1, 200).regret[0, -1], rtol=1e-3)


def test_the_derivative_of_a_rollout_behind_meters_is_refused():
    def regret(variance):
        experiment = HOMES.replace({"prices": None, "noise.response.variance": variance})
        return rx.rollout(experiment, jax.random.key(0), [10]).regret[0]

    with pytest.raises(rx.InputError, match="no derivative"):
        jax.grad(regret)(1e-4)


@SLOW
def test_counts_are_learned_in_a_study_that_resumes(tmp_path):
    rx.simulate(NINE, 1, 300, checkpoint=tmp_path)
    result = rx.simulate(NINE, 1, 2000, checkpoint=tmp_path)
    assert_same_study(result, rx.simulate(NINE, 1, 2000))
    assert share_of_gain(result) > 0.97


@SLOW
@pytest.mark.costly(1)
@pytest.mark.parametrize("experiment", [HOMES, NINE], ids=["totals", "counts"])
def test_a_live_planner_and_a_fit_take_the_readings(experiment, tmp_path):
    planner, agents = rx.Planner(experiment), rx.SimulatedAgents(experiment)
    for _ in range(600):
        planner.tell(*agents.answer(planner))
    planner.save(tmp_path / "state.json")
    planner = rx.Planner.load(tmp_path / "state.json")
    assert "stiffness" not in (tmp_path / "state.json").read_text()
    assert experiment is HOMES or (planner.campaign.game.roads[:, 3] == 1).all()  # it keeps none of the links' times
    fitted, best = rx.fit(planner.history[::3], spec=experiment), rx.best_prices(experiment)
    started = rx.Planner(experiment, start=fitted)
    with pytest.raises(rx.InputError, match="readings"):
        started.ask(), started.tell([1, 2, 3])
    with jax.enable_x64(True):
        for incentive in (planner.status().incentive, fitted.incentive.values, started.status().incentive):
            environment = prepare(experiment)
            cost = environment.task.cost(environment.outcome(jnp.asarray(incentive)).x, jnp.asarray(incentive))
            assert cost - best.social_cost < 0.05 * (best.unpriced_social_cost - best.social_cost)


@SLOW
@pytest.mark.costly(0)
def test_the_interval_of_a_fit_of_totals_covers():
    random, scope, covered = np.random.default_rng(0), HOMES.game.scope(), 0
    best, (stiffness, need) = rx.best_prices(HOMES).incentive.item(), (scope.types[name] for name in TYPES)
    for _ in range(100):
        p = best + random.normal(size=60)
        total = np.clip(need - p[:, None] / stiffness, 0, 10).sum(1) + 2 * random.normal(size=60)
        with quiet():
            fitted = rx.fit(p, total, spec=HOMES)
        covered += bool(fitted.incentive_lower < best < fitted.incentive_upper)
    assert covered >= 95 - 4 * 2.2
