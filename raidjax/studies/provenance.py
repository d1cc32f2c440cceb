"""What a result says about where it came from."""

import dataclasses
import functools
import re
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import tomli_w

import raidjax
from raidjax.config.expressions import Expression, Relation
from raidjax.config.settings import Settings, Variant
from raidjax.numerics.compilation import kernel
from raidjax.numerics.loops import over_columns
from raidjax.numerics.precision import float64
from raidjax.numerics.sampling import cube_points
from raidjax.storage.names import FIRST_SETTINGS
from raidjax.storage.sealed import digest
from raidjax.studies.experiment import Experiment
from raidjax.world.environment import Environment

PYTHON = "<python>"
"""Stands for a function or a class."""

_PACKAGES = ("jax", "jaxlib", "equinox", "numpy")


def plain_tables(settings: Settings, labelled: bool = True) -> tuple[dict[str, Any], bool]:
    """The settings as plain data, and whether that is all of them. A function leaves a placeholder."""
    tables = _plain(settings, labelled)
    return tables, not any(leaf is PYTHON for leaf in jax.tree.leaves(tables))


def _plain(value: Any, labelled: bool = True) -> Any:
    if isinstance(value, Settings):
        table = {"kind": value.to_table()["kind"]} if isinstance(value, Variant) else {}
        table |= {name: value.written(name, labelled) for name in value.names()}
        kept = {key: item for key, item in table.items() if item is not None and not _left_out(value, key, item)}
        return _plain(kept, labelled)
    if isinstance(value, Expression | Relation):
        return value.text
    if isinstance(value, dict):
        return {key: _plain(item, labelled) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, labelled) for item in value]
    if type(value) in (int, float, str):
        return value
    return PYTHON if callable(value) else np.asarray(value).tolist()


def _left_out(settings: Settings, name: str, value: Any) -> bool:
    """Whether a setting is one that raidjax gained after format 1, and is at its default."""
    if name in FIRST_SETTINGS.get(settings.table, "").split():
        return False
    ours = [
        cls for cls in type(settings).__mro__ if issubclass(cls, Settings) and cls.__module__.startswith("raidjax.")
    ]
    for field in (field for cls in ours for field in dataclasses.fields(cls) if field.name == name):
        default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        return default is not dataclasses.MISSING and default is not None and _plain(value) == _plain(default)
    return False


def to_toml(experiment: Settings) -> str | None:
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
    x = over_columns(task.box.from_unit)(0.1 + 0.8 * jnp.asarray(cube_points(n, 6)))
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"))
    draws = [
        jax.vmap(functools.partial(getattr(environment.noise, source).sample, n=size, dtype=float), 0, 1)(keys)
        for source, size in environment.noise.sizes(len(task.unpriced), task.box.reading_count).items()
    ]
    return [
        jax.vmap(environment.game.pseudo_gradient, 1, 1)(x),
        over_columns(lambda x: task.cost(x, x[: len(task.unpriced)]))(x),
        *draws,
    ]


def _rounded(values: np.ndarray) -> list[Any]:
    """Six digits, relative to the largest value, so that another machine's rounding seldom shows."""
    scale = abs(values).max() or 1.0
    return [f"{scale:.5e}", (np.round(values / scale, 6) + 0.0).tolist()]


def fingerprint(experiment: Experiment, environment: Environment) -> str:
    """A digest of all but the labels, the units and the `[run]` table. Python functions enter by their values."""
    tables, complete = plain_tables(experiment, labelled=False)
    tables = {name: table for name, table in tables.items() if name not in ("run", "units")}
    if not complete:
        with float64():
            tables["values"] = [_rounded(np.asarray(values)) for values in kernel(_behaviour)(environment)]
    return digest(tables)


@functools.cache
def versions() -> str:
    """The versions of the packages that the numbers depend on."""
    return ", ".join([f"raidjax {raidjax.__version__}", *(f"{name} {version(name)}" for name in _PACKAGES)])
