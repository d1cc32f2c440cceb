"""The suite: its fixed games, its scores against closed forms, and the default planner on every task."""

import hashlib
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.analysis.suite import GAMES, task_games
from raidjax.spec.load import read_tables
from tests.support import SLOW, raidjax

SMALLEST = "oscillator-v1"
ASCENT = {"kind": "dual-ascent", "step_size": 2, "step_decay": 0}
DIGESTS = {
    "context-v1": "7093f172",
    "cubic-v1": "baa31d36",
    "curved-v1": "4973a50c",
    "drift-v1": "4d0d940f",
    "lag-v1": "dab779de",
    "moving-v1": "8b626bc6",
    "network-v1": "e767043f",
    "noisy-v1": "a04e78e9",
    "oscillator-v1": "61344926",
    "roads-v1": "7cfa56e6",
    "shocks-v1": "711809cc",
    "tariff-v1": "fc8b0166",
    "totals-v1": "61d239ac",
    "units-v1": "769b87d2",
}


def ascent(env):
    """The rule of `ASCENT`, as an agent."""
    (_, info), price, truncated = env.reset(), np.zeros(2), False
    while not truncated:
        x, _, _, truncated, info = env.step(price)
        assert set(info) == {"incentive", "target"}
        price = price + 2 * (x - info["target"])


def digest(name):
    text = json.dumps([read_tables(name), task_games(name, GAMES)[1]])
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def test_a_task_never_changes_under_its_name():
    """Published scores rest on these. To change a task, add one with the next version."""
    assert {name: digest(name) for name in rx.suite_tasks()} == DIGESTS


def test_the_games_differ_and_the_pilot_has_others():
    scored, pilot = (task_games(SMALLEST, 50, pilot)[1] for pilot in (False, True))
    assert scored[:3] == task_games(SMALLEST, 3)[1]
    for key in ("game.parameters.a1", "run.seed"):
        assert len({game[key] for game in scored + pilot}) == 100


@pytest.mark.slow
def test_an_agent_scores_what_the_same_rule_does_as_a_policy_and_no_prices_gain_nothing():
    idle = {"kind": "social-gradient", "step_size": 1e-30, "step_decay": 0}
    scores = rx.suite([ascent, ASCENT, idle], SMALLEST, 2).isel(task=0)
    assert_allclose(scores.game_regret[0], scores.game_regret[1], rtol=1e-9)
    assert_allclose(scores.game_cost_gap[0], scores.game_cost_gap[1], rtol=1e-9)
    assert_allclose(scores.gain, [1, 1, 0], atol=1e-9)
    # With no prices the oscillators rest at zero.
    assert_allclose([scores.regret[2], *scores.unpriced_regret], 1000 * ((0.5**2 + 0.2**2) / 2) ** 2)
    assert rx.plot_suite(scores.expand_dims("task"), title="$\\bad{")._repr_png_()


@pytest.mark.slow
def test_the_command_tunes_what_is_left_open_and_writes_a_table_and_a_figure(tmp_path):
    size = ["--task", SMALLEST, "--games", 3, "--policy", "dual-ascent", "--set", "policy.step_decay=0"]
    row = json.loads(raidjax("suite", *size, "--out", tmp_path, "--json").stdout)["policies"]["dual-ascent"][SMALLEST]
    assert set(row["tuned"]) == {"step_size"}
    assert row["regret_lower"] < row["regret"] < row["regret_upper"]
    assert row["regret"] < rx.suite(ASCENT | {"step_size": 0.5}, SMALLEST, 3).regret
    assert_allclose(pd.read_csv(tmp_path / "suite.csv").regret, row["regret"])
    assert (tmp_path / "suite.png").exists()
    assert "100.0%" in raidjax("suite", *size, "--no-tune").stdout
    assert raidjax("suite", "--set", "game.lower=0").exit_code == 2


def twice(env):
    env.reset()
    env.step([0, 0])
    env.reset()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policy": "rade"}, "policy.kind"),
        ({"policy": {"kind": "raid", "gama": 1}}, "did you mean"),
        ({"policy": {"max_incentive": 3}}, "part of each task"),
        ({"policy": rx.Raid}, r"Raid\(\)"),
        ({"policy": ["raid", "raid"]}, "twice"),
        ({"policy": lambda env: env.reset()}, "all 1,000 steps"),
        ({"policy": twice}, "one episode"),
        ({"tasks": "cubic"}, "cubic-v1"),
        ({"games": 1}, "games"),
    ],
)
def test_what_is_refused(arguments, message):
    with pytest.raises(rx.InputError, match=message):
        rx.suite(**{"tasks": SMALLEST, "games": 2, **arguments})


@SLOW
def test_a_task_that_a_policy_cannot_serve_has_the_reason_and_no_score():
    scores = rx.suite("dual-ascent", "roads-v1", 2)
    assert "private" in scores.refusal.item()
    assert scores.regret.isnull().all()


@SLOW
@pytest.mark.parametrize("task", sorted(rx.suite_tasks(), key=lambda task: task not in ("moving-v1", "lag-v1")))
@pytest.mark.costly(2)
def test_the_default_planner_wins_the_gain_with_far_less_regret_than_no_prices(task):
    scores = rx.suite(tasks=task, games=8)
    assert scores.game_gain.min() > 0.95
    assert scores.regret < scores.unpriced_regret / 3
