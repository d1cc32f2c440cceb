"""Agents who lag, against closed forms and against NumPy."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import raidjax as rx
from raidjax.engines.rounds import Draws
from raidjax.extend import Dynamics, reals, setting
from tests.support import LINE, SLOW, assert_mean, assert_same_study, mark, quiet, raidjax

INERTIAL = {"dynamics": {"kind": "inertial", "rate": 0.5}}
GRADIENT = {"dynamics": {"kind": "gradient", "step": 0.1}}
BEST = {"dynamics": {"kind": "best-response", "rate": 0.6}}
RAID = LINE.replace({"policy": {"kind": "raid", "degree": 1, "threshold_scale": 0.05}})
# G₀ = 2x, with unit probes in every round, far from the bounds.
SLOPE = LINE.replace(
    {
        "game": rx.Game.from_theta([[0.0, 2.0]], -50, 50),
        "policy": {"kind": "always-probe", "degree": 1, "probe_variance": 1},
    }
)


def slopes(changes, horizon=20_000):
    with quiet():
        return rx.simulate(SLOPE.replace(changes), 64, horizon).theta.sel(feature="x1").values


@pytest.mark.slow
def test_least_squares_finds_the_closed_forms():
    assert_mean(slopes(INERTIAL), 3.0)
    assert_mean(slopes(INERTIAL | {"policy.settle": 2}), 2 * (2 - 0.75))
    assert_mean(slopes(INERTIAL | {"policy.settle": 20}, 100_000), 2.0)


@pytest.mark.parametrize(
    ("policy", "slope"),
    [
        ({}, 1.6),
        pytest.param({"policy.kind": "raid-repeated", "policy.threshold_scale": 10}, 2.0, marks=SLOW),
        ({"policy": {"kind": "raid-auto", "degree": 1}}, 2.0),
    ],
)
def test_noisy_readings_flatten_the_slope_unless_trials_are_repeated(policy, slope):
    assert_mean(slopes({"noise.response": {"variance": 0.0625}} | policy), slope)


@pytest.mark.parametrize("kind", ["raid", *(pytest.param(each, marks=SLOW) for each in ("raid-designed", "raid-auto"))])
def test_inertia_at_rate_one_is_no_inertia(kind):
    plain = RAID.replace({"policy.kind": kind})
    a, b = (rx.simulate(each, 8, 2000, trace=True) for each in (plain, plain.replace(INERTIAL | {"dynamics.rate": 1})))
    assert (abs(a.response) == 1).any() or kind != "raid", "the test needs responses on a bound"
    for name in ("incentive", "response", "probing"):
        assert_array_equal(b[name], a[name])
    assert_same_study(b, a)
    assert not b.lag.max()


# Three coordinates, of which the first agent owns two, with G₀ = Ax + x³/10 - b.
A, B = np.array([[2, 0.5, 0.4], [0.5, 3, -0.3], [0.2, 0.6, 1.5]]), np.array([1.0, -2, 0.5])
SHOCKS = {"endogenous": {"kind": "uniform", "bound": 0.3}}
TRIO = rx.Experiment(
    rx.Game.from_pseudo_gradient(
        [f"{a}*x1 + {b}*x2 + {c}*x3 + x{i + 1}^3/10 - {B[i]}" for i, (a, b, c) in enumerate(A)],
        -1,
        [1, 2, 1],
        sizes=[2, 1],
    ),
    {"target": [0.2, 0.1, -0.3]},
    SHOCKS,
    {"kind": "always-probe", "degree": 1, "probe_variance": 3},
)


def on_box(forces):
    """The equilibrium of some forces on that box, by many small projected steps."""
    x = np.zeros(3)
    for _ in range(250):
        x = np.clip(x - 0.25 * forces(x), -1, [1, 2, 1])
    return x


def marginal(x):
    return A @ x + x**3 / 10 - B


def against(own, x):
    return np.append(marginal(np.append(own[:2], x[2]))[:2], marginal(np.append(x[:2], own[2]))[2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dynamics", "step"),
    [
        (INERTIAL, lambda x, p: x + 0.5 * (on_box(lambda y: marginal(y) + p) - x)),
        (GRADIENT, lambda x, p: np.clip(x - 0.1 * (marginal(x) + p), -1, [1, 2, 1])),
        (BEST, lambda x, p: x + 0.6 * (on_box(lambda y: against(y, x) + p) - x)),
    ],
    ids=["inertial", "gradient", "best-response"],
)
def test_a_transcription_with_the_same_draws_has_the_same_path(dynamics, step):
    experiment = TRIO.replace(dynamics)
    with quiet():
        found = rx.simulate(experiment, 1, 60, 5, "stepwise", trace=True).isel(run=0)
    with jax.enable_x64(True):
        keys = Draws.of(jax.random.fold_in(jax.random.key(5), 0), 1).endogenous[0].key(jnp.arange(60))
        shocks = np.asarray(jax.vmap(lambda key: experiment.noise.endogenous.sample(key, 3, float))(keys))
    x, path, prices = on_box(marginal), [], found.incentive.values
    for price in prices + shocks:
        path.append(x := step(x, price))
    assert_allclose(found.response, path, atol=1e-9)
    assert_allclose(found.lag[-1], np.linalg.norm(x - on_box(lambda y: marginal(y) + price)), rtol=1e-6)
    inside = ((np.array(path) > -1 + 1e-12) & (np.array(path) < np.array([1, 2, 1]) - 1e-12)).all(1)
    design = np.column_stack([np.ones(60), path])[inside]
    theta = -np.linalg.solve(design.T @ design + 1e-3 * np.eye(4), design.T @ prices[inside]).T
    assert_allclose(found.theta, theta, atol=1e-6)
    assert found.attrs["backend"] == "fused"


CROWD = rx.Experiment(
    rx.Game.from_population(
        "sum(x^2/2 - value*x + x*total/10)",
        0,
        2,
        size=3,
        types={"value": [[1, 2, 4], [3, 1, 0], [2, 2.5, 1], [0, 1, 1.5]]},
        constraints=["sum(x) == 3"],
    ),
    {"target": 1},
    policy={"kind": "oracle"},
)


def on_budget(points):
    """Each row's nearest point with entries from 0 to 2 that sum to 3."""
    levels = [optimize.brentq(lambda s, y=y: np.clip(y - s, 0, 2).sum() - 3, -50, 50, xtol=1e-14) for y in points]
    return np.clip(points - np.array(levels)[:, None], 0, 2)


