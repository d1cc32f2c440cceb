"""A log of prices and responses, and which of its rows say anything about the agents' costs."""

import collections
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from raidjax.config.checks import refuse
from raidjax.config.expressions import numbered
from raidjax.errors import InputError
from raidjax.field.arrays import paired
from raidjax.field.bounds import Bounds
from raidjax.tabular.logs import read_logged


class Log(NamedTuple):
    """Rounds of one or more trials. What is missing is NaN."""

    incentives: np.ndarray
    """As `(round, trial, coordinate)`, like the next."""
    actions: np.ndarray
    incentive_names: list[str]
    action_names: list[str]
    rows: np.ndarray
    """What the source calls the first row of each round."""
    left_out: dict[str, list[Any]]
    """For each reason, what the source calls the rows that are gone, or the first rows of such rounds."""
    previous: Any = None
    """For each round, the prices of the one before it in the source, once `usable_rounds` has noted them."""
    controls: Mapping[str, np.ndarray] = MappingProxyType({})
    """By the title of its column, a value for each round, like the next."""
    instruments: Mapping[str, np.ndarray] = MappingProxyType({})

    def only(self, rounds: Any) -> "Log":
        """Some of the rounds."""
        own = {name: getattr(self, name) for name in ("incentives", "actions", "rows", "previous")}
        own |= {"controls": dict(self.controls), "instruments": dict(self.instruments)}
        return self._replace(**{name: _rows_of(each, rounds) for name, each in own.items() if each is not None})

    def without(self, dropped: Any, reason: str) -> "Log":
        """The log less some rounds."""
        if not dropped.any():
            return self
        return self.only(~dropped)._replace(left_out=self.left_out | {reason: list(self.rows[dropped])})

    @property
    def losses(self) -> str:
        """Why rounds were left out, as clauses to end a message with."""
        return "".join(f"; {len(gone):,} had {reason}" for reason, gone in self.left_out.items())

    def as_dataset(self, bounds: Bounds, personal: bool = True) -> xr.Dataset:
        """The part of a fit that says which data it used."""
        gone = [(why, str(row)) for why, rows in self.left_out.items() for row in rows]
        personal &= len(self.incentive_names) == len(self.action_names)
        variables = {
            "informative": len(self.rows),
            "left_out": ("reason", np.array(list(map(len, self.left_out.values())), int)),
            "left_out_for": ("left_out_row", np.array([why for why, _ in gone], str)),
            "lower": ("action", bounds.lower),
            "upper": ("action", bounds.upper),
            "response": (("row", "trial", "action"), self.actions),
            "observed_incentive": (("row", "trial", "action" if personal else "price"), self.incentives),
        }
        coordinates = {
            "action": self.action_names,
            "price": ("action" if personal else "price", self.incentive_names),
            "reason": np.array(list(self.left_out), str),
            "row": self.rows,
            "left_out_row": np.array([row for _, row in gone], str),
        }
        if self.controls:
            variables["controls"] = ("row", "control"), np.column_stack(list(self.controls.values()))
            coordinates["control"] = list(self.controls)
        return xr.Dataset(variables, coordinates)


def _rows_of(values: Any, rounds: Any) -> Any:
    return {name: each[rounds] for name, each in values.items()} if isinstance(values, dict) else values[rounds]


def read_log(
    source: Any,
    incentives: Any,
    actions: Any,
    rounds: str | None = None,
    decimal: str | None = None,
    personal: bool = True,
    controls: Any = None,
    instruments: Any = None,
) -> Log:
    """A log from named columns of `source`, or if that is None from two arrays. The arguments are `fit`'s.

    Unless the prices are `personal`, their number need not be that of the actions.
    """
    if source is None:
        log = _from_arrays(incentives, actions, personal)
        return log._replace(
            controls=_beside(controls, "control", actions, log),
            instruments=_beside(instruments, "instrument", actions, log),
        )
    prices, responses = column_names(incentives, "incentives"), column_names(actions, "actions")
    if personal and len(prices) != len(responses):
        raise InputError(f"each action needs its own price; got {len(prices)} incentives and {len(responses)} actions")
    others = [
        [] if given is None else column_names(given, name)
        for given, name in ((controls, "controls"), (instruments, "instruments"))
    ]
    for name, count in collections.Counter([*dict.fromkeys(prices + responses), *others[0], *others[1]]).items():
        if count > 1:
            raise InputError(
                f"{name} is named twice among the incentives, the actions, the controls and the instruments"
            )
    logged = read_logged(
        source, prices + responses + others[0] + others[1], None if rounds is None else str(rounds), decimal
    )
    p, x = (np.stack([logged.numbers[name] for name in names], -1)[:, None] for names in (prices, responses))
    log = Log(
        p,
        x,
        prices,
        responses,
        logged.rows,
        logged.left_out,
        None,
        *({name: logged.numbers[name] for name in names} for names in others),
    )
    return log if rounds is None else _grouped(log, logged.labels, str(rounds))


