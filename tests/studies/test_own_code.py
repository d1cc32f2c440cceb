"""Users' functions and policies are keyed on what they compute, and not on who they are."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.extend import Policy, Report, Request
from tests.support import LINE, compilations

KNOBS = {}


@pytest.fixture(autouse=True)
def knobs():
    KNOBS.update(demand=12.0, level=1.0)


def first_cost(x):
    return x[0] * (x[0] + x[1] - KNOBS["demand"])


def second_cost(x):
    return x[1] * (x[0] + x[1] - KNOBS["demand"])


def test_a_game_follows_a_global_that_its_costs_read():
    def build():
        return rx.Game.from_costs([first_cost, second_cost], 0, 10)

    old, solve = build(), jax.jit(lambda game: rx.solve_nash(game, np.zeros(2, "f"), max_steps=8).x)
    assert_allclose(solve(old), 4, rtol=1e-6)
    with compilations() as seen:
        solve(build())
    assert not seen
    KNOBS["demand"] = 18.0
    assert_allclose(solve(build()), 6, rtol=1e-6)
    assert_allclose(rx.solve_nash(old, [0, 0], max_steps=8).x, 6, rtol=1e-6)


class Posting(Policy):
    def init(self, task):
        return jnp.zeros(1)

    def ask(self, state, t, key, task):
        return state, Request(jnp.full(1, self.price()), learns=True)

    def price(self):
        return 1.0

    def tell(self, state, observation, task):
        return observation.incentive[0]

    def report(self, state, task, eigenvalue=False):
        return Report(state)


class Reading(Posting):
    def price(self):
        return KNOBS["level"]


def gap(now):
    return KNOBS["level"] + now.report.incentive[0]


QUIET = LINE.replace({"policy": Posting(), "noise": {}})
# Under the price p the response is x = -(p + 0.5)/4, and the gap in social cost is (0.5 + p²)(x - 0.3)².
CASES = {
    "policy": ({"policy": Reading()}, "cost_gap", lambda c: (0.5 + c**2) * ((c + 0.5) / 4 + 0.3) ** 2),
    "cost": (
        {"game": {"costs": [lambda x: 2 * x[0] ** 2 + KNOBS["level"] * x[0]], "lower": -1, "upper": 1}},
        "cost_gap",
        lambda c: 1.5 * ((1 + c) / 4 + 0.3) ** 2,
    ),
    "social cost": (
        {"goal.social_cost": lambda x, u: KNOBS["level"] * (x[0] - 0.3) ** 2},
        "cost_gap",
        lambda c: c * 0.675**2,
    ),
    "sampler": (
        {"noise.measurement": lambda key, shape: jnp.full(shape, KNOBS["level"])},
        "incentive_error",
        lambda c: 2.7 + c,
    ),
    "metric": ({}, "gap", lambda c: 1 + c),
}


@pytest.mark.parametrize("case", ["policy", *(pytest.param(name, marks=pytest.mark.slow) for name in list(CASES)[1:])])
def test_a_study_and_its_checkpoint_follow_a_global(case, tmp_path):
    changes, variable, expected = CASES[case]
    experiment, options = QUIET.replace(changes), {"metrics": {"gap": gap} if case == "metric" else None}
    assert_allclose(rx.simulate(experiment, 1, 1, checkpoint=tmp_path, **options)[variable], expected(1))
    KNOBS["level"] = 2.0
    assert_allclose(rx.simulate(experiment, 1, 1, **options)[variable], expected(2))
    with pytest.raises(rx.InputError, match="another experiment"):
        rx.simulate(experiment, 1, 2, checkpoint=tmp_path, **options)


def test_a_large_array_is_an_argument_and_may_change_in_place(x64):
    matrix = np.eye(40) + 0.01
    game = rx.Game.from_pseudo_gradient(lambda x: matrix @ x, [-9] * 40, 9)
    assert len(jax.jit(rx.Game.pseudo_gradient).lower(game, np.ones(40)).as_text()) < matrix.size
    matrix *= 2
    assert_allclose(rx.solve_nash(game, np.ones(40), max_steps=4).x, np.linalg.solve(matrix, -np.ones(40)))


class Neural(Posting):
    network: eqx.nn.MLP

    def price(self):
        return self.network(jnp.ones(1))[0]


@pytest.mark.slow
def test_a_network_can_be_a_policys_field_and_be_trained(x64):
    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def loss(network):
        return rx.rollout(QUIET.replace({"policy": Neural(network)}), jax.random.key(0), [2]).cost_gap[0]

    network = eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0))
    before = loss(network)[0]
    assert_allclose(rx.simulate(QUIET.replace({"policy": Neural(network)}), 1, 2).cost_gap[0, -1], before)
    p, slopes = network(jnp.ones(1))[0], loss(network)[1]
    assert_allclose(slopes.layers[-1].bias, 2 * jax.grad(CASES["policy"][2])(p))
    assert loss(eqx.apply_updates(network, jax.tree.map(lambda slope: -0.1 * slope, slopes)))[0] < before


class Misshapen(Posting):
    def report(self, state, task, eigenvalue=False):
        return Report(state, jnp.zeros((1, 5)))


def test_an_estimate_of_the_wrong_shape_is_named():
    with pytest.raises(rx.InputError, match=r"Report.theta of shape \(1, 5\).*\(1, 2\)"):
        rx.simulate(QUIET.replace({"policy": Misshapen()}), 1, 1)


@pytest.mark.slow
def test_a_cost_may_call_back_into_python():
    @jax.custom_jvp
    def exp(x):
        return jax.pure_callback(np.exp, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims")

    exp.defjvp(lambda x, dx: (exp(x[0]), exp(x[0]) * dx[0]))
    game = rx.Game.from_costs([lambda x: exp(x[0]) - 2 * x[0]], -1, 2)
    assert_allclose(rx.simulate(rx.Experiment(game, {"target": 0.5}), 4, 1000).final_incentive, 2 - np.exp(0.5), 1e-10)
    assert not jax.config.jax_enable_x64
