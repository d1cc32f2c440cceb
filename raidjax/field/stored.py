"""A campaign and its ledger, to and from the content of a state file."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from raidjax.errors import InputError
from raidjax.field import state_file
from raidjax.field.campaign import Campaign
from raidjax.field.ledger import Entry, Ledger, Open, Prior
from raidjax.planner.protocol import State
from raidjax.storage import names
from raidjax.storage.sealed import damage
from raidjax.studies import provenance
from raidjax.studies.experiment import Experiment


def _table(record: Any) -> Any:
    return record and {key: value for key, value in record._asdict().items() if value is not None}


def _strict(value: Any) -> Any:
    """JSON has no words for numbers that are not finite, so those are kept as text."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_strict, value))
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _spec(campaign: Campaign) -> dict[str, Any]:
    return dict(_strict(provenance.plain_tables(campaign)[0]))


def _state(ledger: Ledger) -> dict[str, Any]:
    return {name: _strict(leaf.tolist()) for name, leaf in names.named(ledger.state).items()}


def content(campaign: Campaign, tolerance: np.ndarray, ledger: Ledger, ahead: Ledger | None) -> dict[str, Any]:
    """What is stored. `ahead` is the ledger as the next `ask` would leave it, unless the target is moved first."""
    return {
        "spec": _spec(campaign),
        "tolerance": tolerance.tolist(),
        "round": ledger.round,
        "told": ledger.told,
        "asked": ledger.asked,
        "open": _table(ledger.open),
        "prior": _table(ledger.prior),
        "state": _state(ledger),
        **({} if ahead is None else {"next": {"open": _table(ahead.open), "state": _state(ahead)}}),
        "history": list(map(_table, ledger.history)),
    }


def tables(stored: dict[str, Any], experiment: Experiment | None) -> dict[str, Any]:
    """The stored spec, with whatever was Python's own taken from `experiment`."""
    if "spec" not in stored:
        raise InputError("this file is not a planner's state")
    spec: dict[str, Any] = stored["spec"]
    for name, table in spec.items():
        for key in [key for key, value in table.items() if value == provenance.PYTHON]:
            if experiment is None:
                raise InputError(
                    f"this planner's {name}.{key} is a Python object, which is not stored; pass experiment="
                )
            table[key] = getattr(experiment, name).to_table().get(key)
    return spec


def ledger(stored: dict[str, Any], blank: State, path: Path) -> Ledger:
    """The stored ledger, whose state has the structure of `blank`."""
    with damage(path, state_file.CURE):
        state = (names.named(blank) if names.PARTIAL in stored["state"] else {}) | stored["state"]
        arrays = {name: np.reshape(state[name], leaf.shape) for name, leaf in names.named(blank).items()}
        return Ledger(
            state=names.like(blank, arrays),
            round=stored["round"],
            told=stored["told"],
            open=stored["open"] and Open(**stored["open"]),
            asked=stored["asked"],
            prior=stored["prior"] and Prior(**stored["prior"]),
            history=[Entry(**entry) for entry in stored["history"]],
        )


def require_earlier(path: Path, campaign: Campaign, later: Ledger) -> None:
    """Raise `InputError` if the file holds anything but this campaign, as it is now or as it was."""
    if not path.exists() or not path.stat().st_size:
        return
    stored, spec = state_file.read(path), _spec(campaign)
    same = all(
        stored.get("spec", {}).get(name) == spec.get(name)
        for name in ("game", "policy", "run", "prices", "meters", "context")
    )
    if not same or stored["history"] != list(map(_table, later.history[: len(stored["history"])])):
        raise InputError(f"{path} holds another campaign, or rounds that this planner lacks; pass overwrite=True")