@SLOW
@pytest.mark.parametrize("dynamics", [GRADIENT, BEST], ids=["gradient", "best-response"])
@pytest.mark.costly(1)
def test_a_population_with_budgets_moves_as_in_numpy(dynamics):
    found, value = rx.simulate(CROWD.replace(dynamics), 1, 20, trace=True).isel(run=0), CROWD.game.types["value"]
    price, x = found.incentive.values[0].reshape(4, 3), np.ones((4, 3))
    for _ in range(100):
        x = on_budget(x - 0.5 * (1.1 * x + x.sum(0) / 10 - value))
    for response in found.response.values:
        if dynamics is GRADIENT:
            x = on_budget(x - 0.1 * (1.1 * x + x.sum(0) / 10 - value + price))
        else:
            x = x + 0.6 * (on_budget((value - price - (x.sum(0) - x) / 10) / 1.2) - x)
        assert_allclose(response, x.ravel(), atol=1e-8)


@SLOW
@pytest.mark.parametrize("kind", ["gradient", "best-response"])
def test_drivers_move_as_in_numpy_and_the_externality_is_the_toll(kind):
    """Two roads, which take 10 + x/10 and 20 + x/20 minutes, for 300 trips."""
    roads = rx.Game.from_roads([[1, 2, 100, 10, 1, 1], [1, 2, 400, 20, 1, 1]], {(1, 2): 300})
    dynamics = {"kind": kind, "step": 2} if kind == "gradient" else {"kind": kind, "rate": 0.02}
    with quiet():
        found = rx.simulate(rx.Experiment(roads, policy={"kind": "externality"}, dynamics=dynamics), 1, 150, trace=True)
    x, tolls = 500 / 3, np.zeros(2)
    for posted, response in zip(found.incentive.values[0], found.response.values[0], strict=True):
        dearer = 10 + x / 10 + tolls[0] - (20 + (300 - x) / 20 + tolls[1])
        if kind == "gradient":
            x -= dearer
        else:  # at the start the two tie, and rounding decides
            x = x + 0.02 * (300 * (dearer < 0) - x) if abs(dearer) > 1e-6 else response[0]
        assert_allclose([*posted, *response], [*tolls, x, 300 - x], atol=1e-5)
        tolls += 0.1 * (np.array([x / 10, (300 - x) / 20]) - tolls)
    assert_allclose(x, 400 / 3, atol=0.01 if kind == "gradient" else 6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        INERTIAL | {"policy.settle": 7, "goal.changes": [{"at": 1500, "target": -0.4}]},
        GRADIENT | {"policy.kind": "raid-designed", "policy.settle": 3, "policy.memory": 700},
        BEST | {"policy.kind": "raid-auto", "noise.response": {"variance": 1e-3}},
        INERTIAL | {"policy.kind": "raid-repeated", "noise": SHOCKS, "policy.settle": 2},
    ],
    ids=["raid", "raid-designed", "raid-auto", "raid-repeated"],
)
def test_engines_agree_and_a_resumed_study_is_an_unbroken_one(changes, tmp_path):
    experiment, times = RAID.replace(changes), [10, 333, 1001, 4000]
    with quiet():
        whole = rx.simulate(experiment, 8, times=times)
        assert_same_study(rx.simulate(experiment, 8, times=times, engine="stepwise"), whole)
        rx.simulate(experiment, 8, times=times[:3], checkpoint=tmp_path)
        mark(tmp_path, "tally.boundary_contacts")
        resumed = rx.simulate(experiment, 8, times=times, checkpoint=tmp_path)
    assert (whole.engine, whole.backend) == ("skipping", "fused")
    assert (resumed.boundary_contacts > whole.boundary_contacts).all(), "it must have gone on from the checkpoint"
    assert_same_study(resumed.drop_vars("boundary_contacts"), whole.drop_vars("boundary_contacts"))


