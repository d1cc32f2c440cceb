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
    spec: options.KnownSpec = None,
    lower: options.Lower = None,
    upper: options.Upper = None,
    target: options.Target = None,
    tolerance: options.Tolerance = None,
    log: Annotated[Path | None, typer.Option("--log", metavar="LOG", help="A log to learn from first.")] = None,
    incentives: options.Incentives = "",
    actions: options.Actions = "",
    controls: options.Controls = "",
    degree: options.Degree = None,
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
        if bool(log) != bool(incentives and actions) and not (log and spec):
            raise InputError("--log, --incentives and --actions go together")
        settings = options.overrides(None, horizon, seed, changes) | ({"policy.degree": degree} if degree else {})
        given, start = options.vectors(lower=lower, upper=upper, target=target, tolerance=tolerance), None
        if log:
            setup = Planner(spec, settings, **given).campaign if spec else None
            known: dict[str, Any] = (
                {"lower": setup.game.lower, "upper": setup.game.upper} if setup and setup.game.domain.explicit else {}
            )
            fitted_degree: Any = setup.policy.degree if setup else settings.get("policy.degree")
            known |= (
                {"spec": setup}
                if setup and (setup.context or setup.box.meters or not setup.policy.assembled(setup.box).dense)
                else {}
            )
            columns = incentives or None, actions or None
            start = fit(
                log,
                *columns,
                fitted_degree,
                rounds=rounds,
                decimal=decimal,
                controls=controls or None,
                **(given | known),
            )
        planner = Planner(spec, settings, start=start, **given)
        planner.save(state, overwrite)
        _show(planner.status(), json, warnings)


@app.command(cls=Command)
def ask(state: State, context: options.Context = None, json: options.Json = False) -> None:
    """Print the incentive to post now. Asking again gives the same one."""
    from raidjax.field import state_file

    with output.reporting(compiles=bool(context)) as warnings:
        # The file has no request if it is from an earlier release, if the policy is stuck, or if there is a context.
        if context or (found := state_file.ask(state)) is None:
            from raidjax.field.planner import Planner

            with Planner.open(state) as planner:
                planner.ask(options.context(context))
            found = state_file.ask(state)
    assert found is not None
    round_, request = found
    incentive, trial = request["incentive"], request["answers"] % request["trials"] + 1
    phase = "probing" if request["probing"] else "exploiting"
    if json:
        output.print_json(
            {"round": round_, "trial": trial, "phase": phase, "incentive": incentive, "warnings": warnings}
        )
    else:
        output.note(_place(round_, trial, phase))
        print(",".join(map(repr, incentive)))


@app.command(cls=Command)
def tell(
    state: State,
    response: Annotated[
        str, typer.Option(metavar="X", help="The actions, or the meters' readings, between commas.", show_default=False)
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
    state: State,
    context: options.Context = None,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Show the phase, the estimate, its uncertainty and the probing to come. --out writes history.csv."""
    from raidjax.field.planner import Planner

    with output.reporting() as warnings:
        planner = Planner.load(state)
        now = planner.status(options.context(context))
        if out:
            claim(out, ["history.csv"], overwrite)
            write_csv(planner.history, out / "history.csv")
        _show(now, json, warnings)


def _place(round_: int, trial: int, phase: str) -> str:
    return f"Round {round_:,}" + f", trial {trial}" * (trial > 1) + f": {phase}"


def _show(now: "Status", json: bool, warnings: list[str]) -> None:
    if json:
        output.print_json({**dataclasses.asdict(now), "warnings": warnings})
        return
    print(f"{_place(now.round, now.trial, now.phase)}. The next step is {'tell' if now.waiting else 'ask'}.")
    if not math.isnan(now.threshold):
        information, threshold = (output.format_number(value, 3) for value in (now.information, now.threshold))
        print(f"Information {information}, against a threshold of {threshold}")
    more = (
        ""
        if math.isnan(now.probes_to_come)
        else f"; expect about {now.probes_to_come:,.0f} more by round {now.horizon:,}"
    )
    print(f"{now.probes:,} probes so far{more}\n")
    if now.context:
        print(f"With {output.assignments(now.context)}:")
    actions = now.actions
    header, ends = ["incentive ± standard error", "2.5%", "97.5%"], (now.incentive_lower, now.incentive_upper)
    prices = [
        map(output.interval, now.incentive, now.incentive_standard_error),
        *(map(output.format_number, end) for end in ends),
    ]
    if len(now.incentive) == len(actions):
        output.print_table(
            ["action", "target", *header], zip(actions, map(output.format_number, now.target), *prices, strict=True)
        )
    else:
        output.print_table(["price", *header], zip(now.prices, *prices, strict=True))
    if now.identification:
        print(f"\n{now.identification.capitalize()}")
    if (now.theta == now.theta).any():  # which NaN is not
        print()
        output.print_theta(actions, now.features, now.theta, now.standard_error)
