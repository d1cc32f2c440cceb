"""Values that come with labels, and so are matched to agents or actions by those and not by their order."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from raidjax.config.checks import Check, refuse
from raidjax.errors import InputError
from raidjax.tabular.labels import Label, to_label


def check_labels(given: Any, name: str) -> tuple[Label, ...]:
    """Check a list of labels."""
    if isinstance(given, str | Mapping) or not isinstance(given, Collection) or not len(given):
        raise refuse(name, "a list of texts or numbers", given)
    labels, seen = tuple(map(to_label, given)), {""}
    for number, label in enumerate(labels, 1):
        if label in seen:
            raise InputError(f"{name} has {label} twice" if label != "" else f"{name} has none in place {number}")
        seen.add(label)  # type: ignore[arg-type]
    return labels


def counts(labels: Collection[Label], first: int = 1) -> bool:
    """Whether some labels are `first`, the number after it, and so on, in any order."""
    return set(labels) == set(range(first, first + len(labels)))


@dataclasses.dataclass(frozen=True)
class Labelled:
    """An array with a label for each row."""

    values: np.ndarray
    labels: tuple[Label, ...]
    source: str
    weak: bool = False
    """Whether the labels may only be what is left of pandas' row numbers."""
    indexed: bool = False
    """Whether they are a pandas index, which an array may have for other reasons."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the values."""
        return self.values.shape

    def arranged(self, labels: Sequence[Label], whom: str) -> np.ndarray:
        """The values in the order of those labels. Each must be on both sides."""
        places, wanted = {label: place for place, label in enumerate(self.labels)}, set(labels)
        if self.weak and wanted != places.keys():
            return self.values
        for label in (label for label in places if label not in wanted):
            raise InputError(f"{self.source} has {label}, which is none of the {whom}: {listing(labels)}")
        for label in (label for label in labels if label not in places):
            raise InputError(f"{self.source} has nothing for {label}")
        values = self.values[[places[label] for label in labels]]
        values.flags.writeable = False
        return values


def listing(labels: Sequence[Label], most: int = 4) -> str:
    """The first few, for a message."""
    return ", ".join(map(str, labels[:most])) + ", …" * (len(labels) > most)


def keyed(check: Check) -> Check:
    """A check that also takes a dictionary, or pandas' or xarray's labelled arrays, and then keeps the labels."""

    def checked(given: Any, name: str) -> Any:
        if isinstance(given, Labelled):
            return given
        if isinstance(given, Mapping):
            return Labelled(check(list(given.values()), name), check_labels(list(given), name), name)
        given = given.to_pandas() if getattr(given, "ndim", 0) in (1, 2) and hasattr(given, "coords") else given
        return with_index(check(given, name), given.index, name) if hasattr(given, "iloc") else check(given, name)

    return checked


def with_index(values: np.ndarray, index: Any, name: str) -> Any:
    """Some values, with the labels in a pandas index if it has any."""
    numbered = index.dtype.kind in "iu" and index.name is None
    if numbered and (np.array_equal(index, np.arange(len(index))) or not index.is_unique):
        return values
    labels = check_labels(index.tolist(), f"the index of {name}")
    return Labelled(values, labels, name, numbered and not counts(labels), indexed=True)
