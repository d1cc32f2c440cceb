"""The contract, the baselines, limits on incentives, and targets that move."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import raidjax as rx
from raidjax.extend import Policy, Report, Request
from tests.support import BUILT_IN, LINE, MOVES, SLOW, assert_mean, assert_same_study, compilations, quiet


def traced(policy, changes=None):
    """The incentives of a run with no noise, and its result."""
    with quiet():
        experiment = LINE.replace({"policy": policy, "noise.measurement.variance": 0, **(changes or {})})
        result = rx.simulate(experiment, 2, 400, engine="stepwise", trace=True).isel(run=0)
    return result.incentive.values[:, 0], result


def respond(p):
    return np.clip(-(p + 0.5) / 4, -1, 1)


@pytest.mark.parametrize("kind", [pytest.param(each, marks=[SLOW] * ("raid" not in each)) for each in BUILT_IN])
def test_every_built_in_policy_keeps_the_contract(kind):
    rx.check_policy({"kind": kind})


@pytest.mark.parametrize("kind", ["raid-designed", "raid"])
@pytest.mark.slow
def test_the_contract_holds_under_endogenous_noise_with_a_moving_target(kind):
    noisy = LINE.replace({"noise.endogenous": {"kind": "uniform", "bound": 0.2}, **MOVES})
    rx.check_policy({"kind": kind, "degree": 1, "threshold_scale": 0.02}, noisy)


class Fixed(Policy):
    degree = 1

    def init(self, task):
        return jnp.zeros(1)

    def ask(self, state, t, key, task):
        return state, Request(state, hold=7)

    def tell(self, state, observation, task):
        return state

    def report(self, state, task, eigenvalue=False):
        return Report(state)


class Gullible(Fixed):
    def tell(self, state, observation, task):
        return observation.incentive[0]


class Growing(Fixed):
    def tell(self, state, observation, task):
        return jnp.append(state, 0)


class Fickle(Fixed):
    def ask(self, state, t, key, task):
        return state, Request(state + t / 100, hold=7)


@pytest.mark.parametrize(("policy", "rule"), [(Gullible, "not valid"), (Growing, "as init does"), (Fickle, "hold")])
def test_the_contract_can_fail(policy, rule):
    with pytest.raises(AssertionError, match=rule):
        rx.check_policy(policy())


def test_the_gradient_estimate_follows_its_equation():
    incentives, _ = traced({"kind": "gradient-estimate"})
    theta = np.zeros(3)
    for p in incentives:
        assert_allclose(p, -theta @ 0.3 ** np.arange(3), atol=1e-12)
        xi = respond(p) ** np.arange(3)
        theta += 0.5 / (1 + xi @ xi) * xi * (-p - xi @ theta)


def test_certainty_equivalence_is_ridge_regression_on_every_round():
    incentives, result = traced({"kind": "certainty-equivalent", "initial_estimate": [[1, 1, 0]]})
    design, start = np.vander(respond(incentives), 3, increasing=True), np.array([1, 1, 0])
    expected = np.linalg.solve(design.T @ design + 1e-3 * np.eye(3), 1e-3 * start - design.T @ incentives)
    assert_allclose(result.theta[0], expected, atol=1e-7)
    assert not result.probes.any()


def test_the_social_gradient_follows_its_equation():
    incentives, result = traced({"kind": "social-gradient", "step_size": 3, "step_decay": 0.4})
    assert_allclose(np.diff(incentives), (3 * np.arange(1, 401) ** -0.4 * (respond(incentives) - 0.3))[:-1], atol=1e-12)
    assert result.estimation_error.isnull().all()


def test_dual_ascent_follows_its_equation():
    incentives, _ = traced({"kind": "dual-ascent", "step_size": 3, "step_decay": 0.4})
    assert_allclose(np.diff(incentives), (3 * np.arange(1, 401) ** -0.4 * (respond(incentives) - 0.3))[:-1], atol=1e-12)


@pytest.mark.slow
def test_dual_ascent_finds_the_price_of_a_capacity_and_leaves_a_slack_one_free():
    """With x = 4 - p, the first holds if (4 - λ) + 2·(4 - 2λ) = 7."""
    game = rx.Game.from_pseudo_gradient(["x1 - 4", "x2 - 4"], 0, 9)
    goal = {"social_cost": "(x1 - 4)^2 + (x2 - 4)^2", "constraints": ["x1 + 2*x2 <= 7", "x1 <= 5"]}
    result = rx.simulate(rx.Experiment(game, goal, policy={"kind": "dual-ascent", "step_size": 0.1}), 1, 200)
    assert_allclose(result.final_incentive[0], [1, 2])


def test_the_zeroth_order_method_descends_by_differences():
    p, result = traced({"kind": "zeroth-order", "step_size": 2, "step_decay": 0.2, "radius": 0.3})
    cost, k = (0.5 + p**2) * (respond(p) - 0.3) ** 2, np.arange(1, 201)
    centre, gap = (p[::2] + p[1::2]) / 2, p[::2] - p[1::2]
    assert_allclose(abs(gap), 0.6 * k**-0.25)
    assert_allclose(np.diff(centre), (-2 * k**-0.2 * (cost[::2] - cost[1::2]) / gap)[:-1], atol=1e-12)
    assert_mean(np.sign(gap), 0)
    assert result.probing.all()


def test_thompson_sampling_scatters_as_its_own_error_does():
    """A draw is the estimate's price plus an error of the same variance, which after t rounds at one price is σ²/t."""
    experiment = LINE.replace({"policy": {"kind": "thompson", "degree": 1, "probe_variance": 1}})
    result = rx.simulate(experiment, 256, 400, engine="stepwise", trace=True)
    steps = result.incentive.values[:, -1, 0] - result.incentive.values[:, -2, 0]
    assert_mean(steps**2, 2 * 0.1 / 400, slack=0.1)
    assert_mean(result.incentive_error[:, -1] ** 2, 0.1 / 400, slack=0.1)


