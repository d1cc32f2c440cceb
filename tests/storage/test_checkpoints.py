import errno
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr

import raidjax as rx
from raidjax.storage.checkpoints import Checkpoint
from raidjax.studies.batch import dispatch, quotas
from tests.support import LINE, MARK, assert_same_study, mark, quiet, raidjax

CUBIC = rx.load("cubic", {"run.runs": 70, "run.horizon": 3e4})


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.name != "lock"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "engine", "short", "long"),
    [("cubic", "skipping", 5432, 1e5), ("cubic-endogenous", "skipping", 5432, 2e4), ("cubic", "stepwise", 543, 1000)],
)
def test_a_finished_study_extends_to_more_runs_and_a_later_horizon(tmp_path, monkeypatch, preset, engine, short, long):
    experiment, begun = rx.load(preset), []
    with quiet():
        rx.simulate(experiment, 64, short, engine=engine, checkpoint=tmp_path)
        whole = rx.simulate(experiment, 100, long, engine=engine)
        monkeypatch.setattr(
            dispatch, "work", lambda job, *rest, work=dispatch.work: begun.append(job) or work(job, *rest)
        )
        assert_same_study(rx.simulate(experiment, 100, long, engine=engine, checkpoint=tmp_path), whole)
        assert all(job.tile is not None for job in begun if job.runs[0] < 64)
        begun.clear()
        assert_same_study(rx.simulate(experiment, 100, long, engine=engine, checkpoint=tmp_path), whole)
    assert not begun


@pytest.mark.slow
@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_a_study_goes_on_after_an_interrupt_or_a_full_disk(tmp_path, monkeypatch, failure):
    command, saves, save = ["run", "cubic", "--runs", 64, "--horizon", 1e8, "--summary", "--out"], [], np.savez

    def failing(file, **arrays):
        saves.append(file)
        save(file, **arrays)
        if len(saves) == 3:
            os.truncate(file, 1000)
            raise failure

    with monkeypatch.context() as patch:
        patch.setattr(dispatch, "SLICE", 0)
        patch.setattr(np, "savez", failing)
        stopped = raidjax(*command, tmp_path / "stopped")
    assert (stopped.exit_code, "--resume" in stopped.stderr) == (2 if isinstance(failure, OSError) else 130, True)
    assert "--resume" in raidjax(*command, tmp_path / "stopped").stderr
    assert (
        raidjax(*command, tmp_path / "stopped", "--resume").exit_code
        == raidjax(*command, tmp_path / "whole").exit_code
        == 0
    )
    xr.testing.assert_identical(rx.open_result(tmp_path / "stopped"), rx.open_result(tmp_path / "whole"))


@pytest.mark.slow
@pytest.mark.parametrize(("first", "then"), [(("fused", 1), ("vmap", 7)), (("vmap", 7), ("fused", 1))])
def test_another_machine_goes_on_with_other_tiles(tmp_path, monkeypatch, first, then):
    def simulate(machine, horizon):
        monkeypatch.setattr(dispatch, "cores", lambda: machine[1])
        return rx.simulate(CUBIC, horizon=horizon, checkpoint=tmp_path, backend=machine[0])

    simulate(first, 1e4)
    mark(tmp_path, "tally.cost_gap")
    resumed, whole = simulate(then, 3e4), rx.simulate(CUBIC)
    assert_same_study(resumed, whole.assign(cost_gap=whole.cost_gap + MARK * (whole.t > 1e4)))
    assert sum(len(np.load(file)["t"]) for file in tmp_path.glob("tile-*")) == 70, "superseded files are deleted"
    assert_same_study(simulate(first, 3e4), resumed)


@pytest.mark.slow
@pytest.mark.costly
def test_a_cpu_goes_on_from_the_widest_tiles_of_a_gpu_in_tiles_of_its_own(tmp_path, monkeypatch):
    experiment = rx.load("cubic-endogenous")
    with quiet():
        rx.simulate(experiment, 256, 100, checkpoint=tmp_path, backend="gpu-plan")
        monkeypatch.setattr(dispatch, "cores", lambda: 8)
        monkeypatch.setattr(quotas, "free_memory", lambda: 1e9)
        assert_same_study(rx.simulate(experiment, 256, 1000, checkpoint=tmp_path), rx.simulate(experiment, 256, 1000))


_SLICED = "from raidjax.studies.batch import dispatch; dispatch.SLICE = 0; import raidjax.cli.main as m; m.main()"


def stored_probes(folder):
    return sum(np.load(file)["probes"].sum() for file in folder.glob("tile-*.npz"))