def _beside(given: Any, noun: str, actions: Any, log: Log) -> dict[str, np.ndarray]:
    """More columns for a log of arrays: a dictionary or a DataFrame of them, or an array with one or more."""
    if given is None:
        return {}
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        columns = {str(name): given[name] for name in given}
    elif np.ndim(given) == 2:
        columns = numbered(noun, np.asarray(given).T)
    else:
        columns = {str(getattr(given, "name", None) or noun): given}
    found = {name: paired(values, actions)[0] for name, values in columns.items()}
    for name, values in found.items():
        if values.shape != log.rows.shape or np.isinf(values).any():
            raise InputError(f"the {noun} {name} needs a finite number for each of the {len(log.rows):,} rows")
    return found


def column_names(given: Any, name: str) -> list[str]:
    """Check an argument that names some columns."""
    names = given.split(",") if isinstance(given, str) else given
    if not isinstance(names, Sequence) or not names or not all(isinstance(each, str | int) for each in names):
        raise refuse(name, 'a list of column names, such as ["p1", "p2"]', given)
    return [str(each).strip() for each in names]


def _from_arrays(incentives: Any, actions: Any, personal: bool) -> Log:
    p, x, rows = paired(incentives, actions)
    shapes = f"{p.shape} and {x.shape}"
    if not (1 <= p.ndim <= 3 and 1 <= x.ndim <= 3):
        raise InputError(f"incentives and actions must have shape (rows, n) or (rows, trials, n); got {shapes}")
    p, x = (array.reshape(*array.shape[:1], *(1,) * (3 - array.ndim), *array.shape[1:]) for array in (p, x))
    if (
        len(p) != len(x)
        or (personal and p.shape[2] != x.shape[2])
        or p.shape[1] not in (1, x.shape[1])
        or 0 in x.shape[1:]
    ):
        raise InputError(f"incentives and actions must have the same rows and coordinates; got {shapes}")
    for row in np.flatnonzero(np.isinf(p).any((1, 2)) | np.isinf(x).any((1, 2))):
        raise InputError(f"row {row} holds an infinite number")
    names = list(numbered("p", range(p.shape[2]))), list(numbered("x", range(x.shape[2])))
    return Log(
        np.broadcast_to(p, (*x.shape[:2], p.shape[2]))[:, :3],
        x[:, :3],
        *names,
        np.arange(len(x)) if rows is None else rows,
        {},
    )


def _grouped(log: Log, labels: Any, column: str) -> Log:
    """Rows with the same label as the trials of one round, in their order. Three are used at most."""
    import pandas as pd

    texts = pd.Series(labels).astype("string").str.strip().replace("", None)
    log, codes = log.without(texts.isna().to_numpy(), f"no {column}"), pd.factorize(texts.dropna())[0]
    counts = np.bincount(codes)
    if not (counts > 1).any():
        raise InputError(f"no two rows share a value of {column}, so the log has no repeated trials")
    trials = min(3, int(np.median(counts[counts > 1])))
    starts = (np.cumsum(counts) - counts)[counts >= trials]
    index = np.argsort(codes, kind="stable")[starts[:, None] + np.arange(trials)]
    short = log.rows[np.unique(codes, return_index=True)[1][counts < trials]]
    few = {f"fewer than {trials} trials": list(short)} if len(short) else {}
    return log.only(index[:, 0])._replace(
        incentives=log.incentives[index, 0], actions=log.actions[index, 0], left_out=log.left_out | few
    )


def usable_rounds(log: Log, bounds: Bounds) -> Log:
    """The rounds that are complete and within the bounds. A reading that counts as on a bound is put there."""
    prices = log.incentives[:, 0]
    log = log._replace(previous=np.vstack([np.nan * prices[:1], prices[:-1]]))
    others = np.column_stack([prices, *log.controls.values(), *log.instruments.values()])
    log = log.without(np.isnan(others).any(1) | np.isnan(log.actions).any((1, 2)), "a missing value")
    log = log.without((bounds.depth(log.actions) < 0).any((1, 2)), "a response outside the bounds")
    return log._replace(actions=bounds.snapped(log.actions))
