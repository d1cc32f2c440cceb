"""`raidjax compare`."""

from json import loads
from pathlib import Path
from typing import Annotated

import typer

from raidjax.cli import options, output
from raidjax.files import claim, with_pdfs, write_csv

FILES = ("result.nc", "compare.csv", "compare.png")
_LONG = 10**8
_SHOWN = ("regret", "tracking_error", "cost_gap", "estimation_error", "incentive_error", "trials")


def compare(
    spec: options.Spec,
    policies: Annotated[
        list[str] | None,
        typer.Option(metavar="KINDS", help="Kinds of policy, between commas. All by default."),
    ] = None,
    tune: Annotated[bool, typer.Option(help="Give each baseline its best settings, from a pilot study.")] = True,
    out: options.Out = None,
    runs: options.Runs = None,
    horizon: options.Horizon = None,
    seed: options.Seed = None,
    changes: options.Changes = None,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
    objective: Annotated[
        str, typer.Option(metavar="NAME", help="What to tune for: regret, cost_gap, tracking_error or excess_cost.")
    ] = "regret",
) -> None:
    """Run policies side by side, on common random numbers."""
    from raidjax.analysis.compare import compare as run_comparison
    from raidjax.plots.comparisons import plot_comparison
    from raidjax.plots.figures import save
    from raidjax.storage.results import save_result
    from raidjax.studies.batch.cluster import connect

    with output.reporting() as warnings:
        experiment = options.experiment(spec, runs, horizon, seed, changes)
        files = [out / name for name in FILES] if out else []
        if experiment.run.runs * experiment.run.horizon > _LONG:
            output.note("a baseline that learns in every round can't skip any; lower --runs or --horizon to wait less")
        with connect(scheduler) as client:
            if out:
                claim(out, FILES, overwrite)
            found = run_comparison(
                experiment, options.names(policies), tune=tune, client=client, progress=True, objective=objective
            )
        table = found[["mean", "lower", "upper", "worst", "tuned"]].to_dataframe(["policy", "measure"])
        if files:
            save_result(found, files[0])
            write_csv(table.reset_index(), files[1])
            save(plot_comparison(found, title=Path(spec).stem), files[2])

    rows = {name: table.loc[name].drop(columns="tuned").to_dict("index") for name in found["policy"].values.tolist()}
    tuned = dict(zip(rows, map(loads, found["tuned"].values), strict=True))
    failures = output.failures(found)
    if json:
        policies_found = {name: {**row, "tuned": tuned[name]} for name, row in rows.items()}
        study = {**experiment.run.to_table(), "solver_failures": failures}
        output.print_json({**study, "policies": policies_found, "files": with_pdfs(files), "warnings": warnings})
    else:
        size = experiment.run
        print(f"{spec}: means at round {size.horizon:,} over {size.runs:,} runs, ± half of a 95% interval\n")
        lines = [
            [
                name,
                *(output.interval(row[key]["mean"], (row[key]["upper"] - row[key]["lower"]) / 2) for key in _SHOWN),
                output.format_number(row["regret"]["worst"], 3),
            ]
            for name, row in rows.items()
        ]
        output.print_table(["policy", *_SHOWN, "worst regret"], lines)
        print()
        for name in filter(tuned.get, tuned):
            print(f"{name} was tuned to {', '.join(f'{key} = {value:g}' for key, value in tuned[name].items())}")
        print(output.written(files))
    raise typer.Exit(output.FAILED if failures else 0)
