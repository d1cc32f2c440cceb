"""`raidjax tune`."""

from pathlib import Path
from typing import Annotated

import typer

from raidjax.cli import options, output
from raidjax.files import claim, write_text

SPEC_FILE = "tuned.toml"


def tune(
    spec: options.Spec,
    objective: Annotated[
        str, typer.Option(metavar="NAME", help="regret, cost_gap, probes or tracking_error.")
    ] = "regret",
    max_error: Annotated[
        float | None, typer.Option(metavar="E", help="The ceiling on the error. By default near the spec's own.")
    ] = None,
    wrt: options.Wrt = None,
    steps: Annotated[int, typer.Option(metavar="N", help="Steps of descent.")] = 300,
    out: options.SpecOut = None,
    runs: options.Runs = None,
    horizon: options.Horizon = None,
    seed: options.Seed = None,
    changes: options.Changes = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
    error: Annotated[
        str | None, typer.Option(metavar="NAME", help="What has the ceiling, such as tracking_error or probes.")
    ] = None,
) -> None:
    """Tune a policy's settings, for the spec's game or over its [family]."""
    from raidjax.analysis.tuning.tune import tune as tune_settings
    from raidjax.studies.provenance import compact_toml, to_toml

    with output.reporting() as warnings:
        experiment, family, _ = options.study(spec, runs, horizon, seed, changes)
        file: Path | None = out and (out if out.suffix == ".toml" else out / SPEC_FILE)
        if file:
            claim(file.parent, [file.name], overwrite)
        tuning = tune_settings(
            experiment, objective, max_error, options.names(wrt), family=family, steps=steps, progress=True, error=error
        )
        if file := file if tuning.meets_ceiling else None:
            write_text(to_toml(tuning.experiment) or "", file)

    measured = {
        policy: output.records(tuning.confirmation.sel(policy=policy, drop=True)) for policy in ("original", "tuned")
    }
    if json:
        found = {name: getattr(tuning, name) for name in ("settings", "max_error", "gain", "meets_ceiling")}
        output.print_json({**found, **measured, "files": [file] * bool(file), "warnings": warnings})
    else:
        over = f" over {len(family)} games" if family else ""
        outcome = f"{tuning.gain:.3g} times less {objective}" if tuning.meets_ceiling else "no settings were found"
        print(f"{spec}: {outcome}{over}, under a ceiling of {tuning.max_error:.3g}\n")
        rows = [
            [policy, *(output.interval(cell["mean"], cell["standard_error"]) for cell in row.values())]
            for policy, row in measured.items()
        ]
        output.print_table(["on fresh seeds", *measured["tuned"]], rows)
        if file:
            print(f"\nWrote {file}")
        elif tuning.meets_ceiling:
            table = {path.partition(".")[2]: value for path, value in tuning.settings.items()}
            print("\n" + compact_toml({"policy": table}))
    raise typer.Exit(0 if tuning.meets_ceiling else output.FAILED)
