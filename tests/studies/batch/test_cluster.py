"""Several devices and several machines give the numbers of one process."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import warnings

import distributed
import jax
import jax.numpy as jnp
import pytest

import raidjax as rx
from raidjax.studies import running
from tests.support import assert_same_study, quiet, raidjax

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None, "silence_logs": 50}
_SHARDED = """
import sys, jax, raidjax as rx
assert jax.device_count() == 3
cubic, out = rx.load("cubic"), sys.argv[1]
rx.save_result(rx.sweep(cubic, {"policy.gamma": [0.5, 0.6]}, runs=101, horizon=1e5), out + "/sweep.nc")
rx.save_result(rx.simulate(cubic, runs=5, horizon=600, trace=True, devices=jax.devices()[1:]), out + "/trace.nc")
"""


@pytest.mark.slow
def test_several_devices(tmp_path):
    subprocess.run(
        [sys.executable, "-c", _SHARDED, tmp_path], env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, check=True
    )
    cubic = rx.load("cubic")
    assert_same_study(rx.open_result(tmp_path / "sweep.nc"), rx.sweep(cubic, {"policy.gamma": [0.5, 0.6]}, 101, 1e5))
    assert_same_study(rx.open_result(tmp_path / "trace.nc"), rx.simulate(cubic, 64, 600, trace=True).isel(run=slice(5)))


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
def test_a_jax_array_in_a_closure_keeps_its_digits_on_the_workers(client):
    with jax.enable_x64(True):
        demand = jax.numpy.array([1 / 3])
    game = rx.Game.from_pseudo_gradient(lambda x: x - demand.astype(x.dtype), [0], 1)
    experiment = rx.Experiment(game, {"target": 0.5}, policy={"kind": "raid", "degree": 1, "threshold_scale": 1e-3})
    there, here = (rx.simulate(experiment, 2, 300, client=each).final_incentive for each in (client, None))
    assert abs(there - here).max() < 1e-13  # float32 would be out by 1e-8


@pytest.mark.slow
def test_a_missing_file_on_a_worker_is_not_taken_for_a_lost_connection(client, tmp_path):
    here = os.getpid()

    def marginal(x):
        return x - (1 if os.getpid() == here else float((tmp_path / "absent").read_text()))

    with pytest.raises(FileNotFoundError, match="absent"):
        rx.simulate(rx.Experiment(rx.Game.from_pseudo_gradient(marginal, [0], 1), {"target": 0.5}), 2, 9, client=client)


@pytest.mark.slow
def test_a_cluster_survives_the_loss_of_a_worker(client, tmp_path):
    victim = next(iter(client.run(os.getpid).values()))

    once_there_is(tmp_path, lambda: os.kill(victim, signal.SIGKILL))
    done = raidjax(
        "run", "cubic", "--runs", 512, "--horizon", 1e7, "--scheduler", client.scheduler.address, "--out", tmp_path
    )
    assert done.exit_code == 0
    assert victim not in client.run(os.getpid).values()
    assert_same_study(rx.open_result(tmp_path), rx.simulate(rx.load("cubic"), runs=512, horizon=1e7))


@pytest.mark.slow
def test_python_functions_reach_the_workers(client):
    slope = 2
    game = rx.Game.from_costs([lambda x: slope * x[0] ** 2 + jnp.exp(x[0])], -1, 1)
    experiment = rx.Experiment(game, {"target": 0.2}, policy={"kind": "raid", "degree": 1, "threshold_scale": 0.1})
    with quiet():
        here, there = (rx.simulate(experiment, 200, 1e4, client=each) for each in (None, client))
    assert_same_study(there, here)


@pytest.mark.slow
def test_a_client_works_on_its_cpu_whatever_the_default_device(client, monkeypatch):
    seen, prepare = [], running.prepare
    monkeypatch.setattr(running, "prepare", lambda each: seen.append(jax.config.jax_default_device) or prepare(each))
    rx.simulate(rx.load("cubic"), 8, 1e4, client=client)
    assert seen == ["cpu"]


def test_an_unreachable_scheduler_is_a_clear_error(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        done = raidjax("run", "cubic", "--scheduler", f"127.0.0.1:{unused.getsockname()[1]}", "--out", tmp_path / "out")
    assert (done.exit_code, "no Dask scheduler answers" in done.stderr) == (2, True)
    assert not (tmp_path / "out").exists()


@contextlib.contextmanager
def cluster_of_threads():
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as cluster:
        yield cluster


def once_there_is(folder, action):
    def wait_and_act():
        while not any(folder.rglob("tile-*")):
            time.sleep(0.01)
        action()

    threading.Thread(target=wait_and_act, daemon=True).start()


@pytest.mark.slow
def test_a_cluster_that_loses_its_last_worker_says_so_and_goes_on_with_the_next(tmp_path):
    cubic, said = rx.load("cubic"), []
    with cluster_of_threads() as cluster, distributed.Client(cluster) as client, warnings.catch_warnings():
        warnings.simplefilter("always", rx.RaidWarning)
        warnings.showwarning = lambda warning, *_: (said.append(getattr(warning, "kind", "")), cluster.scale(1))
        once_there_is(tmp_path, lambda: cluster.scale(0))
        result = rx.simulate(cubic, 8192, 1e6, client=client, checkpoint=tmp_path)
    assert "no-workers" in said
    assert_same_study(result.isel(run=slice(-64, None)), rx.simulate(cubic, 8192, 1e6).isel(run=slice(-64, None)))


@pytest.mark.slow
def test_a_result_that_arrives_as_its_worker_leaves_is_kept(client, monkeypatch):
    gather = client._gather

    async def gather_and_lose(futures, *arguments, **options):
        found = await gather(futures, *arguments, **options)
        for future in distributed.futures_of(futures):
            client._handle_lost_data(future.key)
        return found

    monkeypatch.setattr(client, "_gather", gather_and_lose)
    there, here = (rx.simulate(rx.load("cubic"), 8, 1e4, client=each) for each in (client, None))
    assert_same_study(there, here)


# The command, where the loss also catches a result on its way back.
_CAUGHT_IN_FLIGHT = """
import concurrent.futures, itertools, distributed
from raidjax.cli.main import main

gather, calls = distributed.Client._gather, itertools.count()

async def interrupted(*arguments, **options):
    if next(calls) == 1:
        raise concurrent.futures.CancelledError
    return await gather(*arguments, **options)

distributed.Client._gather = interrupted
main()
"""


@pytest.mark.slow
def test_the_loss_of_the_scheduler_is_one_line(tmp_path):
    with cluster_of_threads() as cluster:
        once_there_is(tmp_path, cluster.close)
        arguments = ["run", "cubic", "--runs", "65536", "--scheduler", cluster.scheduler_address, "--out", tmp_path]
        done = subprocess.run([sys.executable, "-c", _CAUGHT_IN_FLIGHT, *arguments], capture_output=True, text=True)
    assert done.returncode != 0
    assert "Traceback" not in done.stderr, done.stderr
    assert "connection to the Dask scheduler was lost" in done.stderr
