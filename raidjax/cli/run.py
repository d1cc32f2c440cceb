"""`raidjax run`."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

import typer

from raidjax.cli import options, output

FILES = ("result.nc", "result.png")


def run(
    spec: options.Spec,
    out: options.Out = None,
    runs: options.Runs = None,
    horizon: options.Horizon = None,
    seed: options.Seed = None,
    changes: options.Changes = None,
    engine: options.Engine = "auto",
    trace: Annotated[bool, typer.Option("--trace", help="Keep every round's incentive, response and phase.")] = False,
    min_eigenvalue: options.MinEigenvalue = False,
    summary: options.Summary = False,
    scheduler: options.Scheduler = None,
    checkpoint: options.Checkpoint = True,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
    backend: options.Backend = "auto",
) -> None:
    """Run a Monte Carlo study, and write result.nc and a figure."""
    from raidjax.analysis.summary import summarise
    from raidjax.cli.study import Destination, load_writers, running
    from raidjax.storage.results import save_result
    from raidjax.studies.simulate import simulate

    with output.reporting() as warnings:
        experiment = options.experiment(spec, runs, horizon, seed, changes)
        destination = Destination(out, FILES, overwrite, resume, checkpoint and not trace)
        kept = {"trace": trace, "min_eigenvalue": min_eigenvalue, "summary": summary}
        with running(destination, scheduler, engine=engine, backend=backend, **kept) as how:
            began = time.perf_counter()
            with ThreadPoolExecutor(1) as pool:  # Python is idle while the study's kernel compiles
                if out:
                    pool.submit(load_writers)
                result = simulate(experiment, **vars(how))
            seconds, files = time.perf_counter() - began, [out / name for name in FILES] if out else []
            if files:
                from raidjax.plots.figures import save
                from raidjax.plots.results import plot_result

                save_result(result, files[0])
                save(plot_result(result, title=Path(spec).stem), files[1])

    final, failures, size = summarise(result), output.failures(result), experiment.run
    played = {name: result.attrs[name] for name in ("engine", "backend", "backend_reason")}
    if json:
        study = {**size.to_table(), **played, "seconds": seconds, "solver_failures": failures}
        goal = {name: result.attrs[name] for name in ("target", "optimal_incentive")}
        output.print_json({**study, **goal, **final, "files": files, "warnings": warnings})
    else:
        method = f"{played['engine']}, {played['backend']}"
        print(f"{spec}: {size.runs:,} runs of {size.horizon:,} rounds in {seconds:.1f} s ({method})\n")
        rows = [[name, *map(output.format_number, numbers.values())] for name, numbers in final.items()]
        output.print_table(["at the horizon", "mean", "standard error", "median", "least", "greatest"], rows)
        print("\n" + output.written(files))
    raise typer.Exit(output.FAILED if failures else 0)
