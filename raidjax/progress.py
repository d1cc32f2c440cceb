"""Progress bars, and notice of a long wait."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from raidjax.errors import warn


@contextlib.contextmanager
def progress_bar(shown: bool, label: str) -> Iterator[Callable[[float], Any]]:
    """Yield a function that moves a bar to a fraction. Until it is first called, the bar says that code is compiling.

    The bar is drawn only on a terminal or in a notebook.
    """
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(stderr=True)
    hidden = not (console.is_terminal or console.is_jupyter)
    with Progress(
        *Progress.get_default_columns(), TimeElapsedColumn(), console=console, transient=True, disable=hidden
    ) as bar:
        task = bar.add_task(f"{label}: compiling", total=None)
        yield lambda fraction: bar.update(task, description=label, total=1, completed=fraction)


def announce(job: str, seconds: float, cure: str, gigabytes: float = 0) -> None:
    """Warn before work that will take over a minute, or over 4 GB. The estimates are for one ordinary core."""
    if seconds > 60 or gigabytes > 4:
        memory = f" and {gigabytes:.0f} GB" * (gigabytes > 4)
        warn("long", f"{job} will take about {max(seconds / 60, 1):.0f} min{memory}, or more. {cure}")
