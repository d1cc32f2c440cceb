"""Changing settings by their dotted paths."""

import re
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from raidjax.config.checks import canonical, reals, refuse, traced
from raidjax.config.settings import Settings, Variant, entries, unknown
from raidjax.errors import InputError

_NAMED = ("game.parameters", "game.types", "context")
"""The tables whose keys are the user's own."""
_FORMULAS = ("costs", "marginal_costs", "cost", "constraints", "social_cost", "terms", "agent_terms")


def split(path: Any) -> list[str]:
    """The keys along a dotted path. Only the names of parameters, types and series keep their letter case."""
    if not isinstance(path, str) or not all(path.split(".")):
        raise refuse("a setting's name", "a dotted path such as policy.gamma", path)
    keys = [canonical(key) for key in path.split(".")]
    typed = [key.strip() for key in path.split(".")]
    return [typed[k] if ".".join(keys[:k]) in _NAMED else key for k, key in enumerate(keys)]


def override(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `tables` with each dotted path of `changes` set. A value of `None` removes the setting.

    `goal.target[0]` names one entry of a list. Missing tables are added.
    A change of `kind` drops the settings that the new kind does not have.
    """
    if not isinstance(changes, Mapping):
        raise refuse("the overrides", 'a dictionary such as {"policy.gamma": 0.6}', changes)
    paths = [(split(path), value) for path, value in changes.items()]
    new_formulas = any(keys[-1] in _FORMULAS for keys, _ in paths)
    result = dict(tables)
    for keys, value in sorted(
        paths, key=lambda change: (len(change[0]), change[0][-1] != "kind", "[" in change[0][-1])
    ):
        result = _assign(result, keys, value, "", new_formulas)
    return result


def _assign(table: Any, keys: list[str], value: Any, where: str, new_formulas: bool) -> dict[str, Any]:
    (key, index), rest = _indexed(keys[0]), keys[1:]
    if isinstance(table, Variant) and keys == ["kind"] and value is not None:
        table = table.table_for(table.member(value, where))
    table = table.to_override() if isinstance(table, Variant) else table
    table = table.to_table() if isinstance(table, Settings) else table
    if not isinstance(table, Mapping):
        raise InputError(f"{where}.{'.'.join(keys)} is not a setting, since {where} is not a table")
    table = dict(table) if where in _NAMED else entries(table, where)
    if where in _NAMED and key not in table and not new_formulas and (table or where != "context"):
        raise unknown(key, table or [f"none: the game has no {where.removeprefix('game.')}"], where)
    if rest:
        table[key] = _assign(
            {} if table.get(key) is None else table[key], rest, value, f"{where}.{key}".lstrip("."), new_formulas
        )
    elif index:
        table[key] = _with_entry(table.get(key), index, value, f"{where}.{key}")
    elif value is None:
        table.pop(key, None)
    elif key == "kind" and (family := Variant.family_at(where)):
        dropped = family.foreign_keys(family.member(value, where))
        table = {name: kept for name, kept in table.items() if name not in dropped} | {key: value}
    else:
        table[key] = value
    return table


def _indexed(key: str) -> tuple[str, tuple[int, ...]]:
    """Split `target[0]` or `theta[1,2]` into the name and the index."""
    found = re.fullmatch(r"(\w+)\[(\d{1,9}(?:, ?\d{1,9})?)\]", key)
    return (found[1], tuple(map(int, found[2].split(",")))) if found else (key, ())


def _entry_of(array: Any, index: tuple[int, ...], name: str) -> Any:
    shape = np.shape(array)
    if len(index) != len(shape) or any(i >= length for i, length in zip(index, shape, strict=True)):
        kind = f"its shape is {shape}, and indices start at 0" if shape else "it is not given as a list"
        raise InputError(f"{name} has no entry {list(index)}: {kind}")
    return array[index]


def _with_entry(given: Any, index: tuple[int, ...], value: Any, name: str) -> Any:
    if isinstance(given, list) and (rows := np.array(given, object)).ndim == 2 and not traced((given, value)):
        _entry_of(rows, index, name)
        if any(isinstance(cell, str) for cell in rows[:, :2].flat):  # they start with labels
            rows[index] = value
            return rows.tolist()
    array, value = reals(0, 1, 2, infinite=True)(given, name), reals(infinite=True)(value, f"{name}{list(index)}")
    _entry_of(array, index, name)
    chosen = np.zeros(array.shape, bool)
    chosen[index] = True
    if name == "policy.probe_variance":  # a covariance stays symmetric
        chosen |= chosen.T
    return (jnp if traced((array, value)) else np).where(chosen, value, array)


def lookup(settings: Settings, path: str) -> Any:
    """The value at a dotted path, or None if it is left out."""
    value: Any = settings
    where = ""
    for key, index in map(_indexed, split(path)):
        table = {name: getattr(value, name) for name in value.names()} if isinstance(value, Settings) else value
        if not isinstance(table, Mapping):
            raise InputError(
                f"{path} is not a setting, since {where} is {'not set' if table is None else 'not a table'}"
            )
        if key not in table:
            raise unknown(key, table, where)
        where = f"{where}.{key}".lstrip(".")
        value = _entry_of(table[key], index, where) if index else table[key]
    return value
