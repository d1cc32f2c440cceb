"""This checkout against a release, which is taken from git. Each side is a process of its own, and they take turns."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import scale
from benchmarks.measure import ratio, table

RELEASE = "276d976"
ROOT = Path(__file__).parent.parent

STUDIES = {
    "cubic, 256 × 1e6": "rx.load('cubic'), 256, 1e6",
    "`dither` on cubic, 256 × 2e4": "rx.load('cubic', {'policy.kind': 'dither'}), 256, 2e4",
    "`raid-designed` on cubic, 256 × 1e6": "rx.load('cubic', {'policy.kind': 'raid-designed'}), 256, 1e6",
    "examples/moving-target.toml": "rx.load('examples/moving-target.toml'),",
}

# For each line that it reads, it prints the seconds of one study, its probes and its regret.
_SERVER = """
import sys, time, warnings, raidjax as rx
from benchmarks.scale import random_game
warnings.simplefilter("ignore")
arguments, simulate = ({}), rx.simulate
for _ in sys.stdin:
    began = time.perf_counter()
    final = simulate(*arguments).isel(t=-1)
    print(time.perf_counter() - began, final.probes.sum().item(), final.regret.sum().item(), flush=True)
"""


@contextlib.contextmanager
def server(folder, arguments):
    """Yield a function that runs a study with the code in `folder`, in one process that has no compilation cache."""
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    command, pipes = [sys.executable, "-c", _SERVER.format(arguments)], {"stdin": -1, "stdout": -1, "text": True}
    with subprocess.Popen(command, cwd=folder, env=environment, **pipes) as process:

        def study():
            print(file=process.stdin, flush=True)
            return [float(word) for word in process.stdout.readline().split()]

        yield study


def versus(released, name, arguments, repeats, same_path=True):
    with server(ROOT, arguments) as ours, server(released, arguments) as theirs:
        seconds, probes, regret = np.array([[ours(), theirs()] for _ in range(1 + repeats)]).transpose(2, 0, 1)
    if same_path:
        np.testing.assert_array_equal(*probes.T)
        np.testing.assert_allclose(*regret.T, rtol=1e-8)
    first, warm = seconds[:1], seconds[1:] if repeats else seconds
    return name, *np.median(warm, 0), ratio(warm), *first[0], f"{first[0, 1] / first[0, 0]:.2f}×"


def rows(released):
    for name, arguments in STUDIES.items():
        yield versus(released, name, arguments, 5)
    for n, degree, runs, horizon in scale.CASES:
        experiment = f"rx.load('cubic', {scale.cubic_changes(horizon)})" if n == 3 else f"random_game({n}, {degree})"
        repeats = 0 if runs > 1000 else 1 if horizon > 10**9 else 5
        yield versus(released, f"n = {n}, {runs:,} × {horizon:.0e}", f"{experiment}, {runs}, {horizon}", repeats)


@contextlib.contextmanager
def checkout(commit):
    """Yield a folder with the code of a commit."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield folder


HEADER = ["study", "now, s", "release, s", "ratio: median (range)", "first call: now, s", "release, s", "ratio"]


def main():
    with checkout(RELEASE) as released:
        table(HEADER, rows(released))
