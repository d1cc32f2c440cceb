"""The Gymnasium environment, against Gymnasium's own checks and the pure one."""

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.env import Gym
from tests.env.test_pure import ONE
from tests.support import SLOW, assert_mean

FIRST = ["oscillator-v1", "roads-v1", "totals-v1"]
TASKS = FIRST + sorted(set(rx.suite_tasks()) - set(FIRST))


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")  # an action is the prices, in their own units
@pytest.mark.parametrize("task", [pytest.param(task, marks=[SLOW] * (task != FIRST[0])) for task in TASKS])
@pytest.mark.costly(2)
def test_every_task_passes_gymnasiums_checks_and_its_best_prices_can_be_posted(task):
    gym = gymnasium.make(f"raidjax/{task}").unwrapped
    check_env(gym)
    for seed in range(8):
        gym.reset(seed=seed)
        assert gym.action_space.contains(np.asarray(gym._env.world.optimal_incentive))


def test_the_action_space_is_the_same_whatever_the_goal_and_keeps_to_limits():
    spaces = [Gym(ONE.replace({"goal": {"target": target}})).action_space for target in (-7, 1, 8)]
    assert spaces == [gymnasium.spaces.Box(-16, 16, (1,), np.float64)] * 3
    limited = Gym(ONE.replace({"policy.min_incentive": 0})).action_space
    assert (limited.low, limited.high) == (0, 16)


def test_an_episode_ends_with_its_last_observation_and_shows_the_coming_target():
    gym = Gym(ONE.replace({"goal": {"target": 1, "changes": [{"at": 2, "target": 3}]}}), horizon=2)
    with pytest.raises(gymnasium.error.ResetNeeded):
        gym.step(0)
    assert gym.reset()[1]["target"] == 1
    first, second = gym.step(0), gym.step([2.0])
    assert_allclose(
        [first[0][0], first[1], first[4]["target"][0], second[0][0], second[1]], [5, -8, 3, 3, 0], atol=1e-12
    )
    assert (first[3], second[3], gym.task.target) == (False, True, 3)
    with pytest.raises(rx.InputError, match="the action"):
        gym.step(np.nan)


def test_each_reset_draws_a_game_and_each_round_its_noise():
    gym = Gym("oscillator-v1")

    def response(**how):
        gym.reset(**how)
        return gym.step([1, 1])[0]

    assert (response(seed=1) == response(seed=1)).all()
    assert (response(seed=1) != response()).all()
    x = response(options={"game.parameters.a1": 8, "game.parameters.a2": 8})
    assert_allclose(8 * np.sin(x), -1)

    noisy = Gym(ONE.replace({"noise.response": {"variance": 4}}))
    noisy.reset(seed=0)
    assert_mean([(noisy.step(0)[0] - 5) ** 2 for _ in range(500)], 4)
