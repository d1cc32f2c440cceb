"""What sweeps, checkpoints, summaries and a cluster cost, against one plain study of as many probes."""

import contextlib
import os
import subprocess
import sys
import tempfile

import distributed
import numpy as np

import raidjax as rx
from benchmarks.measure import alternate, python, table

CUBIC = rx.load("cubic")
_MILLION = """
import resource, time, warnings, raidjax as rx
warnings.simplefilter("ignore")
began = time.perf_counter()
rx.simulate(rx.load("cubic"), 10**6, 10**4, summary=True)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9
print(f"{time.perf_counter() - began:.0f} s, peak {peak:.2f} GB")
"""


def versus(name, other, runs, repeats=3):
    """The time for each probe of `other`, over that of a plain study."""
    seconds, results = alternate(other, lambda: rx.simulate(CUBIC, runs), repeats=repeats)
    each = seconds / [float(result.probes.isel(t=-1).sum()) for result in results]
    ratios = each[:, 0] / each[:, 1]
    return name, *np.median(seconds, 0), f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"


def checkpointed(runs):
    with tempfile.TemporaryDirectory() as folder:
        return rx.simulate(CUBIC, runs, checkpoint=folder)


@contextlib.contextmanager
def single_core_workers():
    """A scheduler on the loopback interface, and a worker process pinned to each of two cores."""
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--host", "127.0.0.1"]
        cores = sorted(os.sched_getaffinity(0))[:2]
        workers = [
            subprocess.Popen(["taskset", "-c", str(core), *command], stderr=subprocess.DEVNULL) for core in cores
        ]
        try:
            with distributed.Client(cluster) as client:
                client.wait_for_workers(len(workers), timeout=60)
                yield client
        finally:
            for worker in workers:
                worker.kill()


def rows():
    grid = {"policy.probe_variance": np.linspace(9, 11, 100)}
    for runs in (64, 8):
        rx.sweep(CUBIC, grid, runs, 1), rx.simulate(CUBIC, 100 * runs, 1)
        yield versus(f"a sweep of 100 points × {runs} runs", lambda runs=runs: rx.sweep(CUBIC, grid, runs), 100 * runs)
    yield versus("4,096 runs with checkpoints", lambda: checkpointed(4096), 4096)
    with single_core_workers() as client:
        rx.simulate(CUBIC, 1024, 10, client=client)
        yield versus(
            "50,000 runs on two single-core Dask workers", lambda: rx.simulate(CUBIC, 50_000, client=client), 50_000, 1
        )


def main():
    table(["study", "seconds", "plain study, s", "time for each probe, relative"], rows())
    print(f"\nA summary of a million runs of 1e4 rounds: {python('-c', _MILLION)}")