@pytest.mark.slow
def test_killing_the_process_loses_no_saved_work_and_changes_no_result(tmp_path):
    rng, runs, folder = np.random.default_rng(0), 384, tmp_path / "checkpoint"
    whole = rx.simulate(rx.load("cubic"), runs, 1e8)
    command = ["run", "cubic", f"--runs={runs}", "--horizon=1e8", "--resume", "--out", tmp_path]
    for _ in range(4):
        before = stored_probes(folder)
        with subprocess.Popen([sys.executable, "-c", _SLICED, *command]) as process:
            while (seen := stored_probes(folder)) == before and process.poll() is None:
                time.sleep(0.02)
            time.sleep(rng.uniform(0, 0.1))
            process.send_signal(signal.SIGKILL)
        assert before < seen <= stored_probes(folder) < whole.probes[:, -1].sum()

    # Only a run that goes on from its stored position can end with the mark.
    saved = sum(len(np.load(file)["t"]) for file in folder.glob("tile-*.npz"))
    unfinished = sum((np.load(file)["t"] < 1e8).sum() for file in folder.glob("tile-*.npz"))
    mark(folder, "finals.boundary_contacts")
    mark(folder, "tally.boundary_contacts")
    assert raidjax(*command).exit_code == 0
    resumed = rx.open_result(tmp_path)
    marked = resumed.boundary_contacts == MARK
    assert marked.sum() == saved >= unfinished > 0
    xr.testing.assert_identical(resumed, whole.assign(boundary_contacts=resumed.boundary_contacts))


def flip(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 3] ^= 1
    file.write_bytes(data)


def rewrite(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


@pytest.mark.parametrize(
    ("changes", "harm", "message"),
    [
        ({"policy.gamma": 0.51}, None, "another experiment"),
        ({"run.seed": 1}, None, "another seed"),
        ({"run.runs": 69}, None, "70 runs"),
        ({"run.horizon": 1e4}, None, "round 30,000"),
        ({}, lambda folder: flip(folder / "tile-0-64-69.npz"), r"tile-0-64-69.npz is damaged.*delete"),
        ({}, lambda folder: os.truncate(folder / "tile-0-0-63.npz", 0), "damaged"),
        ({}, lambda folder: (folder / "tile-0-0-63.npz").replace(folder / "tile-0-64-69.npz"), "belongs elsewhere"),
        ({}, lambda folder: np.savez(folder / "tile-0-0-63.npz", owner=np.array([{}])), "damaged"),
        ({}, lambda folder: (folder / "study.json").unlink(), "study.json is damaged"),
        ({}, lambda folder: rewrite(folder / "study.json", runs=16), "checksum"),
        ({}, lambda folder: rewrite(folder / "study.json", format_version=3), "upgrade"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_and_left_alone(tmp_path, monkeypatch, changes, harm, message):
    monkeypatch.setattr(dispatch, "cores", lambda: 1)
    rx.simulate(CUBIC, checkpoint=tmp_path)
    if harm:
        harm(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(rx.InputError, match=message):
        rx.simulate(CUBIC.replace(changes), checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_a_folder_in_use_is_refused_even_with_overwrite(tmp_path):
    rx.simulate(CUBIC, checkpoint=tmp_path / "checkpoint")
    before = contents(tmp_path / "checkpoint")
    with Checkpoint(tmp_path / "checkpoint"):
        done = raidjax("run", "cubic", "--out", tmp_path, "--overwrite")
    assert (done.exit_code, "another process" in done.stderr) == (2, True)
    assert contents(tmp_path / "checkpoint") == before


def test_resuming_never_replaces_the_result_of_another_study(tmp_path):
    command = ["run", "cubic", "--runs", 8, "--horizon", 1e4, "--out", tmp_path]
    assert (
        raidjax(*command).exit_code == raidjax(*command, "--seed", 5, "--overwrite", "--no-checkpoint").exit_code == 0
    )
    done = raidjax(*command, "--resume")
    assert (done.exit_code, "another study" in done.stderr, rx.open_result(tmp_path).seed) == (2, True, 5)


def test_a_result_with_one_coordinate_opens_as_it_was_saved(tmp_path):
    with quiet():
        rx.save_result(saved := rx.simulate(LINE, 2, 100), tmp_path / "result.nc")
    opened = rx.open_result(tmp_path / "result.nc")
    for name in ("target", "payment", "optimal_incentive"):
        assert opened.attrs[name].tolist() == saved.attrs[name].tolist() == [saved.attrs[name].item()]
