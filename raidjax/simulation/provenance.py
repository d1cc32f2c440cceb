"""What a result says about where it came from."""

import functools
import re
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import tomli_w

from raidjax.numerics.lanes import over_lanes
from raidjax.numerics.precision import float64, kernel
from raidjax.numerics.sampling import cube_points
from raidjax.sealed import digest
from raidjax.simulation.environment import Environment
from raidjax.simulation.experiment import Experiment

PYTHON = "<python>"
"""Stands for a function or a class."""

_PACKAGES = ("raidjax", "jax", "jaxlib", "equinox", "numpy")


def plain_tables(experiment: Experiment) -> tuple[dict[str, Any], bool]:
    """The settings as plain data, and whether that is all of them. A function leaves a placeholder."""
    tables = experiment.to_table()
    complete = not any(map(callable, jax.tree.leaves(tables)))

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list):
            return [plain(item) for item in value]
        return PYTHON if callable(value) else np.asarray(value).tolist()

    return plain(tables), complete


def to_toml(experiment: Experiment) -> str | None:
    """A spec file for `experiment`, or None if it holds Python functions."""
    tables, complete = plain_tables(experiment)
    return compact_toml(tables) if complete else None


def compact_toml(tables: dict[str, Any]) -> str:
    """TOML with each list of numbers on one line."""
    numbers = r"\[\n((?: +[-+.\w]+,\n)+) *\]"
    return re.sub(numbers, lambda found: f"[{' '.join(found[1].split())[:-1]}]", tomli_w.dumps(tables))


def _behaviour(environment: Environment) -> list[jax.Array]:
    """The values of the experiment's functions at a few fixed points."""
    task, n = environment.task, environment.game.n
    x = task.box.from_unit(0.1 + 0.8 * jnp.asarray(cube_points(n, 6)))
    noises = filter(None, (environment.noise.measurement, environment.noise.endogenous))
    draws = [noise.sample(jax.random.split(jax.random.key(0, impl="threefry2x32")), n, float) for noise in noises]
    return [over_lanes(environment.game.pseudo_gradient, 1)(x), task.social_cost(x, task.payments(x, x)), *draws]


def _rounded(values: np.ndarray) -> list[Any]:
    """Six digits, relative to the largest value, so that another machine's rounding seldom shows."""
    scale = abs(values).max() or 1.0
    return [f"{scale:.5e}", (np.round(values / scale, 6) + 0.0).tolist()]


def fingerprint(experiment: Experiment, environment: Environment) -> str:
    """A digest of all but the `[run]` table. Python functions enter by their values."""
    tables, complete = plain_tables(experiment)
    del tables["run"]
    if not complete:
        with float64():
            tables["values"] = [_rounded(np.asarray(values)) for values in kernel(_behaviour)(environment)]
    return digest(tables)


@functools.cache
def versions() -> str:
    """The versions of the packages that the numbers depend on."""
    return ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
