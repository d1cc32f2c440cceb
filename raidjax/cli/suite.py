"""`raidjax suite`."""

from json import loads
from typing import Annotated, Any

import typer

from raidjax.cli import options, output
from raidjax.files import claim, with_pdfs, write_csv

FILES = ("suite.csv", "suite.png")


def suite(
    policy: Annotated[
        list[str] | None, typer.Option(metavar="KINDS", help="Kinds of policy, between commas. raid-auto by default.")
    ] = None,
    task: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="Tasks, such as cubic-v1, between commas. All by default.")
    ] = None,
    games: Annotated[str, typer.Option(metavar="N", help="Of each task.")] = "16",
    tune: Annotated[bool, typer.Option(help="Tune a policy's open settings, on other games.")] = True,
    changes: options.Changes = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Score policies on a fixed set of tasks."""
    from raidjax.analysis.suite import suite as score
    from raidjax.plots.figures import save
    from raidjax.plots.scores import plot_suite

    with output.reporting() as warnings:
        policies = [_table(kind, changes) for kind in options.names(policy) or ["raid-auto"]]
        files = [out / name for name in FILES] if out else []
        if out:
            claim(out, FILES, overwrite)
        scores = score(policies, options.names(task), games, tune=tune, progress=True)  # type: ignore[arg-type]
        table = scores.drop_dims("game").to_dataframe(["policy", "task"])
        if files:
            write_csv(table.reset_index(), files[0])
            save(plot_suite(scores), files[1])

    found = {name: table.loc[name].to_dict("index") for name in scores["policy"].values.tolist()}
    if json:
        for row in (row for rows in found.values() for row in rows.values()):
            row["tuned"] = loads(row["tuned"])
        output.print_json(
            {"games": scores.sizes["game"], "policies": found, "files": with_pdfs(files), "warnings": warnings}
        )
    else:
        for name, rows in found.items():
            print(f"{name}: means over {scores.sizes['game']:,} games, with 95% intervals\n")
            header = ["task", "tuned to", "regret", "", "with no prices", "gain", ""]
            output.print_table(header, (_line(*each) for each in rows.items() if not each[1]["refusal"]), 2)
            print(*(f"{key} was left out: {row['refusal']}" for key, row in rows.items() if row["refusal"]), sep="\n")
        print(output.written(files))
    raise typer.Exit(output.FAILED if scores["solver_failures"].any() else 0)


def _table(kind: str, changes: list[str] | None) -> dict[str, Any]:
    from raidjax.config.overrides import override
    from raidjax.errors import InputError

    tables = override({"policy": {"kind": kind}}, options.overrides(None, None, None, changes))
    if set(tables) != {"policy"}:
        raise InputError("the suite's tasks are fixed, so --set takes only the policy's settings, such as policy.gamma")
    return tables["policy"]


def _line(task: str, row: dict[str, Any]) -> list[str]:
    regret, low, high, unpriced = (
        output.format_number(row[name], 3) for name in ("regret", "regret_lower", "regret_upper", "unpriced_regret")
    )
    gains = f"{row['gain']:.1%}", f"{row['gain_lower']:.1%} to {row['gain_upper']:.1%}"
    return [task, output.assignments(loads(row["tuned"])), regret, f"{low} to {high}", unpriced, *gains]
