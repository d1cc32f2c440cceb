"""Timing on a noisy machine, and tables in Markdown."""

import os
import platform
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

from raidjax.studies.batch.quotas import cores

REPEATS = 5


def machine():
    device = jax.devices()[0]
    return f"{cores()} cores ({platform.machine()}), device {device.device_kind}, JAX {jax.__version__}"


def timed(function):
    """The seconds that a call takes, and its value."""
    began = time.perf_counter()
    value = jax.block_until_ready(function())
    return time.perf_counter() - began, value


def alternate(*sides, repeats=REPEATS):
    """Call the sides in turn, so that they meet the same noise. Returns seconds as (repeat, side), and last values."""
    calls = [[timed(side) for side in sides] for _ in range(repeats)]
    return np.array([[seconds for seconds, _ in row] for row in calls]), [value for _, value in calls[-1]]


def ratio(seconds):
    """How many times quicker the first side is than the second: the median and the range."""
    ratios = seconds[:, 1] / seconds[:, 0]
    median, low, high = (f"{each:,.0f}" if each > 100 else f"{each:.2f}" for each in np.quantile(ratios, [0.5, 0, 1]))
    return f"{median}× ({low} to {high})" if len(ratios) > 1 else f"{median}× (one pair)"


def python(*arguments, cache=None):
    """The output of a new Python process, whose compilation cache is empty unless one is given."""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache or empty}
        command = [sys.executable, *map(str, arguments)]
        return subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def table(header, rows):
    """Print each row as it comes."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )
