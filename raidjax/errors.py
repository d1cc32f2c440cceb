"""What raidjax raises and warns with."""

import inspect
import warnings
from pathlib import Path
from traceback import walk_stack

_PACKAGE = Path(__file__).parent


class InputError(ValueError):
    """A setting, argument or file that can't be used. The message names it and the cure."""


class OutageError(InputError):
    """The disk or the cluster failed. The same call may work later."""


class RaidWarning(UserWarning):
    """The computation goes on, but its numbers may not mean what you expect."""


def warn(message: str) -> None:
    """Issue a `RaidWarning` that points at the user's own line."""
    frames = walk_stack(inspect.currentframe())
    ours = [
        level for level, (frame, _) in enumerate(frames, 1) if Path(frame.f_code.co_filename).is_relative_to(_PACKAGE)
    ]
    warnings.warn(message, RaidWarning, stacklevel=ours[-1] + 1)


def quietly() -> warnings.catch_warnings:
    """A block without our warnings, for variants of a study that gives them itself."""
    return warnings.catch_warnings(action="ignore", category=RaidWarning)
