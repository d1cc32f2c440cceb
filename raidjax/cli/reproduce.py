"""`raidjax reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from raidjax.cli import options, output
from raidjax.files import claim


def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.", show_default=False)],
    as_printed: Annotated[
        bool, typer.Option("--as-printed", help="Section 6.1 alone, with threshold_scale = 1: 2 runs of 1e9 rounds.")
    ] = False,
    runs: options.Runs = None,
    horizon: options.Horizon = None,
    seed: options.Seed = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Draw the paper's figures, from 32 runs of 1e8 rounds each."""
    from raidjax.plots.reproduce import FORMATS, Reproduction

    with output.reporting() as warnings:
        options.experiment("cubic", runs, horizon, seed, None)
        reproduction = Reproduction(as_printed, options.overrides(runs, horizon, seed, None), progress=True)
        files = [f"{name}.{suffix}" for name in reproduction.names for suffix in FORMATS]
        claim(out, files, overwrite)
        for name in reproduction.write(out):
            output.note(f"wrote {out / name}.{{{','.join(FORMATS)}}}")

    first = reproduction.first_exploitation
    if json:
        output.print_json({"first_exploitation": first, "files": [out / file for file in files], "warnings": warnings})
    elif first > 0:
        print(f"In section 6.1, the median run first exploits in round {first:,.0f}")
