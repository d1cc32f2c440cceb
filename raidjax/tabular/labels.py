"""Labels: what users call their agents, nodes, actions and prices."""

import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

Label = int | str

_WHOLE = re.compile(r"([+-]?\d{1,30}|[1-9]\d{0,2}(?:[, ]\d{3})+)(\.0+|,00?)?", re.ASCII)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def to_label(cell: Any) -> Label:
    """One form for each, so that 7, 7.0 and " 7" are the same. An empty cell gives an empty text."""
    if isinstance(cell, numbers.Integral) or (isinstance(cell, float | np.floating) and float(cell).is_integer()):
        return int(cell)
    if cell is None or (isinstance(cell, float | np.floating) and not np.isfinite(cell)):
        return ""
    text = " ".join(unicodedata.normalize("NFC", str(cell)).replace("\u200b", "").split())
    whole = _WHOLE.fullmatch(text.lstrip("'").replace("−", "-"))
    return int(re.sub("[, ]", "", whole[1])) if whole else text


def is_number(label: Label) -> bool:
    """Whether it is one, whole or not."""
    return isinstance(label, int) or _NUMBER.fullmatch(label) is not None


def in_order(labels: Iterable[Label]) -> list[Label]:
    """Numbers by their size, and then texts as a person would sort them: a2 before a10."""

    def key(label: Label) -> tuple[Any, ...]:
        if is_number(label):
            return 0, label if isinstance(label, int) else float(label), str(label)
        return 1, re.sub(r"\d+", lambda digits: digits[0].zfill(30), str(label)).casefold(), label

    return sorted(labels, key=key)


def coded(cells: Sequence[Any] | np.ndarray) -> tuple[np.ndarray, list[Label]]:
    """The place of each cell among the different labels, and those in the order in which they come."""
    import pandas as pd

    codes, written = pd.Series(cells, dtype=None if isinstance(cells, np.ndarray) else object).factorize()
    labels = [*map(to_label, written.tolist()), *[""] * bool((codes < 0).any())]
    places = {label: place for place, label in enumerate(dict.fromkeys(labels))}
    return np.array([places[label] for label in labels], int)[codes], list(places)
