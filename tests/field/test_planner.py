"""The live planner."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import raidjax as rx
from raidjax.field import state_file
from tests.field.test_fit import fit, measured
from tests.support import BUILT_IN, LINE, MOVES, quiet, raidjax

LAGGING = {"dynamics": {"kind": "inertial", "rate": 0.9}, "noise.response": {"variance": 0.01}, **MOVES}
NOISY = {"noise.endogenous": {"kind": "uniform", "bound": 0.2}, **MOVES}
LEARNING = {"degree": 1, "threshold_scale": 0.02}


def play(planner, agents, rounds):
    while planner.round <= rounds:
        planner.tell(*agents.answer(planner))
    return planner


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "changes"),
    [
        *(
            pytest.param({"kind": kind}, {}, marks=() if kind == "raid" else pytest.mark.slow)
            for kind in BUILT_IN
            if kind not in ("oracle", "externality")
        ),
        ({"kind": "raid-designed", **LEARNING, "min_incentive": -4, "max_incentive": [2]}, MOVES),
        ({"kind": "raid-designed", **LEARNING}, NOISY),
        ({"kind": "raid-auto", "settle": 3, "memory": 90}, LAGGING),
        ({"kind": "raid-designed", **LEARNING, "settle": 3}, {"dynamics": LAGGING["dynamics"]}),
    ],
    ids=lambda value: value.get("kind", len(value)),
)
@pytest.mark.costly(4)
def test_it_issues_the_incentives_of_simulate_though_saved_at_every_call(tmp_path, policy, changes):
    experiment, path = LINE.replace({"policy": policy, "run.seed": 2**40, **changes}), tmp_path / "state.json"
    with quiet():
        expected = rx.simulate(experiment, 2, 400, trace=True).isel(run=0)
    agents, planner = rx.SimulatedAgents(experiment), rx.Planner(experiment)
    while planner.round <= 400:
        saving = planner.round < 20 or planner.round % 17 == 0
        for call in (rx.Planner.ask, lambda planner: planner.tell(*agents.answer(planner))):
            call(planner)
            if saving:
                planner.save(path)
                planner = rx.Planner.load(path)
    with quiet():
        history, now = planner.history.query("trial == 1"), planner.status()
    assert_allclose(history.p1, expected.incentive[:, 0], rtol=1e-7, atol=1e-9)
    assert_array_equal(history.probing, expected.probing)
    assert (len(planner.history), now.probes) == (expected.trials[-1], expected.probes[-1])
    assert "theta" not in json.loads(path.read_text())["spec"]["game"]


@pytest.mark.slow
def test_retargeting_is_a_change_of_goal():
    experiment = LINE.replace({"policy": {"kind": "raid-designed", **LEARNING}})
    agents, planner = rx.SimulatedAgents(experiment.replace({"noise": {}})), rx.Planner(experiment)
    play(planner, agents, 119).retarget(-0.5)
    play(planner, agents, 299).ask()
    planner.retarget(0.8)
    scheduled = play(rx.Planner(experiment.replace(MOVES)), agents, 400)
    assert_allclose(play(planner, agents, 400).history.p1, scheduled.history.p1)
    with pytest.raises(rx.InputError, match="must lie inside"):
        planner.retarget(1.1)


def test_a_start_from_a_log_has_its_estimate_and_errors():
    fitted = fit(*measured(0), target=[0.2, 0.1])
    now = rx.Planner(start=fitted, overrides={"policy.prior_variance": 1e9}).status()
    assert_allclose(now.theta, fitted.theta, atol=1e-6)
    assert_allclose(now.incentive, fitted.incentive, atol=1e-6)
    assert_allclose(now.standard_error, fitted.standard_error)
    assert_allclose(now.incentive_standard_error, fitted.incentive_standard_error)
    with pytest.raises(rx.InputError, match="3 trials"):
        rx.Planner(start=fitted, overrides={"policy.kind": "raid-repeated"})


def test_the_status_has_the_estimate_and_the_errors_of_a_fit_of_the_probes():
    experiment = LINE.replace({"policy": {"kind": "raid", **LEARNING}})
    planner = play(rx.Planner(experiment), rx.SimulatedAgents(experiment), 200)
    fitted = fit(planner.history.query("probing"), "observed_p1", "x1", 1, lower=-1, upper=1, target=0.3)
    with quiet():
        now = planner.status()
    for name in ("theta", "standard_error", "incentive_standard_error"):
        assert_allclose(getattr(now, name), fitted[name])
    assert_allclose(now.incentive_upper - now.incentive_lower, fitted.incentive_upper - fitted.incentive_lower)


@pytest.mark.slow
def test_status_foretells_the_probes():
    experiment = LINE.replace({"policy.threshold_scale": 0.1, "policy.degree": 1, "run.horizon": 3000})
    agents, planner = rx.SimulatedAgents(experiment), rx.Planner(experiment)
    before, after = (play(planner, agents, rounds).status() for rounds in (1000, 3000))
    # The rate of information is known from `before.probes` probes, to about one over their root.
    assert_allclose(before.probes + before.probes_to_come, after.probes, rtol=3 / before.probes**0.5)
    assert abs(after.incentive + 1.7) < 4 * after.incentive_standard_error < 0.3


def test_the_commands_refuse_bad_steps_and_change_nothing(tmp_path):
    path = tmp_path / "state.json"

    def refused(message, *arguments):
        before, done = path.read_bytes(), raidjax("planner", arguments[0], path, *arguments[1:])
        assert (done.exit_code, message in done.stderr, path.read_bytes()) == (2, True, before)

    assert raidjax("planner", "init", path, "--lower", -1, "--upper", 1, "--target", "0.3,-0.1").exit_code == 0
    refused("already exists", "init", "--spec", "cubic")
    refused("ask comes before", "tell", "--response", "0,0")
    assert raidjax("planner", "ask", path).stdout == raidjax("planner", "ask", path).stdout
    refused("1 entries", "tell", "--response", "0")
    refused("response must be", "tell", "--response", "0,nan")
    refused("outside the box: x2", "tell", "--response", "0,1.001")
    refused("observed_incentive", "tell", "--response", "0,0", "--observed-incentive", "1,2,3")
    told = json.loads(raidjax("planner", "tell", path, "--response", "-0.9999999999,1.00000001", "--json").stdout)
    assert told["response"] == [-1, 1]
    refused("ask comes before", "tell", "--response", "0,0")
    assert "Round 2" in raidjax("planner", "retarget", path, "--target", "0,0").stdout
    assert json.loads(raidjax("planner", "status", path, "--json", "--out", tmp_path).stdout)["target"] == [0, 0]
    assert len((tmp_path / "history.csv").read_text().splitlines()) == 2

    text = path.read_text()
    for harmed, message in [
        (text[:-40], "damaged"),
        (text.replace('"round": 2', '"round": 3'), "checksum"),
        (text.replace('"format_version": 3', '"format_version": 4'), "upgrade"),
    ]:
        path.write_text(harmed)
        refused(message, "ask")


def test_ask_answers_from_the_file_and_loads_no_jax(tmp_path):
    planner = play(rx.Planner(LINE), rx.SimulatedAgents(LINE), 5)
    planner.save(tmp_path / "state.json")
    command = [sys.executable, "-X", "importtime", "-m", "raidjax", "planner", "ask", tmp_path / "state.json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "jax" not in {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert float(done.stdout) == planner.ask()[0]
    assert rx.Planner.load(tmp_path / "state.json").status().waiting


def test_a_save_never_drops_rounds_and_waits_for_the_lock(tmp_path, monkeypatch):
    path, planner = tmp_path / "state.json", rx.Planner(LINE)
    play(planner, rx.SimulatedAgents(LINE), 3).save(path)
    with pytest.raises(rx.InputError, match="rounds that this planner lacks"):
        rx.Planner(LINE).save(path)
    monkeypatch.setattr(state_file, "_PATIENCE", 0)
    with rx.Planner.open(path), pytest.raises(rx.InputError, match="another process"):
        planner.save(path)


def test_python_functions_must_be_handed_back(tmp_path):
    experiment = LINE.replace({"goal.social_cost": lambda x, u: (x[0] - 0.3) ** 2 + u[0] ** 2})
    rx.Planner(experiment).save(tmp_path / "state.json")
    with pytest.raises(rx.InputError, match="pass experiment="):
        rx.Planner.load(tmp_path / "state.json")
    assert rx.Planner.load(tmp_path / "state.json", experiment).round == 1
    with pytest.raises(rx.InputError, match="no real planner"):
        rx.Planner(LINE, {"policy.kind": "oracle"})


_SAVING = """
import sys, raidjax as rx
planner = rx.Planner.load(sys.argv[1])
while True:
    planner.tell((-planner.ask() / 4).clip(-1, 1))
    planner.save(sys.argv[1])
    print(planner.round, flush=True)
"""


@pytest.mark.slow
def test_killing_it_loses_no_acknowledged_round(tmp_path):
    path, rng = tmp_path / "state.json", np.random.default_rng(0)
    rx.Planner(LINE).save(path)
    for _ in range(6):
        with subprocess.Popen([sys.executable, "-c", _SAVING, path], stdout=subprocess.PIPE, text=True) as process:
            first = process.stdout.readline()
            time.sleep(rng.uniform(0, 0.2))
            process.send_signal(signal.SIGKILL)
            acknowledged = int((first + process.stdout.read()).split()[-1])
        assert rx.Planner.load(path).round - acknowledged in (0, 1)
