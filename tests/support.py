"""Helpers that several test modules share."""

import contextlib
import json
import warnings
from pathlib import Path

import jax.monitoring
import numpy as np
import pytest
from typer.testing import CliRunner

import raidjax as rx
from raidjax.cli.main import app
from raidjax.extend import Policy

ROOT = Path(__file__).parent.parent
PUBLISHED = {game["name"]: game for game in json.loads((ROOT / "tests/data/published_games.json").read_text())}
SLOW = pytest.mark.slow
UNIFORM_SHOCKS = {"noise.endogenous": {"kind": "uniform", "bound": 1}}
# One agent, with p + 0.5 + 4x = 0. It is the game of `check_policy`, so the two share their compilations.
LINE = rx.Experiment(
    rx.Game.from_theta([[0.5, 4.0]], -1, 1), {"target": 0.3}, {"measurement": {"variance": 0.1}}, {"kind": "raid"}
)
HOUSEHOLDS = rx.load(ROOT / "tests/data/households.toml")
PEAK = "sum(need*total^2)/24 + sum((x - need)^2)"
"""A social cost for those, in which the peak weighs more. A tariff that raises nothing can then beat none."""
MOVES = {"goal.changes": [{"at": 301, "target": 0.8}, {"at": 120, "target": -0.5}]}
BUILT_IN = [kind for kind, member in Policy.kinds.items() if member.__module__.startswith("raidjax.")]


def raidjax(*arguments):
    """Run the command line in this process."""
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def accuracy(result):
    """Tolls and common prices come from a fit that has flat directions, and from a search. Both magnify rounding."""
    return 1e-3 if "price" in result.dims or "toll" in result else 1e-7


def assert_same_study(a, b, rtol=1e-7):
    """The same counts, and the same values to rounding."""
    for name in b:
        if b[name].dtype.kind == "f":
            np.testing.assert_allclose(a[name], b[name], rtol=rtol, atol=1e-10, err_msg=name)
        else:
            np.testing.assert_array_equal(a[name], b[name], name)


MARK = 1e4


def mark(checkpoint, name, column=...):
    """Add `MARK` to an array in every file of a checkpoint. A study that did the work again would lose it."""
    for file in checkpoint.glob("tile-*.npz"):
        arrays = dict(np.load(file))
        arrays[name][column] += MARK
        np.savez(file, **arrays)


def published_game(name):
    entry = PUBLISHED[name]
    return rx.Game.from_costs(entry["costs"], entry["lower"], entry["upper"], entry["sizes"])


@contextlib.contextmanager
def quiet():
    """Allow raidjax's warnings, which otherwise fail a test."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rx.RaidWarning)
        yield


@contextlib.contextmanager
def compilations():
    """Collect an entry for each function that JAX lowers, or that is fused."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith(("jaxpr_to_mlir_module_duration", "fusion_duration")):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_mean(sample, expected, slack=0.0):
    """The sample's mean is within four standard errors of `expected`, itself known to a relative `slack`."""
    sample = np.asarray(sample, float)
    error = sample.std(ddof=1) / np.sqrt(sample.size)
    assert abs(sample.mean() - expected) <= 4 * error + slack * abs(expected), (sample.mean(), error, expected)


def assert_unit_squares(misses):
    """Misses in units of their standard errors, with independent rows, have a mean square of one.

    The tolerance is four standard errors, and must be narrow enough to notice errors that are half too large.
    """
    squares = np.square(np.asarray(misses, float)).reshape(len(misses), -1).mean(1)
    assert abs(squares.mean() - 1) <= 4 * squares.std(ddof=1) / np.sqrt(len(squares)) < 0.6, squares.mean()


def share_of_gain(result):
    """For each run, how much it has by the horizon of what the best of these prices gain over none."""
    return 1 - result.excess_cost.values[:, -1] / (result.unpriced_social_cost - result.optimal_social_cost)


def differences(function, x, step=1e-6):
    """The Jacobian by central differences, with the derivative's axis last."""
    return np.stack([(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(len(x))], -1)
