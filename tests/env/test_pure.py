"""The environment, against closed forms, the engines and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from tests.support import SLOW, assert_mean, quiet

KEY = jax.random.key(0)
ONE = rx.Experiment(
    {"costs": ["(x1 - a)^2/2"], "parameters": {"a": 5}, "lower": -9, "upper": 9},
    {"social_cost": "(x1 - 1)^2"},
    policy={"kind": "raid"},
)
PAIR = {"costs": ["exp(x1/3) + x1*(x2 - 6)", "x2^2 + x2*(x1/4 - 9)"], "lower": 0, "upper": 10}
DRAWN = {"context": {"a": {"mean": 5, "variance": 1}}}


def play(env, prices, key=KEY):
    """The rewards, the observations and the rest, with a row for each round."""

    def step(state, turn):
        observation, state, reward, _, truncated, info = env.step(turn[0], state, turn[1])
        return state, {"reward": reward, "observation": observation, "truncated": truncated, **info}

    return jax.lax.scan(step, env.reset(key)[1], (jax.random.split(key, len(prices)), jnp.asarray(prices, float)))[1]


def test_the_reward_is_the_least_cost_less_that_of_the_round_and_an_episode_begins_again():
    env = rx.env.make(ONE.replace({"policy.max_incentive": 6}), horizon=3)
    path = play(env, [0, 4, 50, 1])
    assert path["reward"].dtype == jnp.float32
    assert_allclose(path["reward"], [-16, 0, -4, -9], atol=1e-4)
    assert_allclose(path["observation"][:, 0], [5, 1, 0, 4], atol=1e-5)
    assert path["truncated"].tolist() == [False, False, True, False]
    assert np.isnan(play(env, [np.nan])["reward"]).all()
    with pytest.raises(rx.InputError, match=r"shape \(1,\)"):
        env.step(KEY, env.reset(KEY)[1], [1, 2])


def test_it_shows_the_coming_context_and_the_noisy_total_alone(x64):
    game = {"costs": ["(x1 - a)^2/2", "(x2 - 1)^2/2"], "lower": -9, "upper": 9}
    noise, context = {"response": {"variance": 0.25}}, {"a": [2, 3, 4]}
    env = rx.env.make(rx.Experiment(game, {"target": 0}, noise, meters={"kind": "total"}, context=context))
    assert env.reset(KEY)[0].tolist() == [0, 2]
    total, coming = play(env, np.zeros((3000, env.num_actions)))["observation"].T
    assert env.obs_shape == (2,)
    assert coming[:4].tolist() == [3, 4, 2, 3]
    assert_mean(np.square(total - np.tile([3.0, 4, 5], 1000)), 0.25)


def test_an_agent_is_told_a_target_that_moves_and_never_the_best_prices():
    goal = {"target": 1, "changes": [{"at": 2, "target": 3}]}
    env = rx.env.make(ONE.replace({"goal": goal, "policy.kind": "oracle"}))
    task = env.task(env.step(KEY, env.reset(KEY)[1], 0)[1])
    assert task.target.tolist() == [3]
    assert task.optimal_incentive is None


@pytest.mark.slow
@pytest.mark.costly(2)
@pytest.mark.parametrize(
    ("preset", "changes"),
    [
        (None, DRAWN | {"dynamics": {"kind": "inertial", "rate": 0.3}}),
        ("cubic", {}),
        ("river-basin", {}),
        ("karate-club", {}),
        ("vehicles", {}),
        ("nine-node", {}),
    ],
)
def test_the_prices_of_a_run_give_its_responses_and_its_cost(preset, changes, x64):
    experiment = rx.load(preset, changes) if preset else ONE.replace(changes)
    with quiet():
        run = rx.simulate(experiment, 2, 30, seed=3, trace=True).isel(run=1, t=-1)
    path = play(rx.env.make(experiment), run.incentive.values, jax.random.fold_in(jax.random.key(3), 1))
    assert_allclose(path["response"], run.response, atol=1e-7)
    assert_allclose(-path["reward"].sum(), run.cost_gap, rtol=1e-7)


@pytest.mark.costly(1)
@pytest.mark.parametrize(
    "problem",
    [
        lambda: rx.Experiment(PAIR, {"target": [2, 3]}, dynamics={"kind": "inertial", "rate": 0.5}),
        pytest.param(lambda: rx.Experiment(PAIR | {"constraints": ["x1 + x2 <= 6"]}, {"target": [2, 3]}), marks=SLOW),
        pytest.param(lambda: rx.load("nine-node"), marks=SLOW),
    ],
    ids=["box", "constraints", "roads"],
)
def test_gradients_in_the_prices_agree_with_differences(problem, x64):
    env = rx.env.make(problem())
    prices, direction = np.random.default_rng(0).uniform(0.2, 1, (2, 4, env.num_actions))

    @jax.jit
    @jax.value_and_grad
    def total(prices):
        return play(env, prices)["reward"].sum()

    difference = (total(prices + 1e-5 * direction)[0] - total(prices - 1e-5 * direction)[0]) / 2e-5
    assert abs(difference) > 0.1
    assert_allclose((total(prices)[1] * direction).sum(), difference, rtol=1e-5)


@pytest.mark.slow
def test_a_family_of_games_can_be_mapped_over_and_differentiated(x64):
    def reward(a):
        return play(rx.env.make(ONE.replace({"game.parameters.a": a})), [2])["reward"][0]

    assert_allclose(jax.vmap(jax.grad(reward))(jnp.array([4.0, 7.0])), [-2, -8])


@SLOW
def test_a_derivative_of_the_least_cost_is_right_or_not_a_number(x64):
    """The common price is best where the cost is stationary, unless the goal's constraint holds it back."""
    game = {"marginal_costs": ["x1 - a", "2*x2 - 4"], "parameters": {"a": 5}, "lower": -9, "upper": 9}
    goal = {"social_cost": "(x1 - 1)^2 + (x2 - 2)^2", "constraints": ["x1 <= 9"]}
    experiment = rx.Experiment(game, goal, prices={"kind": "common"})

    @jax.jit
    @jax.value_and_grad
    def reward(a, experiment):
        return play(rx.env.make(experiment.replace({"game.parameters.a": a})), [0])["reward"][0]

    # The least cost is (a - 1)²/5, and that with no price is (a - 1)².
    assert_allclose(reward(5.0, experiment), [-12.8, -6.4])
    assert np.isnan(reward(60.0, experiment.replace({"game.upper": 99, "game.lower": -99}))[1])
