import importlib.metadata
import json
import os
import subprocess
import sys

import pytest
import xarray as xr

import raidjax as rx
from raidjax.cli import cache, output
from raidjax.studies import provenance
from tests.support import raidjax

SMALL = ["--runs", "64", "--horizon", "1e4"]


def test_run_writes_a_result_and_never_overwrites_it_unasked(tmp_path):
    done = raidjax("run", "cubic", *SMALL, "--set", "policy.gamma=0.6", "--out", tmp_path, "--json")
    assert done.exit_code == 0
    result = xr.load_dataset(tmp_path / "result.nc")
    assert json.loads(done.stdout)["regret"]["mean"] == pytest.approx(float(result.regret[:, -1].mean()))
    assert "gamma = 0.6" in result.spec
    assert sorted(file.name for file in tmp_path.iterdir()) == [
        "checkpoint",
        "outcome.pdf",
        "outcome.png",
        "result.nc",
        "result.pdf",
        "result.png",
    ]

    before = (tmp_path / "result.nc").read_bytes()
    refused = raidjax("run", "cubic", *SMALL, "--out", tmp_path)
    assert (refused.exit_code, (tmp_path / "result.nc").read_bytes()) == (2, before)
    assert "--overwrite" in refused.stderr
    assert raidjax("run", "cubic", *SMALL, "--out", tmp_path, "--overwrite").exit_code == 0
    assert (tmp_path / "result.nc").read_bytes() != before


def test_the_burn_in_is_explained():
    done = raidjax("run", "cubic", *SMALL, "--set", "policy.threshold_scale=1", "--json")
    assert done.exit_code == 0
    assert "burn-in" in done.stderr
    assert "threshold_scale" in done.stderr
    assert json.loads(done.stdout)["first_exploitation"]["mean"] is None


def test_run_and_simulate_give_the_same_warnings():
    changes = {"policy.threshold_scale": 1, "policy.probe_mean": 100}
    done = raidjax("run", "cubic", *SMALL, *(f"--set={key}={value}" for key, value in changes.items()), "--json")
    with pytest.warns(rx.RaidWarning) as caught:
        rx.simulate(rx.load("cubic", changes), 64, 1e4)
    assert json.loads(done.stdout)["warnings"] == [str(each.message) for each in caught]
    assert [each.message.kind for each in caught] == ["uninformative", "burn-in"]


def test_a_module_can_be_imported_for_its_kinds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "mine.py").write_text("import raidjax as rx\nclass Mine(rx.Raid):\n    kind = 'mine'\n")
    command = ["planner", "init", "state.json", "--spec", "cubic", "--set", "policy.kind=mine"]
    assert raidjax(*command).exit_code == 2
    assert raidjax(*command, "--import", "mine").exit_code == 0
    missing = raidjax("run", "cubic", "--import", "nowhere")
    assert (missing.exit_code, "nowhere can't be imported" in missing.stderr) == (2, True)


@pytest.mark.slow
def test_a_failed_solve_gives_status_1(tmp_path):
    spec = "[game]\ncosts = ['x1^2 + abs(x1)']\nlower = -3\nupper = 3\n[goal]\ntarget = 1\n"
    (tmp_path / "kink.toml").write_text(spec)
    done = raidjax("run", tmp_path / "kink.toml", "--runs", 1, "--horizon", 50)
    assert done.exit_code == 1
    assert "did not converge" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere.toml"], "neither a file nor a preset"),
        (["cubic", "--set", "policy.probe_varience=10"], "policy.probe_variance"),
        (["cubic", "--set", "policy.gamma"], "policy.gamma=0.6"),
        (["cubic", "--set", 'game.costs=["9**9**9**9"]'], "game.costs"),
        (["cubic", "--horizon", "soon"], "run.horizon"),
        (["cubic", "--engine", "warp"], "engine"),
        (["cubic", "--out", __file__], "not a folder"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(arguments, message):
    done = raidjax("run", *arguments)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1


def test_help_loads_no_heavy_library():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "raidjax", "--help"], capture_output=True, text=True, check=True
    )
    assert "run" in done.stdout
    assert not {"jax", "numpy", "xarray"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_a_name_with_colons_is_printed_as_written(capsys):
    output.print_table(["toll:car:eur"], [[":car:"]])
    assert capsys.readouterr().out.count(":car:") == 2


@pytest.mark.slow
def test_a_narrow_encoding_does_not_stop_a_command():
    command = [sys.executable, "-m", "raidjax", "verify", "cubic", "--runs", "64"]
    done = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True, check=True)
    assert b"consistent" in done.stdout


@pytest.mark.slow
def test_a_damaged_compilation_cache_is_repaired(tmp_path):
    def errors():
        command = [sys.executable, "-m", "raidjax", "run", "cubic", *SMALL]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        return subprocess.run(command, env=environment, capture_output=True, check=True).stderr

    errors()
    entries = list(tmp_path.iterdir())
    assert len(entries) > 2
    for file in entries:
        os.truncate(file, 10)
    assert errors() == b""
    assert all(file.stat().st_size > 10 for file in tmp_path.iterdir())


def test_the_compilation_cache_is_bounded(tmp_path, monkeypatch):
    for age in range(5):
        (tmp_path / f"{age}").write_bytes(bytes(100))
        os.utime(tmp_path / f"{age}", (0, 1000 - age))
    monkeypatch.setattr(cache, "MAX_BYTES", 250)
    cache._trim(tmp_path)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["0", "1"]


def test_a_checkout_that_is_not_installed_keeps_its_result(monkeypatch):
    def version(name):
        if name == "raidjax":
            raise importlib.metadata.PackageNotFoundError(name)
        return importlib.metadata.version(name)

    monkeypatch.setattr(provenance, "version", version)
    assert provenance.versions.__wrapped__().startswith(f"raidjax {rx.__version__}, jax ")
