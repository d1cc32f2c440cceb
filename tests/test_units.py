"""Boxes and prices that are far from zero, or far from a size of one."""

import json
import re
import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.studies.preparation import prepare
from tests.field.test_fit import fit
from tests.support import SLOW, quiet, raidjax

WATER = """
policy.kind = "raid"
[game]
costs = [
    "-400*x1 + 0.30*x1^2 + 0.05*x1*(x1+x2+x3) + 0.0002*x1^3",
    "-320*x2 + 0.20*x2^2 + 0.05*x2*(x1+x2+x3) + 0.0001*x2^3",
    "-500*x3 + 0.80*x3^2 + 0.05*x3*(x1+x2+x3) + 0.0004*x3^3",
]
lower = 0
upper = [500, 600, 300]
[goal]
target = [200, 180, 140]
[noise]
measurement = { kind = "normal", variance = 25 }
"""


def moved(corner=0.0, side=1.0, money=1.0, coupling=0.5, bend=0.3):
    """A game on the unit square, moved to a corner, stretched to a side, and with its prices in other units."""
    z1, z2 = (f"((x{i} - corner)/side)" for i in (1, 2))
    formulas = [f"money*(2*{z1} + coupling*{z2} + bend*{z1}^2 - 1)", f"money*({z1}/2 + 2*{z2} - 1)"]
    parameters = {"corner": corner, "side": side, "money": money, "coupling": coupling, "bend": bend}
    return rx.Game.from_pseudo_gradient(formulas, corner, corner + side, parameters=parameters)


def unit_response(prices, coupling=0.5, bend=0.3):
    z = np.zeros_like(prices)
    for _ in range(200):
        a, b = z.T
        z = np.clip(z - (np.stack([2 * a + coupling * b + bend * a**2, a / 2 + 2 * b], 1) - 1 + prices) / 3, 0, 1)
    return z


@pytest.mark.parametrize(
    ("corner", "dtype"), [(1e9, "float64"), (-1e13, "float64"), pytest.param(1e4, "float32", marks=SLOW)]
)
def test_a_solve_in_a_distant_box_is_right_to_a_few_spacings(x64, corner, dtype):
    prices = np.random.default_rng(0).normal(size=(16, 2)).astype(dtype)
    solved = rx.solve_nash(moved(corner), prices)
    assert solved.converged.all()
    assert abs(np.float64(solved.x) - corner - unit_response(np.float64(prices))).max() <= 4 * np.spacing(
        np.array(abs(corner), dtype)
    )


def test_a_distant_box_still_has_a_type_matrix():
    assert np.isfinite(prepare(rx.Experiment(moved(1e6), {"target": 1e6 + 0.5})).theta).all()


def answers(corner, side, money, shape, prices):
    """What each tool says of the moved game, taken back to the unit square."""
    game, target = moved(corner, side, money, *shape), corner + side * np.array([0.375, 0.5])
    policy = {"features": "legendre", "probe_variance": 0.2 * money**2, "threshold_scale": 0.1}
    experiment = rx.Experiment(game, {"target": target}, {"measurement": {"variance": 1e-4 * money**2}}, policy)
    x, final = np.asarray(rx.solve_nash(game, money * prices).x), rx.simulate(experiment, 2, 1e4).isel(t=-1)
    noisy = money * (prices + 0.01 * np.cos(np.arange(prices.size) ** 2).reshape(prices.shape))
    fitted = fit(noisy, x, lower=corner, upper=corner + side, target=target)
    planner, agents = rx.Planner(experiment), rx.SimulatedAgents(experiment)
    for _ in range(30):
        planner.tell(*agents.answer(planner))
    with quiet():
        now = planner.status()
    rehearsal = (
        prepare(rx.fitted_experiment(fitted)).optimal_incentive if corner > 1e5 * side else fitted.incentive.values
    )
    in_money = final.incentive_error, fitted.incentive, fitted.incentive_standard_error, now.incentive, rehearsal
    return np.concatenate(
        [((x - corner) / side).ravel(), *(np.ravel(each) / money for each in (*in_money, now.incentive_standard_error))]
    )


