"""`raidjax sweep`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from raidjax.cli import options, output

FILES = ("result.nc", "sweep.csv", "sweep.png")
_SHOWN_POINTS = 40


def sweep(
    spec: options.Spec,
    over: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUES", help="Add an axis, such as policy.gamma=0.5,0.6. Repeatable."),
    ] = None,
    out: options.Out = None,
    runs: options.Runs = None,
    horizon: options.Horizon = None,
    seed: options.Seed = None,
    changes: options.Changes = None,
    engine: options.Engine = "auto",
    min_eigenvalue: options.MinEigenvalue = False,
    summary: options.Summary = False,
    scheduler: options.Scheduler = None,
    checkpoint: options.Checkpoint = True,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
    backend: options.Backend = "auto",
) -> None:
    """Run a study at every point of the spec's [sweep] and [family]."""
    from raidjax.analysis.summary import tidy
    from raidjax.cli.study import Destination, running
    from raidjax.files import with_pdfs, write_csv
    from raidjax.plots.figures import save
    from raidjax.plots.sweeps import plot_sweep
    from raidjax.spec.axes import axes_from_table, parse_axis
    from raidjax.storage.results import axes_of, error_variable, save_result
    from raidjax.studies.sweep import sweep as run_sweep

    with output.reporting() as warnings:
        experiment, family, table = options.study(spec, runs, horizon, seed, changes)
        grid, points = axes_from_table(table)
        grid |= dict(map(parse_axis, over or []))
        destination = Destination(out, FILES, overwrite, resume, checkpoint)
        with running(
            destination, scheduler, engine=engine, backend=backend, min_eigenvalue=min_eigenvalue, summary=summary
        ) as how:
            began = time.perf_counter()
            result = run_sweep(experiment, grid, points=points, family=family, **vars(how))
            seconds, numbers = time.perf_counter() - began, tidy(result)
            files = [out / name for name in FILES] if out else []
            if files:
                save_result(result, files[0])
                write_csv(numbers, files[1])
                save(plot_sweep(result, title=Path(spec).stem), files[2])

    axes, final = axes_of(result), numbers[numbers["t"] == experiment.run.horizon].drop(columns="t")
    failures = output.failures(result)
    if json:
        study = {**experiment.run.to_table(), "seconds": seconds, "solver_failures": failures}
        rest = {
            "axes": {dim: result[dim].values for dim in axes},
            "final": final.to_dict("records"),
            "files": with_pdfs(files),
        }
        output.print_json({**study, **rest, "warnings": warnings})
    else:
        shown = [error_variable(result), "regret", "probes"]
        means = [final[final["variable"] == name] for name in shown]
        print(f"{spec}: {len(means[0]):,} points of {experiment.run.runs:,} runs in {seconds:.1f} s; final means\n")
        rows = zip(means[0][axes].astype(str).values[:_SHOWN_POINTS], *(each["mean"] for each in means), strict=False)
        output.print_table(
            [*axes, *shown], ([*labels, *map(output.format_number, values)] for labels, *values in rows), len(axes)
        )
        print("…\n" * (len(means[0]) > _SHOWN_POINTS) + "\n" + output.written(files))
    raise typer.Exit(output.FAILED if failures else 0)
