"""Specs, overrides, goals, and the warnings that an experiment earns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import raidjax as rx
from raidjax.spec.load import parse_assignment
from raidjax.studies import diagnostics, outlook, provenance
from raidjax.studies.batch import dispatch
from raidjax.studies.preparation import prepare
from tests.support import ROOT

SPEC = (ROOT / "raidjax/spec/presets/oscillator.toml").read_text()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"policy.probe_varience": 10}, "policy.probe_varience is not a setting; did you mean policy.probe_variance"),
        ({"polcy.gamma": 0.5}, "polcy is not a setting; did you mean policy"),
        ({"policy.gamma": 1}, "policy.gamma must be a number above 0 and below 1"),
        ({"policy.gamma": True}, "policy.gamma must be a number"),
        ({"policy.gamma": "0,5"}, "policy.gamma must be a number"),
        ({"policy.gamma.x": 1}, "policy.gamma is not a table"),
        ({"policy.prior_variance": "1,000"}, "policy.prior_variance must be a number"),
        ({"policy.threshold_scale": np.inf}, "policy.threshold_scale must be a number above 0"),
        ({"policy.kind": "raid-repeated", "policy.margin": 1.2}, "policy.margin must be above 0 and below 1,"),
        ({"policy.kind": "riad"}, "policy.kind must be one of raid,"),
        ({"policy.degree": 2.5}, "policy.degree must be a whole number"),
        ({"policy.degree": 30}, "policy.degree = 30 gives 5,456 features"),
        ({"policy.features": "fourier"}, "policy.features must be one of monomial, legendre"),
        ({"policy.probe_variance": -1}, "policy.probe_variance must be above 0"),
        ({"policy.probe_variance": [1, 2]}, "policy.probe_variance must be a number or have shape"),
        ({"policy.probe_variance": np.ones((3, 3))}, "positive definite"),
        ({"policy.initial_estimate": [[1, 2], [3]]}, "policy.initial_estimate must be a number or a matrix"),
        (
            {"goal.target": [0.5, 1.5, 0.5]},
            "goal.target must lie inside the box: x2 = 1.5 is not between -1 and 1",
        ),
        ({"goal.target": [0.5]}, "goal.target has 1 entries"),
        ({"goal.target": None}, "needs goal.target, goal.social_cost, or both"),
        ({"goal.social_cost": "u4"}, "goal.social_cost: u4 is not defined"),
        ({"goal": None}, r"\[goal\] needs goal.target"),
        ({"game.lower": 2}, "game.lower must not be above game.upper"),
        ({"game.upper": np.inf}, "must be finite"),
        ({"game.upper": None}, "game.upper is missing"),
        ({"game.parameters.a": 1}, "game.parameters.a is not a setting"),
        ({"noise.measurement.variance": -1}, "noise.measurement.variance must be .* at least 0"),
        ({"noise.measurement.variance": [1, 2]}, "noise.measurement.variance has 2 entries"),
        ({"noise.endogenous.kind": "uniform"}, "noise.endogenous.bound is missing"),
        ({"noise.measurement": 0.1}, "noise.measurement must be a table"),
        ({"run.horizon": 0}, "run.horizon must be a whole number from 1"),
        ({"run.horizon": "1e999999999"}, "run.horizon must be a whole number"),
        ({"run.seed": -1}, "run.seed must be a whole number from 0"),
    ],
)
def test_bad_settings_are_refused_by_name(changes, message):
    with pytest.raises(rx.InputError, match=message):
        rx.load("cubic", changes)
    with pytest.raises(rx.InputError, match=message):
        rx.load("cubic").replace(changes)


@pytest.mark.parametrize("typed", [1e6, "1e6", "1,000,000", "1_000_000", " 1000000 ", np.int32(10**6), "1.0e+06"])
def test_a_million_however_it_is_typed(typed):
    assert rx.load("cubic", {"run.horizon": typed}).run.horizon == 10**6


@pytest.mark.parametrize(
    "data",
    [
        SPEC.encode("utf-8-sig"),
        SPEC.encode("utf-16"),
        SPEC.encode("utf-16-le"),
        SPEC.replace("\n", "\r\n").encode(),
        SPEC.replace("\n", "\r").encode(),
        ("# café\n" + SPEC).encode("cp1252"),
        SPEC.replace('"raid"', "“raid”").replace("-", "−").replace(" = ", "\u00a0= ").encode(),
        SPEC.replace("0.5", '"0.5"').replace("= 3", '= "3"').encode(),
        SPEC.replace("[policy]", "[Policy]").replace("gamma", "GAMMA").replace("normal", "Normal").encode(),
    ],
    ids=range(9),
)
def test_files_as_people_save_them(data, tmp_path):
    (tmp_path / "spec.toml").write_bytes(data)
    assert provenance.to_toml(rx.load(tmp_path / "spec.toml")) == provenance.to_toml(rx.load("oscillator"))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (SPEC.replace("gamma = 0.5", "gamma = 0,5").encode(), "line 19.*gamma = 0,5.*no commas"),
        (SPEC.replace("gamma = 0.5", "gamma = 0.5\nGamma = 0.6").encode(), "policy.gamma is given twice"),
        (b"", r"\[game\] is missing"),
        (bytes(range(256)), "not a text file"),
        (b"a = " + b"[" * 100_000, "nested too deeply"),
    ],
    ids=range(5),
)
def test_bad_files(data, message, tmp_path):
    (tmp_path / "spec.toml").write_bytes(data)
    with pytest.raises(rx.InputError, match=message):
        rx.load(tmp_path / "spec.toml")


def test_missing_files(tmp_path):
    with pytest.raises(rx.InputError, match="did you mean cubic"):
        rx.load("cubik")
    with pytest.raises(rx.InputError, match="can't read"):
        rx.load(tmp_path)


def test_overrides():
    base = rx.load("cubic-endogenous")
    changed = base.replace({"policy.prior_variance": 5, "policy.kind": "raid", "noise.endogenous.kind": "uniform"})
    assert (type(changed.policy), changed.policy.prior_variance, changed.policy.threshold_scale) == (rx.Raid, 5, 1e-4)
    assert changed.noise.endogenous.to_table() == {"kind": "uniform", "bound": 0.1}
    assert base.policy.kind == "raid-repeated"
    assert base.replace({"noise.endogenous": None}).noise.endogenous is None
    assert rx.load("oscillator", {"game.parameters.a1": 7}).game.parameters == {"a1": 7, "a2": 5}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.6", 0.6),
        ("raid-repeated", "raid-repeated"),
        ("[1, 2]", [1, 2]),
        ("{bound = 1}", {"bound": 1}),
        ("none", None),
    ],
)
def test_assignments(text, value):
    assert parse_assignment(f"a.b = {text}") == ("a.b", value)


@pytest.mark.usefixtures("x64")
def test_settings_can_be_traced():
    def price(experiment, a1):
        changed = experiment.replace({"game.parameters.a1": a1})
        return changed.game.optimal_incentive(changed.goal.target)[0]

    value, slope = jax.jit(jax.value_and_grad(price, 1))(rx.load("oscillator"), 6.0)
    assert_allclose([value, slope], [-2.23233554, -np.sin(0.5)])


def test_doubtful_settings_warn():
    with pytest.warns(rx.RaidWarning, match="policy.gamma = 0.3 is below 0.5") as caught:
        rx.load("cubic", {"policy.gamma": 0.3})
    assert caught[0].filename == __file__
    with pytest.warns(rx.RaidWarning, match="policy.margin has no effect"):
        rx.load("cubic", {"policy.margin": 0.5})


@pytest.mark.parametrize(
    ("goal", "target", "payment"),
    [
        (
            {"social_cost": "exp(x1) - 2*x1 + (x2 - x1/2)^2 + (u1 - x1)^2 + (u2 + 3)^2"},
            [np.log(2), np.log(2) / 2],
            [np.log(2), -3],
        ),
        ({"social_cost": lambda x, u: ((x - jnp.array([0.1, -0.3])) ** 2).sum()}, [0.1, -0.3], [0, 0]),
        ({"social_cost": "(x1 - u1)^2 + x2^2 + u1^2", "payment": [0.25, 1]}, [0.25, 0], [0.25, 1]),
    ],
)
def test_the_social_optimum_is_found(goal, target, payment):
    task = prepare(rx.load("oscillator", {"goal": goal})).task
    assert_allclose([task.target, task.payment], [target, payment], atol=1e-12)


def test_a_social_cost_without_a_minimiser_is_refused():
    with pytest.raises(rx.InputError, match="no minimiser"):
        rx.simulate(rx.load("oscillator", {"goal": {"social_cost": "x1^2 + x2^2 - u1"}}))


@pytest.mark.usefixtures("x64")
def test_payments_are_for_each_agent():
    game = rx.Game.from_costs(["x1^2", "x2^2 + x3^2"], -9, 9, sizes=[1, 2])
    task = prepare(rx.Experiment(game, {"target": [1, 1, 1], "payment": [10, 20]})).task
    x, p = jnp.array([2.0, 3, 4]), jnp.array([5.0, 6, 7])
    assert_allclose(task.payments(x, p), [15, 53])
    assert_allclose(task.social_cost(x, task.payments(x, p)), 7 + 5**2 + 33**2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"game.parameters.a1": 0.5}, r"not strongly monotone at x = \("),
        ({"goal.social_cost": "(x1 - 0.45)^2 + (x2 + 0.2)^2"}, "don't minimise goal.social_cost"),
        ({"goal.social_cost": "(x1 - 0.5)^2 + (x2 + 0.2)^2 + (u1 - 1)^2"}, "don't minimise goal.social_cost"),
        ({"game.costs": ["x1^2", "x2^2"], "game.upper": 1000}, "legendre"),
    ],
)
def test_warnings_before_a_study(changes, message):
    experiment = rx.load("oscillator", changes)
    with pytest.warns(rx.RaidWarning, match=message), (warnings := diagnostics.Warnings([])):
        warnings.before(0, experiment, prepare(experiment))


def test_a_rounded_minimiser_earns_no_warning():
    experiment = rx.load("oscillator", {"goal": {"target": [0.3333, 0], "social_cost": "(3*x1 - 1)^2 + x2^2 + u1^2"}})
    assert diagnostics.better_point(prepare(experiment).task) is None


def test_probes_that_miss_the_informative_region():
    with pytest.warns(rx.RaidWarning) as caught:
        rx.simulate(rx.load("cubic", {"policy.probe_mean": 100}), runs=64, horizon=1000)
    assert any("probe_mean" in str(w.message) and "probe_variance" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"policy.threshold_scale": 1, "run.horizon": 1e8}, "hopeless", r"1\.\de\+08.*threshold_scale = 0\.0"),
        ({"run.runs": 1e8, "run.horizon": 1e12}, "long", "days"),
    ],
)
def test_a_study_that_is_not_worth_the_wait_says_so_as_it_runs(monkeypatch, changes, kind, message):
    monkeypatch.setattr(dispatch, "SLICE", 0)
    monkeypatch.setattr(outlook, "_WATCHED", 0)
    with pytest.raises(rx.RaidWarning, match=message) as caught:
        rx.simulate(rx.load("cubic", changes), summary=True)
    assert caught.value.kind == kind


def test_python_functions_leave_a_fingerprint():
    def fingerprint(slope):
        game = rx.Game.from_costs([lambda x: slope * x[0] ** 2], -1, 1)
        experiment = rx.Experiment(game, {"target": 0}, {"measurement": jax.random.normal})
        assert provenance.to_toml(experiment) is None
        return provenance.fingerprint(experiment, prepare(experiment))

    assert fingerprint(1) == fingerprint(1) != fingerprint(1.001)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"runs": 0}, "run.runs"),
        ({"engine": "fast"}, "engine must be one of"),
        ({"times": [0, 5]}, "times must be"),
        ({"times": [5, 50], "horizon": 20}, "times must not pass the horizon"),
        ({"trace": True}, "GB of memory.*Trace fewer"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(rx.InputError, match=message):
        rx.simulate(rx.load("cubic"), **arguments)
