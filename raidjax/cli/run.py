"""`raidjax run`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from raidjax.cli import options, output
from raidjax.files import claim

FIGURE_FILE = "result.png"


def run(
    spec: options.Spec,
    out: options.Out = None,
    runs: options.Runs = None,
    horizon: options.Horizon = None,
    seed: options.Seed = None,
    changes: options.Changes = None,
    engine: Annotated[str, typer.Option(metavar="NAME", help="auto, skipping or stepwise.")] = "auto",
    trace: Annotated[bool, typer.Option("--trace", help="Keep every round's incentive, response and phase.")] = False,
    min_eigenvalue: Annotated[bool, typer.Option("--min-eigenvalue", help="Record the least eigenvalue too.")] = False,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Run a Monte Carlo study, and write result.nc and a figure."""
    from raidjax.analysis.summary import summarise
    from raidjax.cli.study import run_study
    from raidjax.simulation.storage import RESULT_FILE, save_result

    with output.reporting() as warnings:
        experiment = options.experiment(spec, runs, horizon, seed, changes)
        files = [out / RESULT_FILE, out / FIGURE_FILE] if out else []
        if out:
            claim(out, [file.name for file in files], overwrite)
        began = time.perf_counter()
        result = run_study(experiment, engine, trace, min_eigenvalue=min_eigenvalue)
        seconds = time.perf_counter() - began
        if out:
            from raidjax.analysis.figures import save
            from raidjax.analysis.plots import plot_result

            save_result(result, files[0])
            save(plot_result(result, title=Path(spec).stem), files[1])

    summary, failures, size = summarise(result), int(result["solver_failures"].sum()), experiment.run
    if json:
        study = {**size.to_table(), "engine": result.attrs["engine"], "seconds": seconds, "solver_failures": failures}
        goal = {name: result.attrs[name] for name in ("target", "optimal_incentive")}
        output.print_json({**study, **goal, **summary, "files": files, "warnings": warnings})
    else:
        print(f"{spec}: {size.runs:,} runs of {size.horizon:,} rounds in {seconds:.1f} s ({result.attrs['engine']})\n")
        rows = [[name, *map(output.number, numbers.values())] for name, numbers in summary.items()]
        output.print_table(["at the horizon", "mean", "standard error", "median", "least", "greatest"], rows)
        print(f"\nWrote {files[0]} and {files[1]}" if out else "\nNothing was saved; pass --out DIR to keep the result")
    raise typer.Exit(output.FAILED if failures else 0)
