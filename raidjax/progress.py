"""Progress bars, and notice of a long wait."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from raidjax.errors import warn

_COMPILING = ": compiling"
_OPEN: list[Any] = []
"""The bars that are being shown."""


@contextlib.contextmanager
def progress_bar(shown: bool, label: str) -> Iterator[Callable[[float], Any]]:
    """Yield a function that moves a bar to a fraction. Until it is first called, the bar says that code is compiling.

    The bar is drawn only on a terminal or in a notebook.
    """
    if shown:
        from rich.console import Console
        from rich.progress import Progress, TimeElapsedColumn

        console = Console(stderr=True)
        shown = console.is_terminal or console.is_jupyter
    if not shown:
        yield lambda _: None
        return
    with Progress(*Progress.get_default_columns(), TimeElapsedColumn(), console=console, transient=True) as bar:
        task = bar.add_task(label + _COMPILING, total=None)
        _OPEN.append(bar)
        try:
            yield lambda fraction: bar.update(task, description=label, total=1, completed=fraction)
        finally:
            _OPEN.remove(bar)


@contextlib.contextmanager
def step_of_work(label: str) -> Iterator[Callable[[float], Any]]:
    """Likewise for a step of longer work, in any thread. It is drawn below that work's bar, if it has one."""
    bars = _OPEN[-1:]
    tasks: list[Any] = []

    def show(fraction: float) -> None:
        for bar in bars:
            if not tasks:
                first = bar.tasks[0]
                bar.update(first.id, description=first.description.removesuffix(_COMPILING))
                tasks.append(bar.add_task(label, total=1))
            bar.update(tasks[0], completed=fraction)

    try:
        yield show
    finally:
        for task in tasks:
            bars[0].remove_task(task)


def announce(job: str, seconds: float, cure: str, gigabytes: float = 0) -> None:
    """Warn before work that will take over a minute, or over 4 GB. The estimates are for one ordinary core."""
    if seconds > 60 or gigabytes > 4:
        memory = f" and {gigabytes:.0f} GB" * (gigabytes > 4)
        warn("long", f"{job} will take about {max(seconds / 60, 1):.0f} min{memory}, or more. {cure}")