@pytest.mark.slow
def test_once_agents_have_settled_the_rounds_are_skipped():
    """From x = -1/8, the way left to the target halves in each round, and a round costs (½ + p*²) times its square."""
    found = rx.simulate(LINE.replace(INERTIAL | {"policy": {"kind": "oracle"}}), 1, 10**14)
    assert_allclose(found.cost_gap[0, -1], (0.5 + 1.7**2) * 0.425**2 / 3, rtol=1e-9)


@SLOW
def test_a_rollout_has_the_path_and_the_derivatives(x64):
    experiment, key = TRIO.replace(BEST | {"noise": {}, "policy": {"kind": "oracle"}}), jax.random.key(0)

    def regret(rate, target):
        return rx.rollout(experiment.replace({"dynamics.rate": rate, "goal.target[0]": target}), key, [30]).regret[0]

    value, slopes = jax.jit(jax.value_and_grad(regret, (0, 1)))(0.6, 0.2)

    def simulated(rate, target):
        return rx.simulate(experiment.replace({"dynamics.rate": rate, "goal.target[0]": target}), 1, 30).regret[0, -1]

    assert_allclose(value, simulated(0.6, 0.2), rtol=1e-9)
    moves = [simulated(0.6 + a, 0.2 + b) - simulated(0.6 - a, 0.2 - b) for a, b in 1e-5 * np.eye(2)]
    assert_allclose(slopes, np.array(moves) / 2e-5, rtol=1e-6)


