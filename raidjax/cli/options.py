"""The arguments that several commands share."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from raidjax.studies.experiment import Experiment


def _as_client(address: str | None) -> str | None:
    """A cluster's client leaves this machine's GPUs to any worker that runs on it."""
    if address is not None:
        import jax

        jax.config.update("jax_platforms", "cpu")
    return address


Spec = Annotated[
    str, typer.Argument(metavar="SPEC", help="A preset's name, or the path of a TOML file.", show_default=False)
]
# Whole numbers come as text, so that 1e6 and 1,000,000 are read as they are in a spec file.
Runs = Annotated[str | None, typer.Option(metavar="N", help="Independent trajectories.")]
Horizon = Annotated[str | None, typer.Option(metavar="T", help="Rounds in each, such as 1e6.")]
Seed = Annotated[str | None, typer.Option(metavar="S", help="The seed of all random draws.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a setting, such as policy.gamma=0.6. Repeatable."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The folder to write to.")]
SpecOut = Annotated[
    Path | None, typer.Option("--out", metavar="PATH", help="The .toml file or the folder to write to.")
]
Wrt = Annotated[list[str] | None, typer.Option(metavar="KEY", help="A setting, such as policy.gamma. Repeatable.")]
Engine = Annotated[str, typer.Option(metavar="NAME", help="auto, skipping or stepwise.")]
Backend = Annotated[str, typer.Option(metavar="NAME", help="auto, fused, vmap or gpu-plan.")]
MinEigenvalue = Annotated[bool, typer.Option("--min-eigenvalue", help="Record the least eigenvalue too.")]
Summary = Annotated[bool, typer.Option("--summary", help="Keep statistics over the runs, and not the runs.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", callback=_as_client, help="Run on the Dask cluster at this address.")
]
Checkpoint = Annotated[bool, typer.Option(help="Save the work in DIR/checkpoint as it goes.")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on with the study in DIR, or extend it.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier files in that folder.")]

KnownSpec = Annotated[
    str | None, typer.Option("--spec", metavar="SPEC", help="A preset or a TOML file. It needs no costs.")
]
Incentives = Annotated[
    str, typer.Option(metavar="COLUMNS", help="The log's price columns, between commas.", show_default=False)
]
Actions = Annotated[
    str, typer.Option(metavar="COLUMNS", help="Its response columns, in the same order.", show_default=False)
]
Degree = Annotated[
    str | None, typer.Option(metavar="D", help="The highest degree of the features. By default the data choose.")
]
Rounds = Annotated[str | None, typer.Option(metavar="COLUMN", help="A column whose equal values mark repeated trials.")]
Decimal = Annotated[str | None, typer.Option(metavar="MARK", help="The log's decimal mark, where it is in doubt.")]
Context = Annotated[
    list[str] | None,
    typer.Option("--context", metavar="NAME=VALUE", help="A value of the context, such as temperature=21. Repeatable."),
]
Controls = Annotated[str, typer.Option(metavar="COLUMNS", help="Columns that shift the costs.", show_default=False)]
Lower = Annotated[str | None, typer.Option(metavar="X", help="The least action: a number, or one for each.")]
Upper = Annotated[str | None, typer.Option(metavar="X", help="The greatest action, likewise.")]
Target = Annotated[str | None, typer.Option(metavar="X", help="The actions wanted, between commas.")]
Tolerance = Annotated[str | None, typer.Option(metavar="E", help="How near to a bound a reading counts as on it.")]


def overrides(runs: str | None, horizon: str | None, seed: str | None, changes: list[str] | None) -> dict[str, Any]:
    """The changes to a spec that the command line asks for."""
    from raidjax.spec.load import parse_assignment

    sizes = {"run.runs": runs, "run.horizon": horizon, "run.seed": seed}
    return dict(map(parse_assignment, changes or [])) | {
        path: value for path, value in sizes.items() if value is not None
    }


def experiment(
    spec: str, runs: str | None, horizon: str | None, seed: str | None, changes: list[str] | None
) -> "Experiment":
    """The experiment that the command line describes."""
    from raidjax.spec.load import load

    return load(spec, overrides(runs, horizon, seed, changes))


def study(
    spec: str, runs: str | None, horizon: str | None, seed: str | None, changes: list[str] | None
) -> tuple["Experiment", list[dict[str, Any]] | None, Any]:
    """That experiment, the members of the spec's family, and its `[sweep]` table."""
    from raidjax.spec.family import family_from_table
    from raidjax.spec.load import load_with_extras

    base, extras = load_with_extras(spec, overrides(runs, horizon, seed, changes))
    return base, family_from_table(base, extras["family"]) if "family" in extras else None, extras.get("sweep", {})


def names(given: list[str] | None) -> list[str] | None:
    """The names in a repeatable option, each use of which may hold several between commas."""
    return given and [name.strip() for text in given for name in re.split(r",(?![^\[]*\])", text)]


def vectors(**given: str | None) -> dict[str, Any]:
    """Those options that were given, each as one number or a list. The library checks the numbers."""
    parts = {name: re.split(r"\s*,\s*|\s+", text.strip("[]() ")) for name, text in given.items() if text is not None}
    return {name: texts if len(texts) > 1 else texts[0] for name, texts in parts.items()}


def context(given: list[str] | None) -> dict[str, Any] | None:
    """The values in some uses of --context. The library checks the names and the numbers."""
    from raidjax.errors import InputError

    values: dict[str, Any] = {}
    for text in (part for each in given or () for part in re.split(r",(?=[^,]*=)", each)):
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals or name in values:
            raise InputError(f"--context takes each name once, as in temperature=21; got {text!r}")
        values[name] = {"true": 1, "false": 0}.get(value.lower(), value)
    return values or None
