"""`raidjax sensitivity`."""

from typing import Annotated, Any

import typer

from raidjax.cli import options, output
from raidjax.files import claim, write_csv

TABLE_FILE, FIGURE_FILE = "sensitivity.csv", "sensitivity.png"


def sensitivity(
    spec: options.Spec,
    of: Annotated[
        str, typer.Option(metavar="NAME", help="A result's variable, a prediction's constant, or optimal_social_cost.")
    ] = "regret",
    wrt: options.Wrt = None,
    predicted: Annotated[
        bool, typer.Option("--predicted", help="Differentiate the prediction; simulate nothing.")
    ] = False,
    out: options.Out = None,
    runs: options.Runs = None,
    horizon: options.Horizon = None,
    seed: options.Seed = None,
    changes: options.Changes = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Differentiate a study's mean outcome in its settings."""
    from raidjax.analysis.sensitivity import sensitivity as differentiate

    with output.reporting() as warnings:
        experiment = options.experiment(spec, runs, horizon, seed, changes)
        if out:
            claim(out, [TABLE_FILE, FIGURE_FILE], overwrite)
        chosen: dict[str, Any] = {"wrt": options.names(wrt)} if wrt else {}
        found = differentiate(experiment, of, **chosen, predicted=predicted, progress=True)
        table = found.to_dataframe().reset_index()
        if out:
            from raidjax.plots.figures import save
            from raidjax.plots.tornado import plot_sensitivity

            write_csv(table, out / TABLE_FILE)
            if found["gradient"].ndim == 1:
                save(plot_sensitivity(found), out / FIGURE_FILE)

    if json:
        output.print_json(
            {
                **found.attrs,
                **{str(name): array.values for name, array in found.variables.items()},
                "warnings": warnings,
            }
        )
        return
    print(f"{spec}: {found.attrs['of']} at round {experiment.run.horizon:,}\n")
    text, numeric = [*map(str, found.dims), "method"], ["value", "mean", "gradient", "standard_error", "elasticity"]
    rows = ([*map(str, row[text]), *map(output.format_number, row[numeric])] for _, row in table.iterrows())
    output.print_table(text + numeric, rows, len(text))
    if left_out := found.attrs["left_out"]:
        print(f"\nNot differentiated: {left_out}. Name those, or any other setting, with --wrt")
