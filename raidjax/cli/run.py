"""`raidjax run`."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated, Any

import typer

from raidjax.cli import options, output
from raidjax.files import with_pdfs, write_csv

FILES = ("result.nc", "result.png", "outcome.png")


def run(
    spec: options.Spec,
    out: options.Out = None,
    runs: options.Runs = None,
    horizon: options.Horizon = None,
    seed: options.Seed = None,
    changes: options.Changes = None,
    engine: options.Engine = "auto",
    trace: Annotated[
        bool, typer.Option("--trace", help="Keep every round's prices and actions, and draw them.")
    ] = False,
    min_eigenvalue: options.MinEigenvalue = False,
    summary: options.Summary = False,
    scheduler: options.Scheduler = None,
    checkpoint: options.Checkpoint = True,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
    backend: options.Backend = "auto",
) -> None:
    """Run a Monte Carlo study, and write result.nc and its figures. On roads it writes links.csv too."""
    from raidjax.analysis.summary import summarise
    from raidjax.cli.study import Destination, load_writers, running
    from raidjax.studies.simulate import simulate

    with output.reporting() as warnings:
        experiment = options.experiment(spec, runs, horizon, seed, changes)
        names = (*FILES, *["links.csv"] * ("toll" in experiment.game.domain.variables), *["paths.png"] * trace)
        destination = Destination(out, names, overwrite, resume, checkpoint and not trace)
        kept = {"trace": trace, "min_eigenvalue": min_eigenvalue, "summary": summary}
        with running(destination, scheduler, engine=engine, backend=backend, **kept) as how:
            began = time.perf_counter()
            with ThreadPoolExecutor(1) as pool:  # Python is idle while the study's kernel compiles
                if out:
                    pool.submit(load_writers)
                result = simulate(experiment, **vars(how))
            seconds, files = time.perf_counter() - began, [out / name for name in names] if out else []
            if files:
                _write(result, Path(spec).stem, files)

    final, failures, size = summarise(result), output.failures(result), experiment.run
    played = {name: result.attrs[name] for name in ("engine", "backend", "backend_reason")}
    costs = {name: result.attrs[name] for name in output.COSTS if name in result.attrs}
    if json:
        study = {**size.to_table(), **played, "seconds": seconds, "solver_failures": failures}
        goal = {name: result.attrs[name] for name in ("target", "optimal_incentive")}
        output.print_json({**study, **goal, **costs, **final, "files": with_pdfs(files), "warnings": warnings})
    else:
        method = f"{played['engine']}, {played['backend']}"
        print(f"{spec}: {size.runs:,} runs of {size.horizon:,} rounds in {seconds:.1f} s ({method})\n")
        rows = [[name, *map(output.format_number, numbers.values())] for name, numbers in final.items()]
        output.print_table(["at the horizon", "mean", "standard error", "median", "least", "greatest"], rows)
        if len(costs) > 1:
            print("\n" + "In the context of round 1:\n" * bool(experiment.context) + output.social_costs(costs))
        print("\n" + output.written(files))
    raise typer.Exit(output.FAILED if failures else 0)


def _write(result: Any, title: str, files: list[Path]) -> None:
    from raidjax.analysis.links import link_table
    from raidjax.plots.figures import save
    from raidjax.plots.outcome import plot_outcome
    from raidjax.plots.paths import plot_paths
    from raidjax.plots.results import plot_result
    from raidjax.storage.results import save_result

    save_result(result, files[0])
    save(plot_result(result, title=title), files[1])
    save(plot_outcome(result, title=title), files[2])
    for file in files[3:]:
        if file.suffix == ".csv":
            write_csv(link_table(result), file)
        else:
            save(plot_paths(result, title=title), file)
