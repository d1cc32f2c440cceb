"""Changing settings by their dotted paths."""

from collections.abc import Mapping
from typing import Any

from raidjax.errors import InputError
from raidjax.numerics.settings import Settings, Variant, canonical, entries, refuse, unknown
from raidjax.planner.policy import Policy
from raidjax.simulation.noise import Distribution

_PARAMETERS = "game.parameters"
_FAMILIES: dict[str, type[Variant]] = {
    "policy": Policy,
    "noise.measurement": Distribution,
    "noise.endogenous": Distribution,
}


def split(path: Any) -> list[str]:
    """The keys along a dotted path. Only the names of a game's parameters keep their letter case."""
    if not isinstance(path, str) or not all(path.split(".")):
        raise refuse("a setting's name", "a dotted path such as policy.gamma", path)
    keys = [canonical(key) for key in path.split(".")]
    return keys[:2] + path.strip().split(".")[2:] if ".".join(keys[:2]) == _PARAMETERS else keys


def override(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `tables` with each dotted path of `changes` set. A value of `None` removes the setting.

    Missing tables are added. A change of `kind` drops the settings that the new kind does not have.
    """
    if not isinstance(changes, Mapping):
        raise refuse("the overrides", 'a dictionary such as {"policy.gamma": 0.6}', changes)
    paths = [(split(path), value) for path, value in changes.items()]
    new_formulas = any(keys[0] == "game" and keys[-1] in ("costs", "marginal_costs") for keys, _ in paths)
    result = dict(tables)
    for keys, value in sorted(paths, key=lambda change: (len(change[0]), change[0][-1] != "kind")):
        result = _assign(result, keys, value, "", new_formulas)
    return result


def _assign(table: Any, keys: list[str], value: Any, where: str, new_formulas: bool) -> dict[str, Any]:
    key, *rest = keys
    table = table.to_table() if isinstance(table, Settings) else table
    if not isinstance(table, Mapping):
        raise InputError(f"{where}.{'.'.join(keys)} is not a setting, since {where} is not a table")
    table = dict(table) if where == _PARAMETERS else entries(table, where)
    if where == _PARAMETERS and key not in table and not new_formulas:
        raise unknown(key, table or ["none: the game has no parameters"], where)
    if rest:
        table[key] = _assign(table.get(key, {}), rest, value, f"{where}.{key}".lstrip("."), new_formulas)
    elif value is None:
        table.pop(key, None)
    elif key == "kind" and where in _FAMILIES:
        family = _FAMILIES[where]
        dropped = family.foreign_keys(family.member(value, where))
        table = {name: kept for name, kept in table.items() if name not in dropped} | {key: value}
    else:
        table[key] = value
    return table