def test_explore_then_commit_commits():
    incentives, result = traced({"kind": "explore-then-commit", "exploration": 50})
    assert_array_equal(result.probing, np.arange(400) < 50)
    assert_allclose(incentives[50:], -1.7, atol=1e-3)


def test_dither_shrinks_as_stated():
    incentives, _ = traced({"kind": "dither", "dither": 0.2, "dither_decay": 0.7})
    assert_mean(((incentives + 1.7) ** 2 * np.arange(1, 401) ** 0.7)[20:], 0.2 * 10)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["raid", "raid-designed"])
def test_regret_follows_a_moving_target_within_limits(kind):
    policy = {"kind": kind, "degree": 1, "threshold_scale": 0.02, "min_incentive": -4, "max_incentive": [2]}
    p, result = traced(policy, MOVES)
    t = np.arange(1, 401)
    target = np.select([t >= 301, t >= 120], [0.8, -0.5], 0.3)
    assert -4 <= p.min() < p.max() <= 2
    assert_allclose(result.regret, np.cumsum(((0.5 + p**2) * (respond(p) - target) ** 2) ** 2)[result.t - 1])
    assert (result.incentive_error.sel(t=slice(100, None)) < 0.01).all()
    rx.check_policy(policy, LINE.replace(MOVES))


def test_the_oracle_has_no_regret_whatever_the_target_and_noise():
    experiment = LINE.replace({"policy": {"kind": "oracle"}, "noise.endogenous": {"variance": 1}, **MOVES})
    result = rx.simulate(experiment, 2, 1e15)
    assert_allclose(result[["regret", "incentive_error", "probes"]].to_dataarray(), 0, atol=1e-9)


@pytest.mark.slow
def test_the_staged_engine_keeps_to_the_limits():
    experiment = LINE.replace(
        {"policy": {"kind": "raid", "threshold_scale": 0.02, "min_incentive": -1.6, "max_incentive": 2}}
    )
    with pytest.warns(rx.RaidWarning, match="no policy can reach the target"):
        assert_same_study(*(rx.simulate(experiment, 2, 2000, engine=engine) for engine in ("skipping", "stepwise")))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"policy.min_incentive": 1, "policy.max_incentive": 1}, "must be below"),
        ({"policy.max_incentive": [1, 2]}, "policy.max_incentive"),
        ({"goal.changes": [{"at": 5, "target": 1.1}]}, "goal.changes at 5 must lie inside"),
        ({"goal.changes": [{"at": 5, "target": [0, 0]}]}, "2 entries"),
        ({"goal.changes": [{"at": 5, "target": 0}] * 2}, "two entries"),
        ({"goal.changes": [{"target": 0}]}, "goal.changes.at is missing"),
        ({"goal.changes": {"at": 5, "target": 0}}, "list of tables"),
        ({"policy.max_incentive": 1}, "predictions are for Gaussian probes"),
        (MOVES, "predictions are for one target"),
        ({"goal.target": 1}, "predictions are for a target strictly inside"),
    ],
)
def test_what_is_refused(changes, message):
    with pytest.raises(rx.InputError, match=message):
        rx.predict(LINE.replace(changes))


def test_moving_a_change_of_target_compiles_nothing(unsolved):
    rx.simulate(LINE.replace({"policy": {"kind": "oracle"}, **MOVES}), 2, 400)
    planner = rx.Planner(LINE)
    planner.tell(0 * planner.ask())
    with compilations() as seen:
        later = [{"at": 50, "target": 0.1}, {"at": 60, "target": 0.2}]
        rx.simulate(LINE.replace({"policy": {"kind": "oracle"}, "goal.changes": later}), 2, 400)
        planner.retarget(0.5)
        planner.ask()
    assert not seen
