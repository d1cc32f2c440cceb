"""The axes of a sweep, as written in a spec or on the command line."""

from collections.abc import Mapping
from typing import Any

from raidjax.config.checks import canonical, refuse
from raidjax.spec.load import parse_assignment, parse_value


def dotted(table: Mapping[str, Any], is_value: Any = lambda _: False) -> dict[str, Any]:
    """Undo the nesting that TOML makes of unquoted dotted keys, down to the tables that `is_value` picks."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, Mapping) and value and not is_value(value)
        flat |= {f"{key}.{inner}": item for inner, item in dotted(value, is_value).items()} if nested else {key: value}
    return flat


def axes_from_table(table: Any) -> tuple[dict[str, Any], list[Any] | None]:
    """The grid and the list of points in a `[sweep]` table."""
    if not isinstance(table, Mapping):
        raise refuse("sweep", "a table", table)
    grid = dotted({key: value for key, value in table.items() if canonical(key) != "points"})
    points = next((value for key, value in table.items() if canonical(key) == "points"), None)
    if isinstance(points, list):
        points = [dotted(point) if isinstance(point, Mapping) else point for point in points]
    return grid, points


def parse_axis(text: str) -> tuple[str, list[Any]]:
    """Split `key=a,b,c`. Values that are lists or tables go in a TOML list: `key=[[1, 2], [3, 4]]`."""
    path, _, values = text.partition("=")
    if values.strip().startswith("[") or not values.strip():
        return parse_assignment(text)
    return path.strip(), [parse_value(value.strip(), path) for value in values.split(",")]
