"""What raidjax raises and warns with."""

import contextlib
import inspect
import itertools
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from traceback import walk_stack
from typing import Any, NamedTuple

_PACKAGE = Path(__file__).parent
_heard: ContextVar[tuple[str, ...] | None] = ContextVar("heard", default=None)
"""The only kinds of warning that are given, within `quietly`."""


class InputError(ValueError):
    """A setting, argument or file that can't be used. The message names it and the cure."""


class OutageError(InputError):
    """The disk or the cluster failed. The same call may work later."""


class RaidWarning(UserWarning):
    """The computation goes on, but its numbers may not mean what you expect.

    Attributes:
        kind: A short name for the cause, such as `"burn-in"`. Messages may be reworded, and kinds stay.
    """

    kind: str = ""


class Concern(NamedTuple):
    """A warning that has not been given yet."""

    kind: str
    message: str


def format_vector(vector: Iterable[Any]) -> str:
    """A short form of a vector, for messages."""
    values = list(itertools.islice(vector, 13))
    return "(" + ", ".join(f"{float(value):.6g}" for value in values[:12]) + ", …" * (len(values) > 12) + ")"


def warn(kind: str, message: str) -> None:
    """Issue a `RaidWarning` that points at the user's own line."""
    if (heard := _heard.get()) is not None and kind not in heard:
        return
    frames = walk_stack(inspect.currentframe())
    ours = [
        level for level, (frame, _) in enumerate(frames, 1) if Path(frame.f_code.co_filename).is_relative_to(_PACKAGE)
    ]
    warning = RaidWarning(message)
    warning.kind = kind
    warnings.warn(warning, stacklevel=ours[-1] + 1)


@contextlib.contextmanager
def quietly(but: tuple[str, ...] = ()) -> Iterator[None]:
    """A block without our warnings, `but` for some kinds. It is for variants of a study that gives them itself."""
    token = _heard.set(but)
    try:
        yield
    finally:
        _heard.reset(token)
