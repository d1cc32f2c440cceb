"""`raidjax planner`."""

import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from raidjax.cli import options, output
from raidjax.cli.importing import Command
from raidjax.errors import InputError
from raidjax.files import claim, write_csv

if TYPE_CHECKING:
    from raidjax.field.status import Status

app = typer.Typer(no_args_is_help=True, help="Run a live campaign, one price at a time, from a state file.")

State = Annotated[Path, typer.Argument(metavar="STATE", help="The campaign's state file.", show_default=False)]


@app.command(cls=Command)
def init(
    state: State,
    spec: Annotated[
        str | None, typer.Option("--spec", metavar="SPEC", help="A preset or a TOML file. It needs no costs.")
    ] = None,
    lower: options.Lower = None,
    upper: options.Upper = None,
    target: options.Target = None,
    tolerance: options.Tolerance = None,
    log: Annotated[Path | None, typer.Option("--log", metavar="LOG", help="A log to learn from first.")] = None,
    incentives: options.Incentives = "",
    actions: options.Actions = "",
    degree: Annotated[str | None, typer.Option(metavar="D", help="The highest degree of the features.")] = None,
    rounds: options.Rounds = None,
    decimal: options.Decimal = None,
    horizon: options.Horizon = None,
    seed: options.Seed = None,
    changes: options.Changes = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Start a campaign, from a spec, a log, or just the bounds and a target."""
    from raidjax.field.fit import fit
    from raidjax.field.planner import Planner

    with output.reporting() as warnings:
        if state.exists() and not overwrite:
            raise InputError(f"{state} already exists; choose another name, or pass --overwrite")
        if bool(log) != bool(incentives and actions):
            raise InputError("--log, --incentives and --actions go together")
        settings = options.overrides(None, horizon, seed, changes) | ({"policy.degree": degree} if degree else {})
        given, start = options.vectors(lower=lower, upper=upper, target=target, tolerance=tolerance), None
        if log:
            setup = Planner(spec, settings, **given).campaign if spec else None
            known: dict[str, Any] = {"lower": setup.game.lower, "upper": setup.game.upper} if setup else {}
            fitted_degree: Any = setup.policy.degree if setup else settings.get("policy.degree", 2)
            start = fit(log, incentives, actions, fitted_degree, rounds=rounds, decimal=decimal, **(given | known))
        planner = Planner(spec, settings, start=start, **given)
        planner.save(state, overwrite)
        _show(planner.status(), json, warnings)


@app.command(cls=Command)
def ask(state: State, json: options.Json = False) -> None:
    """Print the incentive to post now. Asking again gives the same one."""
    from raidjax.field.planner import Planner

    with output.reporting() as warnings, Planner.open(state) as planner:
        incentive, now = planner.ask(), planner.status()
    if json:
        place = {"round": now.round, "trial": now.trial, "phase": now.phase}
        output.print_json({**place, "incentive": incentive, "warnings": warnings})
    else:
        output.note(_place(now))
        print(",".join(map(repr, incentive.tolist())))


@app.command(cls=Command)
def tell(
    state: State,
    response: Annotated[
        str, typer.Option(metavar="X", help="The agents' actions, between commas.", show_default=False)
    ],
    observed_incentive: Annotated[
        str | None, typer.Option(metavar="P", help="The incentive as measured, if it differs from the one issued.")
    ] = None,
    json: options.Json = False,
) -> None:
    """Record the agents' answer to the incentive that was asked for."""
    from raidjax.field.planner import Planner

    with output.reporting() as warnings, Planner.open(state) as planner:
        planner.tell(**options.vectors(response=response, observed_incentive=observed_incentive))
    entry = planner.ledger.history[-1]
    if json:
        output.print_json({**entry._asdict(), "warnings": warnings})
    else:
        print(f"Recorded round {entry.round:,}" + f", trial {entry.trial}" * (entry.trial > 1))


@app.command(cls=Command)
def retarget(state: State, target: options.Target = None, json: options.Json = False) -> None:
    """Aim at other actions, from the next round that has not begun."""
    from raidjax.field.planner import Planner

    with output.reporting() as warnings:
        with Planner.open(state) as planner:
            planner.retarget(options.vectors(target=target).get("target"))
        _show(planner.status(), json, warnings)


@app.command(cls=Command)
def status(
    state: State, out: options.Out = None, overwrite: options.Overwrite = False, json: options.Json = False
) -> None:
    """Show the phase, the estimate, its uncertainty and the probing to come. --out writes history.csv."""
    from raidjax.field.planner import Planner

    with output.reporting() as warnings:
        planner = Planner.load(state)
        if out:
            claim(out, ["history.csv"], overwrite)
            write_csv(planner.history, out / "history.csv")
        _show(planner.status(), json, warnings)


def _place(now: "Status") -> str:
    return f"Round {now.round:,}" + f", trial {now.trial}" * (now.trial > 1) + f": {now.phase}"


def _show(now: "Status", json: bool, warnings: list[str]) -> None:
    if json:
        output.print_json({**dataclasses.asdict(now), "warnings": warnings})
        return
    print(f"{_place(now)}. The next step is {'tell' if now.waiting else 'ask'}.")
    if not math.isnan(now.threshold):
        information, threshold = (output.format_number(value, 3) for value in (now.information, now.threshold))
        print(f"Information {information}, against a threshold of {threshold}")
    more = (
        ""
        if math.isnan(now.probes_to_come)
        else f"; expect about {now.probes_to_come:,.0f} more by round {now.horizon:,}"
    )
    print(f"{now.probes:,} probes so far{more}\n")
    actions = [f"x{i + 1}" for i in range(len(now.target))]
    rows = zip(
        actions,
        map(output.format_number, now.target),
        map(output.interval, now.incentive, now.incentive_standard_error),
        strict=True,
    )
    output.print_table(["action", "target", "incentive ± standard error"], rows)
    if not math.isnan(now.theta[0, 0]):
        print()
        output.print_theta(actions, now.features, now.theta, now.standard_error)