def warned(experiment):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = rx.simulate(experiment, 1, 200)
    return result, {each.message.kind: str(each.message) for each in caught}


@pytest.mark.slow
def test_cycles_and_lag_are_reported():
    """On G₀ = 4x + ½, gradient play converges for steps below ½."""
    oracle = LINE.replace(GRADIENT | {"policy": {"kind": "oracle"}})
    assert not warned(oracle.replace({"dynamics.step": 0.45}))[1]
    assert not warned(oracle.replace({"dynamics.step": 1e-6}))[1]
    for step, how in ((0.5, "cycle about"), (0.7, "cycle about"), (0.5003, "move away")):
        result, given = warned(oracle.replace({"dynamics.step": step}))
        assert how in given["unsettled"]
        assert result.lag[0, -1] > 0.4
    assert "policy.settle = 7 " in warned(SLOPE.replace(INERTIAL))[1]["lag"]
    assert not warned(SLOPE.replace(INERTIAL | {"policy.settle": 7}))[1]


PULL = {"strength": 0.3}


class Heavy(Dynamics):
    kind = "heavy-ball"

    step: float = setting(reals(gt=0), 0.1)

    def init(self, x):
        return {"velocity": jnp.zeros_like(x)}

    def respond(self, x, memory, situation):
        velocity = PULL["strength"] * memory["velocity"] - self.step * situation.gradient(x)
        return x + velocity, {"velocity": velocity}


@pytest.mark.slow
def test_dynamics_of_your_own(monkeypatch, tmp_path):
    experiment = LINE.replace({"policy": {"kind": "oracle"}, "dynamics": {"kind": "heavy-ball", "step": 0.05}})
    for strength in (0.3, 0.6):
        monkeypatch.setitem(PULL, "strength", strength)
        x, velocity, gap = -0.125, 0, 0
        for _ in range(500):
            x += (velocity := strength * velocity - 0.05 * 4 * (x - 0.3))
            gap += (0.5 + 1.7**2) * (x - 0.3) ** 2
        assert_allclose(rx.simulate(experiment, 1, 500, checkpoint=tmp_path / str(strength)).cost_gap[0, -1], gap)
    with pytest.raises(rx.InputError, match="computed something else"):
        rx.simulate(experiment, 1, 600, checkpoint=tmp_path / "0.3")


class Forgetful(Dynamics):
    def respond(self, x, memory, situation):
        return situation.equilibrium


class Wild(Dynamics):
    def respond(self, x, memory, situation):
        return x / 0, memory


def test_bad_dynamics_are_named():
    oracle = LINE.replace({"policy": {"kind": "oracle"}})
    with pytest.raises(rx.InputError, match=r"Forgetful\.respond must return the actions and the memory"):
        rx.simulate(oracle.replace({"dynamics": Forgetful()}), 1, 10)
    result, given = warned(oracle.replace({"dynamics": Wild()}))
    assert ({*given}, result.solver_failures.item()) == ({"diverging", "solver"}, 200)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics.kind": "inertial"}, "dynamics.rate is missing"),
        (INERTIAL | {"dynamics.rate": 1.5}, "dynamics.rate must be a number above 0 and at most 1"),
        ({"dynamics.kind": "lazy"}, "equilibrium, inertial, best-response, gradient"),
        ({"policy.settle": 2.5}, "policy.settle must be a whole number"),
        ({"noise.response": {"variance": [1, 2]}}, "2 entries, but there are 1 actions"),
    ],
)
def test_bad_settings(changes, message):
    with pytest.raises(rx.InputError, match=message):
        RAID.replace(changes)


@pytest.mark.parametrize(
    "setting", ['dynamics={kind="inertial", rate=0.5}', "noise.response.variance=1", "policy.memory=99"]
)
def test_what_theory_does_not_cover_is_refused(setting):
    done = raidjax("predict", "cubic", "--set", setting)
    assert (done.exit_code, "predictions are for" in done.stderr) == (2, True)
