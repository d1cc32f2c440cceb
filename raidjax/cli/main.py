"""The `raidjax` command. Each subcommand imports the library only once it runs, so that help is instant."""

import atexit
import gc
import io
import sys
from typing import Annotated

import typer

import raidjax
from raidjax.cli import planner
from raidjax.cli.best_prices import best_prices
from raidjax.cli.compare import compare
from raidjax.cli.fit import fit
from raidjax.cli.importing import Command
from raidjax.cli.predict import predict
from raidjax.cli.reproduce import reproduce
from raidjax.cli.run import run
from raidjax.cli.sensitivity import sensitivity
from raidjax.cli.suite import suite
from raidjax.cli.sweep import sweep
from raidjax.cli.tune import tune
from raidjax.cli.verify import verify

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (run, sweep, best_prices, predict, verify, reproduce, sensitivity, tune, compare, suite, fit):
    app.command(cls=Command)(command)
app.add_typer(planner.app, name="planner")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"raidjax {raidjax.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Simulate adaptive incentive design.

    A SPEC is a TOML file, or one of the presets: cubic, cubic-endogenous, oscillator, congestion,
    demand-response, river-basin, karate-club, vehicles, feeder, braess, nine-node.
    Exit status: 0 done, 1 a check or a solve failed, 2 bad input, 3 inconclusive.
    """


def main() -> None:
    """Run the command line."""
    # Loading JAX and tracing make millions of objects that live on, and collecting among them costs a second.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # where it is redirected on Windows, its encoding has no Greek
        sys.stdout.reconfigure(errors="replace")
    app(prog_name="raidjax")
