"""Numbers as people and spreadsheets write them."""

import contextlib
import math
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from raidjax.errors import InputError

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "<na>", "-", "--", "—", ".", "?", "\\n"}
_BLANKS = dict.fromkeys([*_MISSING, *map(str.upper, _MISSING)], "nan")
_TYPOGRAPHY = str.maketrans("−–\u00a0\u202f\u2009’", "--   '", "$€£¥\u200b")
_FORMS = {
    mark: re.compile(rf"[+-]?(?=\{mark}?\d)(\d*|[1-9]\d{{0,2}}([{group} ']\d{{3}})+)(\{mark}\d*)?([eE][+-]?\d+)?", re.A)
    for mark, group in (".,", ",.")
}
_NAMES = {".": "a decimal point", ",": "a decimal comma"}

Place = Callable[[str, int], str]
"""Names a cell, from its column and its index."""


def to_numbers(
    columns: Mapping[str, Sequence[Any]], place: Place, decimal: str | None, european: bool, advice: str
) -> dict[str, np.ndarray]:
    """Each column as floats, with NaN for a missing value.

    All the columns share one decimal mark, which is inferred unless it is given. 1,234 could be read either
    way, and so could 1.234 in a file that looks `european`. If no other cell settles it, that is an error,
    whose `advice` says how to give the mark.
    """
    if decimal not in (None, *_FORMS):
        raise InputError(f'decimal must be "." or ","; got {decimal!r}')
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        return _plain(columns, decimal, european)
    texts = {name: [_tidy(cell) for cell in cells] for name, cells in columns.items()}
    mark = decimal or _decimal_mark(texts, place, european, advice)
    return {
        name: np.array([_number(cell, mark, place, name, i) for i, cell in enumerate(cells)], float)
        for name, cells in texts.items()
    }


def _plain(columns: Mapping[str, Any], decimal: str | None, european: bool) -> dict[str, np.ndarray]:
    """The quick way, for clean numbers with one decimal mark that is not in doubt. Anything else raises."""
    texts = {name: "\0".join(cells) for name, cells in columns.items() if isinstance(cells, list)}
    marks = "".join(mark for mark in ".,_" if any(mark in text for text in texts.values()))
    settled = marks in ("", decimal) or (marks == "." and not european and not decimal)
    if marks in _FORMS and not decimal:  # a thousands mark has just three digits after it
        settled = settled or any(re.search(rf"\{marks}(?!\d{{3}}\b)", text) for text in texts.values())
    if not settled:
        raise ValueError
    values = {name: np.asarray(cells, float) for name, cells in columns.items() if name not in texts}
    for name, text in texts.items():
        cells = text.replace(",", ".").split("\0")
        values[name] = np.fromiter(map(float, map(_BLANKS.get, cells, cells)), float)
    if any(np.isinf(column).any() or len(column) != len(columns[name]) for name, column in values.items()):
        raise ValueError
    return values


def is_missing(text: str) -> bool:
    """Whether a cell says that it has no value."""
    return text.strip().lower() in _MISSING


def _tidy(cell: Any) -> str | float:
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        return float(cell)
    text = str(cell).translate(_TYPOGRAPHY).strip().lstrip("'")
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        return "-" + text[1:-1].strip()
    return math.nan if is_missing(text) else text


def _decimal_mark(columns: Mapping[str, Sequence[str | float]], place: Place, european: bool, advice: str) -> str:
    seen: dict[str, tuple[str, str]] = {}
    for name, cells in columns.items():
        for i, cell in enumerate(cells):
            if isinstance(cell, str) and ("," in cell or "." in cell):
                marks = "".join(mark for mark, form in _FORMS.items() if form.fullmatch(cell))
                if marks not in seen and (len(marks) == 1 or (marks and (european or "," in cell))):
                    seen[marks] = place(name, i), cell
    if all(mark in seen for mark in _FORMS):
        raise InputError(", but ".join(f"{seen[mark][0]} has {_NAMES[mark]} ({seen[mark][1]})" for mark in _FORMS))
    if list(seen) == [".,"]:
        where, cell = seen[".,"]
        raise InputError(f"{where}: {cell} may have a decimal mark or a thousands mark; {advice}")
    return "," if "," in seen else "."


def _number(cell: str | float, mark: str, place: Place, name: str, index: int) -> float:
    if isinstance(cell, str) and _FORMS[mark].fullmatch(cell):
        value = float(re.sub(rf"[^\d{mark}eE+-]", "", cell).replace(",", "."))
    else:
        value = math.inf if isinstance(cell, str) else cell
    if math.isinf(value):
        raise InputError(f"{place(name, index)}: {str(cell)[:40]!r} is not a finite number")
    return value
