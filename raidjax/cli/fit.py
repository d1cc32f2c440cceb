"""`raidjax fit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from raidjax.cli import options, output
from raidjax.errors import InputError
from raidjax.files import claim, with_pdfs, write_csv, write_text

FILES = ("theta.csv", "residuals.png", "fitted.toml")
_AT_TARGET = ("target", "incentive", "incentive_standard_error", "incentive_lower", "incentive_upper")
_SUMMARY = (
    "informative",
    "condition",
    "r_squared",
    "noise_variance",
    "monotone",
    "m",
    "suggested_degree",
    "first_stage_f",
)


def fit(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A CSV or .xlsx file.", show_default=False)],
    incentives: options.Incentives = "",
    actions: options.Actions = "",
    degree: options.Degree = None,
    lower: options.Lower = None,
    upper: options.Upper = None,
    target: options.Target = None,
    rounds: options.Rounds = None,
    margin: Annotated[
        str | None, typer.Option(metavar="M", help="How far from the bounds a third trial must be.")
    ] = None,
    tolerance: options.Tolerance = None,
    decimal: options.Decimal = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
    spec: options.KnownSpec = None,
    terms: Annotated[
        list[str] | None, typer.Option("--term", metavar="FORMULA", help="A term of your own model. Repeatable.")
    ] = None,
    noise: Annotated[
        str | None, typer.Option(metavar="WHERE", help="responses or incentives: which of the two carries the noise.")
    ] = None,
    controls: options.Controls = "",
    instruments: Annotated[
        str, typer.Option(metavar="COLUMNS", help="Columns that move the prices alone.", show_default=False)
    ] = "",
    context: options.Context = None,
) -> None:
    """Estimate the agents' types from a log of prices and responses."""
    from raidjax.field.fit import fit as fit_log

    with output.reporting() as warnings:
        if out:
            claim(out, FILES, overwrite)
        given = options.vectors(lower=lower, upper=upper, target=target, tolerance=tolerance)
        given |= dict(rounds=rounds, margin=margin, decimal=decimal, spec=spec, terms=terms or None, noise=noise)
        given |= dict(controls=controls or None, instruments=instruments or None, context=options.context(context))
        fitted = fit_log(log, incentives or None, actions or None, degree, **given)  # type: ignore[arg-type]
        files = _write(fitted, log.name, [out / name for name in FILES]) if out else []

    if json:
        names = ("theta", "standard_error", *_AT_TARGET, *_SUMMARY)
        labels = {"actions": fitted[fitted["theta"].dims[0]].values, "features": fitted["feature"].values}
        labels |= {"context": fitted["context"].to_series().to_dict()} if "context" in fitted else {}
        tables = {
            "left_out": fitted["left_out"].to_series().to_dict(),
            "left_out_rows": fitted["left_out_for"].to_series().to_dict(),
            "swaying_rows": fitted["row"].values[fitted["sways"].values],
            "degrees": _degrees(fitted),
        }
        values = {name: fitted[name].values for name in names if name in fitted}
        output.print_json(
            {**fitted.attrs, **labels, **values, **tables, "files": with_pdfs(files), "warnings": warnings}
        )
    else:
        _print(fitted, log.name)
        print("\n" + output.written(files))


def _degrees(fitted: Any) -> dict[str, Any]:
    return output.records(fitted[["left_one_out_error", "p_value"]]) if "p_value" in fitted else {}


def _write(fitted: Any, title: str, files: list[Path]) -> list[Path]:
    from raidjax.field.fitted import fitted_experiment
    from raidjax.plots.figures import save
    from raidjax.plots.residuals import plot_fit
    from raidjax.studies.provenance import to_toml

    write_csv(fitted[["theta", "standard_error"]].to_dataframe(fitted["theta"].dims).reset_index(), files[0])
    save(plot_fit(fitted, title=title), files[1])
    try:
        experiment = fitted_experiment(fitted)
    except InputError as error:
        output.note(f"{files[2].name} was not written: {error}")
        return files[:2]
    write_text(to_toml(experiment) or "", files[2])
    return files


def _print(fitted: Any, title: str) -> None:
    from raidjax.field.caveats import name_rows

    unit = "rows" if fitted.sizes["trial"] == 1 else "rounds"
    print(f"{title}: {fitted.attrs['estimator']} on {int(fitted['informative']):,} informative {unit}")
    for reason, count in fitted["left_out"].to_series().items():
        rows = fitted["left_out_row"].values[fitted["left_out_for"].values == reason]
        print(f"  {count:,} left out for {reason}: {name_rows(rows)}")
    if "monotone" not in fitted:
        print(f"{fitted.attrs['identification'].capitalize()}\n")
    else:
        explained = output.format_array(fitted["r_squared"].values, 3)
        print(f"Condition number {float(fitted['condition']):.3g}; R² {explained}")
        verdict = "monotone" if fitted["monotone"] else "NOT monotone"
        print(f"The fitted game is {verdict} over the responses (m = {float(fitted['m']):.3g})\n")
    if "first_stage_f" in fitted:
        print(f"First-stage F of the instruments: {output.format_array(fitted['first_stage_f'].values, 3)}\n")
    if fitted["theta"].notnull().any():
        output.print_theta(*(fitted[name].values for name in (*fitted["theta"].dims, "theta", "standard_error")))
    if "incentive" in fitted:
        print(f"\nWith {output.assignments(fitted['context'].to_series().to_dict())}:" if "context" in fitted else "")
        skipped = int("target" not in fitted or fitted["price"].dims != fitted["target"].dims)
        cells = zip(fitted["price"].values, *(fitted[name].values for name in _AT_TARGET[skipped:]), strict=True)
        header = ["price", *["target", "incentive", "standard error", "2.5%", "97.5%"][skipped:]]
        output.print_table(header, ([name, *map(output.format_number, values)] for name, *values in cells))
    if degrees := _degrees(fitted).items():
        print()
        output.print_table(
            ["degree", "left-one-out error", "p-value of its highest terms"],
            ([str(degree), *(output.format_number(value, 3) for value in row.values())] for degree, row in degrees),
        )
        print(f"\nThe data support degree {int(fitted['suggested_degree'])}")
