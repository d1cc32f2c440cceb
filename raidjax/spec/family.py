"""Random families of games."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from raidjax.config.checks import canonical, reals, refuse, wholes
from raidjax.config.overrides import lookup
from raidjax.config.settings import entries
from raidjax.errors import InputError
from raidjax.spec.axes import dotted
from raidjax.studies.experiment import Experiment

_FORMS = ({"low", "high"}, {"deviation"}, {"mean", "deviation"})


def random_family(
    experiment: Experiment, distributions: Mapping[str, Mapping[str, Any]], size: int = 16, seed: int = 0
) -> list[dict[str, Any]]:
    """Draw variants of an experiment, as overrides for `sweep` and `tune`.

    Args:
        experiment: Gives each setting its shape. Every entry of a list or a matrix is drawn by itself.
        distributions: For each dotted path, `{"low": a, "high": b}` for a uniform draw, or
            `{"deviation": s}` for a normal one about the experiment's value, or about a given `"mean"`.
        size: How many variants. A larger family begins with the same ones.
        seed: The seed of these draws alone.

    Examples:
        >>> import raidjax as rx
        >>> family = random_family(rx.load("oscillator"), {"game.parameters.a1": {"low": 5, "high": 7}}, size=3)
        >>> [5 < member["game.parameters.a1"] < 7 for member in family]
        [True, True, True]
    """
    size, rng = wholes(1, 10**5)(size, "family.size"), np.random.default_rng(wholes(0, 2**63 - 1)(seed, "family.seed"))
    if not isinstance(distributions, Mapping) or not distributions:
        raise refuse("a family", 'a table such as {"game.parameters.a": {"low": 5, "high": 7}}', distributions)
    laws = {path: _law(lookup(experiment, path), table, path) for path, table in distributions.items()}
    return [{path: np.asarray(law(rng)).tolist() for path, law in laws.items()} for _ in range(size)]


def _law(value: Any, table: Any, path: str) -> Any:
    if not isinstance(value, np.ndarray | float):
        raise InputError(f"a family draws real numbers, and {path} is not set to any")
    given = entries(table, f"family.{path}")
    if set(given) not in _FORMS:
        raise refuse(f"family.{path}", "{low, high}, {deviation} or {mean, deviation}", table)
    shape = np.shape(value)
    given = {key: reals(0, 1, 2)(entry, f"family.{path}.{key}") for key, entry in given.items()}
    if any(entry.shape not in ((), shape) for entry in given.values()):
        raise InputError(f"the entries of family.{path} must be numbers, or have the setting's shape, {shape}")
    if np.any(given.get("deviation", 0) < 0) or np.any(given.get("low", 0) > given.get("high", 0)):
        raise InputError(f"family.{path} needs low at most high, or a deviation of at least 0")
    if "low" in given:
        return lambda rng: rng.uniform(given["low"], given["high"], shape)
    return lambda rng: rng.normal(given.get("mean", value), given["deviation"], shape)


def family_from_table(experiment: Experiment, table: Any) -> list[dict[str, Any]]:
    """The family that a spec's `[family]` table describes."""
    if not isinstance(table, Mapping):
        raise refuse("family", "a table", table)
    sizes = {canonical(key): value for key, value in table.items() if canonical(key) in ("size", "seed")}
    rest = {key: value for key, value in table.items() if canonical(key) not in sizes}
    return random_family(
        experiment, dotted(rest, lambda inner: any(set(map(canonical, inner)) & form for form in _FORMS)), **sizes
    )