@SLOW
@pytest.mark.filterwarnings("ignore:payments weigh")  # regret has units, and is not compared
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.costly(2)
def test_every_tool_gives_the_moved_answer_to_a_moved_game(x64, seed):
    rng = np.random.default_rng(seed)
    shape, prices = rng.uniform(-0.5, 0.5, 2), 0.4 * rng.normal(size=(64, 2))
    side, money = 10 ** rng.uniform(-6, 6, 2)
    corner = side * rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 9)
    spacing = np.spacing(abs(corner) + side) / side
    assert_allclose(
        answers(corner, side, money, shape, prices), answers(0, 1, 1, shape, prices), atol=1e-9 + 300 * spacing
    )


@pytest.mark.slow
def test_a_planner_that_starts_from_a_log_has_no_pull_and_a_fresh_one_warns_of_its_own():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 50)
    fitted = fit(10_000 - 0.02 * x + 0.01 * rng.normal(size=50), x, degree=1, target=5)
    assert_allclose(
        rx.Planner(start=fitted).status().incentive, fitted.incentive, atol=fitted.incentive_standard_error.item()
    )
    started = rx.Planner(start=fitted, overrides={"policy.kind": "raid"}).status()
    assert_allclose(started.incentive, fitted.incentive, atol=1e-6)
    assert_allclose(started.incentive_standard_error, fitted.incentive_standard_error, rtol=0.1)

    policy = {"kind": "always-probe", "degree": 1, "features": "legendre", "probe_mean": 9999.9, "probe_variance": 1e-3}
    fresh = rx.Planner(lower=0, upper=10, target=5, policy=policy)
    for _ in range(50):
        fresh.tell(np.clip((10_000 - fresh.ask()) / 0.02, 0, 10))
    with pytest.warns(rx.RaidWarning, match="prior has pulled"):
        fresh.status()


@SLOW
def test_a_fit_of_high_degree_in_a_distant_box_is_exported_whole():
    z = np.random.default_rng(0).uniform(0, 1, (400, 2))
    fitted = fit(-(2 * z + z[:, ::-1] / 2 + 0.3 * np.sin(3 * z) - 1), 1000 + z, degree=5, target=[1000.4, 1000.6])
    assert_allclose(prepare(rx.fitted_experiment(fitted)).optimal_incentive, fitted.incentive, atol=1e-10)


@SLOW
@pytest.mark.filterwarnings("ignore:payments weigh")
def test_advice_for_a_game_in_real_units_works():
    water = rx.Experiment.from_table(tomllib.loads(WATER)).replace({"policy.features": "legendre"})
    with pytest.warns(rx.RaidWarning, match="predicted to work") as caught:
        assert np.isnan(rx.predict(water).threshold_scale)
    advice = re.findall(r"(policy\.\w+) = (\[.*?\]|[\d.e-]+)", str(caught[-1].message))
    assert [path for path, _ in advice] == ["policy.probe_mean", "policy.probe_variance", "policy.threshold_scale"]
    result = rx.simulate(water.replace({path: json.loads(value) for path, value in advice}))
    assert (result.incentive_error[:, -1] < 2).all()
    assert (result.probes[:, -1] < 0.1 * result.t[-1]).all()

    with pytest.warns(rx.RaidWarning, match="no run made a single probe.*probe_mean"):
        idle = rx.simulate(water.replace({"policy.threshold_scale": 1e-12}))
    with quiet():
        assert "no run made a probe" in rx.verify(idle).advice[0].item()


@SLOW
@pytest.mark.costly
def test_tuning_keeps_its_ceiling_or_fails_and_writes_nothing(tmp_path):
    (tmp_path / "water.toml").write_text(WATER)
    done = raidjax("tune", tmp_path / "water.toml", "--steps", 20, "--runs", 16, "--out", tmp_path, "--json")
    found = json.loads(done.stdout)
    kept = found["tuned"]["estimation_error"]["mean"] <= 1.1 * found["max_error"]
    assert (done.exit_code, (tmp_path / "tuned.toml").exists()) == (0 if kept else 1, kept)
