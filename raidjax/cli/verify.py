"""`raidjax verify`."""

from pathlib import Path
from typing import Annotated

import typer

from raidjax.cli import options, output
from raidjax.errors import InputError
from raidjax.files import claim

FIGURE_FILE = "rates.png"
_STATUS = {"consistent": 0, "inconsistent": output.FAILED, "inconclusive": output.INCONCLUSIVE}
_SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02")


def _is_result(path: Path) -> bool:
    try:
        if path.is_dir() or path.suffix.lower() == ".nc":
            return True
        with path.open("rb") as file:
            return file.read(4) in _SIGNATURES
    except (OSError, ValueError):
        return False


def verify(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SPEC_OR_RESULT", help="A spec to run, or a result's file or folder.", show_default=False
        ),
    ],
    out: options.Out = None,
    runs: options.Runs = None,
    horizon: options.Horizon = None,
    seed: options.Seed = None,
    changes: options.Changes = None,
    margin: Annotated[float, typer.Option(metavar="M", help="How far an exponent may be from the claim.")] = 0.05,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Test the paper's rates against a study."""
    from raidjax.analysis import rates
    from raidjax.spec.load import presets
    from raidjax.storage.results import RESULT_FILE, open_result, save_result
    from raidjax.studies.simulate import simulate

    with output.reporting() as warnings:
        stored = source not in presets() and _is_result(Path(source))
        if stored and options.overrides(runs, horizon, seed, changes):
            raise InputError("--runs, --horizon, --seed and --set apply to a spec, and not to a finished result")
        margin = rates.checked_margin(margin)
        if out:
            claim(out, [FIGURE_FILE] if stored else [FIGURE_FILE, RESULT_FILE], overwrite)
        if stored:
            result = open_result(source)
        else:
            experiment = options.experiment(source, runs, horizon, seed, changes)
            rates.claims(experiment)
            result = simulate(experiment, progress=True)
            if out:
                save_result(result, out / RESULT_FILE)
        verification = rates.verify(result, margin=margin)
        if out:
            from raidjax.plots.figures import save
            from raidjax.plots.results import plot_rates

            save(plot_rates(result, verification), out / FIGURE_FILE)

    claims, verdict = output.records(verification), verification.attrs["verdict"]
    if json:
        output.print_json({**verification.attrs, "claims": claims, "warnings": warnings})
    else:
        window = output.format_array(verification.attrs["window"])
        print(f"{source}: {verdict} ({verification.attrs['runs']:,} runs, window {window}, margin {margin:g})\n")
        columns = ["exponent", "lower", "upper", "worst_exponent", "constant", "predicted_constant", "worst_constant"]
        header = ["exponent", "2.5%", "97.5%", "worst exponent", "constant", "predicted", "worst constant"]
        rows = [
            [row["variable"], row["statement"], row["verdict"], *(output.format_number(row[key], 3) for key in columns)]
            for row in claims.values()
        ]
        output.print_table(["variable", "claim", "verdict", *header], rows, 3)
        for advice in dict.fromkeys(row["advice"] for row in claims.values() if row["advice"]):
            print(f"\nOn {', '.join(name for name, row in claims.items() if row['advice'] == advice)}: {advice}")
    raise typer.Exit(_STATUS[verdict])
