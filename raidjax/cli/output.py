"""What commands print: results on standard output, and all else on standard error."""

import contextlib
import json
import math
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import typer

from raidjax.cli.cache import drop_damaged, use_compilation_cache
from raidjax.errors import InputError, RaidWarning
from raidjax.files import with_pdfs

FAILED, BAD_INPUT, INCONCLUSIVE, INTERRUPTED = 1, 2, 3, 130
COSTS = {
    "unpriced_social_cost": "Social cost with no prices",
    "optimal_social_cost": "With the best of these prices",
    "personal_social_cost": "With a price on everything",
    "price_of_anarchy": "Price of anarchy",
}
_COLUMNS = 8


def note(message: str) -> None:
    """Print a line on standard error."""
    print(message, file=sys.stderr, flush=True)


@contextlib.contextmanager
def reporting(compiles: bool = True) -> Iterator[list[str]]:
    """Run a command: show each warning once as it comes, and bad input as one message. Yields the warnings so far."""
    if compiles:
        use_compilation_cache()
    seen: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if not drop_damaged(str(message)) and str(message) not in seen:
            seen.append(str(message))
            note(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", RaidWarning)
        warnings.showwarning = show
        try:
            yield seen
        except InputError as error:
            note(f"error: {error}")
            raise typer.Exit(BAD_INPUT) from None
        except KeyboardInterrupt:
            note("interrupted")
            raise typer.Exit(INTERRUPTED) from None


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(content: dict[str, Any]) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    print(json.dumps(_plain(content), indent=2, default=str))


def format_number(value: float, digits: int = 4) -> str:
    """A number for a table, or a dash where it has no meaning."""
    if math.isnan(value):
        return "-"
    if 10**digits <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:.{digits}g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


def interval(value: float, error: float) -> str:
    """A number to as many digits as its error warrants, and that error unless it is negligible."""
    if not error > 1e-9 * abs(value):
        return format_number(value, 6)
    digits = max(3, math.ceil(math.log10(abs(value) / error + 1)) + 1)
    return " ± ".join(format_number(float(f"{each:.{shown}g}"), shown) for each, shown in ((value, digits), (error, 2)))


def format_array(values: Any, digits: int = 4) -> str:
    """A NumPy number or vector for a table."""
    if values.ndim == 0:
        return format_number(float(values), digits)
    return (
        "(" + ", ".join(format_number(float(value), digits) for value in values[:6]) + ", …" * (len(values) > 6) + ")"
    )


def failures(result: Any) -> int:
    """The Nash solves that did not converge, in a result or a summary."""
    counts = result["solver_failures"]
    return round(float((counts if "run" in counts.dims else counts.sel(statistic="mean") * result.attrs["runs"]).sum()))


def social_costs(costs: dict[str, float]) -> str:
    """Some of the `COSTS`, a line for each."""
    return "\n".join(f"{COSTS[name]}: {cost:,.7g}" for name, cost in costs.items())


def written(files: Sequence[Any]) -> str:
    """A last line that says where the results went."""
    return (
        f"Wrote {', '.join(map(str, with_pdfs(files)))}"
        if files
        else "Nothing was saved; pass --out DIR to keep the result"
    )


def records(table: Any) -> dict[str, dict[str, Any]]:
    """A dataset over one dimension, as a row for each label."""
    return table.to_dataframe().to_dict("index")


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    """Print a table whose first columns are text and whose others are numbers. No number is ever cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(name, justify="left" if index < text_columns else "right")
    for row in rows:
        table.add_row(*row)
    Console(markup=False, emoji=False, highlight=False, width=200).print(table)


def print_theta(actions: Sequence[str], features: Sequence[str], theta: Any, errors: Any) -> None:
    """Print an estimate, with a row for each feature and a column for each of the first few actions."""
    if len(actions) > _COLUMNS:
        print(f"The first {_COLUMNS} of {len(actions):,} actions; --json gives all")
    actions, theta, errors = actions[:_COLUMNS], theta[:_COLUMNS], errors[:_COLUMNS]
    rows = ([name, *map(interval, *row)] for name, *row in zip(features, theta.T, errors.T, strict=True))
    print_table(["theta ± standard error", *actions], rows)


def assignments(values: dict[str, float]) -> str:
    """Such as `temperature = 21, weekend = 0`."""
    return ", ".join(f"{name} = {value:g}" for name, value in values.items())
