"""A policy that faces real agents, one price at a time."""

# `ask` and `tell` each start a process, so whatever they don't need is imported only where it is used.
from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from raidjax.config.checks import reals
from raidjax.config.overrides import override, split
from raidjax.errors import InputError
from raidjax.field import state_file, steps, stored
from raidjax.field.bounds import Bounds
from raidjax.field.campaign import Campaign
from raidjax.field.contexts import checked_context
from raidjax.field.ledger import Entry, Ledger, Open
from raidjax.planner.policy import Policy
from raidjax.problem.labels import Labelled, keyed
from raidjax.problem.task import Task
from raidjax.studies.experiment import Experiment, reading_names
from raidjax.tabular.labels import to_label

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from raidjax.field.status import Status

PathLike = str | os.PathLike[str]


class Planner:
    """Runs a policy live: `ask` for a price, post it, and `tell` what the agents did.

    It takes the simulator's own steps and random numbers, so it issues the incentives of run 0 of
    `simulate` if it is given the same answers. A call that is refused changes nothing.

    Examples:
        >>> planner = Planner(lower=0, upper=10, target=4)
        >>> for day in range(30):
        ...     price = planner.ask()
        ...     planner.tell(np.clip(5 - price / 2, 0, 10))
        >>> planner.status().incentive.round(1).tolist()
        [2.0]
    """

    def __init__(
        self,
        spec: Experiment | PathLike | Mapping[str, Any] | None = None,
        overrides: Mapping[str, Any] | None = None,
        *,
        lower: Any = None,
        upper: Any = None,
        target: Any = None,
        policy: Any = None,
        seed: int | None = None,
        start: xr.Dataset | None = None,
        tolerance: Any = None,
    ) -> None:
        """Set up a campaign.

        Args:
            spec: An experiment, a preset's name, a spec file or its tables. Costs are not needed, and not used.
            overrides: Changes to it, as for `load`. The next five arguments are shorthand for some.
            lower: The least action.
            upper: The greatest action.
            target: The actions wanted.
            policy: A policy, or its table.
            seed: The seed of the probes.
            start: What `fit` returned. The policy learns from its rows first. Without a spec, the box and the target
                come from it too, and so do the degree and the spread of the probes for one of the paper's policies.
            tolerance: How near to a bound a reading counts as on it. 1e-7 of the box's side by default.
        """
        given = {"game.lower": lower, "game.upper": upper, "goal.target": target, "policy": policy, "run.seed": seed}
        changes = {path: value for path, value in given.items() if value is not None} | dict(overrides or {})
        if start is None:
            self._adopt(Campaign.of({} if spec is None else spec, changes), tolerance)
            self.ledger = Ledger(steps.on_host(type(self.campaign.policy).init, self.campaign.policy, self._task))
        else:
            from raidjax.field.fitted import fitted_tables
            from raidjax.field.head_start import head_start

            self._adopt(
                Campaign.of(_of_fit(fitted_tables(start), changes) if spec is None else spec, changes), tolerance
            )
            self.ledger = head_start(self.campaign, self._task_at(1), self.bounds, start)

    def _adopt(self, campaign: Campaign, tolerance: Any) -> None:
        self._task, box = campaign.task(), campaign.box
        self.campaign, self.bounds = campaign, Bounds.of(box.lower, box.upper, tolerance, box.n)

    @property
    def round(self) -> int:
        """The round that is open, or else the next one. The first is 1."""
        return self.ledger.round

    @property
    def _moves(self) -> list[int]:
        """The rounds in which the target moves."""
        return [change.at for change in self.campaign.goal.changes or ()]

    def _task_at(self, t: int, context: Mapping[str, float] | None = None) -> Task:
        """The box and the goal of round `t`, under its context."""
        task = self.campaign.task(context) if context else self._task
        targets = [change.target for change in self.campaign.goal.changes or () if change.at <= t]
        return dataclasses.replace(task, target=task.box.filled(targets[-1])) if targets else task

    def ask(self, context: Mapping[str, float] | None = None) -> np.ndarray:
        """The incentive to post now. It stays the same until `tell` is called, and over the trials of a probe.

        Args:
            context: This round's value of each series of the spec's `[context]`, such as `{"temperature": 21}`.
        """
        ledger, request = self.ledger, self.ledger.open
        given = self._context(context, request and request.context)
        if request and request.context not in (None, given):
            raise InputError(
                f"round {self.round:,} has begun with the context {request.context}; tell its response first"
            )
        if request is None:
            ledger = self._opened(given)
        elif given and not request.context:
            self._task_at(self.round, given)  # which refuses one that leaves no feasible actions
        assert ledger.open is not None
        self.ledger = dataclasses.replace(ledger, asked=True, open=ledger.open._replace(context=given))
        return np.array(ledger.open.incentive)

    def _context(self, given: Any, usual: dict[str, float] | None) -> dict[str, float] | None:
        """The one that is given, checked, or else any `usual` one."""
        return usual if given is None and usual else checked_context(given, list(self.campaign.context or ())) or None

    def _opened(self, context: dict[str, float] | None = None) -> Ledger:
        """The ledger with the policy's next request."""
        ledger, policy, t, seed = self.ledger, self.campaign.policy, self.round, np.uint64(self.campaign.run.seed)
        state, request = steps.on_host(steps.ask, policy, self._task_at(t, context), ledger.state, t, ledger.told, seed)
        if not np.isfinite(request.incentive).all():
            raise InputError(f"the policy {policy.label} has no finite incentive to offer; check the responses")
        probing, learns = bool(request.probing), bool(request.learns)
        rounds, trials = int(request.hold) if learns and not context else 1, policy.trials if probing else 1
        opened = Open(request.incentive.tolist(), probing, learns, rounds, trials)
        if learns and policy.settling is not None:
            rounds = min([rounds, *(at - t for at in self._moves if at > t)])
            opened = opened._replace(rounds=rounds, settling=int(policy.settling) - 1)
        return dataclasses.replace(ledger, state=state, open=opened)

    def tell(self, response: Any, observed_incentive: Any = None) -> None:
        """Record the agents' answer to the incentive that `ask` gave.

        Args:
            response: Their actions, or the readings of the spec's `[meters]`. On roads, the counts on the links.
            observed_incentive: The incentive as it was measured, if that differs from the one issued.
        """
        ledger, request = self.ledger, self.ledger.open
        if request is None or not ledger.asked:
            raise InputError("no incentive is waiting for a response: ask comes before each tell")
        box = self._task.box
        if isinstance(response, Mapping) or hasattr(response, "iloc"):
            response = keyed(reals(1, 2))(response, "response")
            response = self.campaign.game.by_action(response) if box.meters is None else self._by_meter(response)
        x = _vector(response, "response", box.reading_count, "actions" if box.meters is None else "readings")
        seen: Any = request.incentive
        if observed_incentive is not None:
            seen = _vector(observed_incentive, "observed_incentive", len(seen), "prices")
        if self.campaign.noise is None and box.meters is None:
            depth, (lower, upper, _) = self.bounds.depth(x), self.bounds
            for i in np.flatnonzero(depth < 0):
                name = self.campaign.game.action_names()[i]
                raise InputError(
                    f"the response is outside the box: {name} = {x[i]:g} is not in [{lower[i]:g}, {upper[i]:g}]. "
                    "If the readings are noisy, say so in the spec's noise.response"
                )
            x = self.bounds.snapped(x)

        trial, t = request.answers % request.trials + 1, self.round
        entry = Entry(
            t, trial, request.probing, request.incentive, x.tolist(), list(map(float, seen)), context=request.context
        )
        if request.settling:
            request = request._replace(settling=request.settling - 1 or None, context=None)
            ledger.history.append(entry._replace(settling=True))
            self.ledger = dataclasses.replace(ledger, open=request, asked=False, round=t + 1)
            return
        request = request._replace(answers=request.answers + 1)
        ledger = dataclasses.replace(ledger, open=request, asked=False, round=t + (trial == request.trials))
        moves = t + 1 in self._moves and self.campaign.policy.settling is None
        if request.answers == request.rounds * request.trials or (moves and trial == request.trials):
            ledger = self._closed(ledger, [*ledger.history[len(ledger.history) + 1 - request.answers :], entry])
        ledger.history.append(entry)
        self.ledger = ledger

    def _by_meter(self, given: Any) -> Any:
        names = reading_names(self.campaign.game, self.campaign.meters)
        if not isinstance(given, Labelled):
            return given
        labels = list(map(to_label, names))
        return (
            given.values
            if given.indexed and set(labels).isdisjoint(given.labels)
            else given.arranged(labels, "readings")
        )

    def retarget(self, target: Any) -> None:
        """Aim at other actions, from the next round that has not begun. What has been learned is kept."""
        ledger, request, goal = self.ledger, self.ledger.open, self.campaign.goal
        begun = request is not None and (ledger.asked or request.answers % request.trials > 0)
        at, target = self.round + begun, keyed(reals(0, 1))(target, "target")
        changes = [change for change in goal.changes or () if change.at != at]
        moved: dict[str, Any] = (
            {"goal.target": target} if at == 1 else {"goal.changes": [*changes, {"at": at, "target": target}]}
        )
        campaign = Campaign.of(self.campaign, moved)
        if request is not None and request.answers and not begun:  # a hold ends early
            self.ledger = self._closed(ledger, ledger.history[-request.answers :])
        self._adopt(campaign, self.bounds.tolerance)

    def status(self, context: Mapping[str, float] | None = None) -> Status:
        """The phase, the estimate, its uncertainty, and the probing to come. It warns of lag, drift and noise.

        Args:
            context: The one that the incentive is wanted for. By default that of the latest round.
        """
        from raidjax.field.status import status

        ledger, first = self.ledger, self._task.context
        latest = (ledger.open and ledger.open.context) or (ledger.history[-1].context if ledger.history else None)
        given = self._context(context, latest or (first.as_numbers() if first else None))
        return status(self.campaign, self._task_at(self.round, given), ledger, self.bounds)

    @property
    def history(self) -> pd.DataFrame:
        """A row for each trial so far, which `fit` can read: `round`, `trial`, `probing`, `p1`, `x1`, `observed_p1`…

        The readings of meters are `y1`, … in place of `x1`, …, and each series of a context has a column.
        """
        import pandas as pd

        entries, box = self.ledger.history, self._task.box
        prices = self._task.box.price_count
        table = {name: [getattr(entry, name) for entry in entries] for name in ("round", "trial", "probing")}
        if self.campaign.policy.settling is not None or any(entry.settling for entry in entries):
            table["settling"] = [bool(entry.settling) for entry in entries]
        for prefix, name, count in (
            ("p", "incentive", prices),
            ("x" if self.campaign.meters.plain else "y", "response", box.reading_count),
            ("observed_p", "observed_incentive", prices),
        ):
            table |= {f"{prefix}{i + 1}": [getattr(entry, name)[i] for entry in entries] for i in range(count)}
        for name in self.campaign.context or ():
            table[name if name not in table else f"context_{name}"] = [(entry.context or {})[name] for entry in entries]
        return pd.DataFrame(table)

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the state file, whole or not at all. Unless told to, it won't replace one that holds anything more."""
        with state_file.lock(Path(path)):
            if not overwrite:
                stored.require_earlier(Path(path), self.campaign, self.ledger)
            self._write(Path(path))

    def _write(self, path: Path) -> None:
        ahead = None
        if self.ledger.open is None and not self.campaign.context:
            with contextlib.suppress(InputError):  # which `ask` will raise
                ahead = self._opened()
        state_file.write(path, stored.content(self.campaign, self.bounds.tolerance, self.ledger, ahead))

    @classmethod
    def load(cls, path: PathLike, experiment: Experiment | None = None) -> Self:
        """Read a state file. `experiment` is needed only if the policy or the social cost was Python's own."""
        content = state_file.read(Path(path))
        planner = cls(stored.tables(content, experiment), tolerance=content["tolerance"])
        planner.ledger = stored.ledger(content, planner.ledger.state, Path(path))
        return planner

    @classmethod
    @contextlib.contextmanager
    def open(cls, path: PathLike, experiment: Experiment | None = None) -> Iterator[Self]:
        """Load a planner for a `with` block that keeps other processes out, and save it unless the block fails."""
        state_file.read(Path(path))
        with state_file.lock(Path(path)):
            planner = cls.load(path, experiment)
            yield planner
            planner._write(Path(path))

    def _closed(self, ledger: Ledger, entries: list[Entry]) -> Ledger:
        """The ledger once its open request, which had these answers, is over."""
        assert ledger.open is not None
        if not ledger.open.learns:
            return dataclasses.replace(ledger, open=None)
        shape = (1, len(entries) // ledger.open.trials, ledger.open.trials, -1)
        x, seen = (
            np.reshape([getattr(e, name) for e in entries], shape) for name in ("response", "observed_incentive")
        )
        task, posted = self._task_at(entries[-1].round, entries[-1].context), np.array([ledger.open.incentive])
        policy, x = self.campaign.policy, steps.imputed(task, x)
        state = steps.on_host(
            steps.tell, policy, task, ledger.state, steps.observations(policy, self.bounds, x, seen, posted)
        )
        return dataclasses.replace(ledger, state=state, told=ledger.told + 1, open=None)


def _of_fit(tables: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A fit's tables. They have the paper's policy, with probes like the logged prices, only if one is asked for."""
    asked = Policy.choose(
        override({}, {k: v for k, v in changes.items() if split(k)[0] == "policy"}).get("policy", {}), "policy"
    )
    if not asked.implied or asked.kind != Policy.default_kind or tables["policy"]["kind"] == asked.kind:
        return tables
    return {name: table for name, table in tables.items() if name != "policy"}


def _vector(value: Any, name: str, count: int, what: str) -> np.ndarray:
    vector = np.atleast_1d(reals(0, 1, ge=-1e100, le=1e100)(value, name))
    if len(vector) != count:
        raise InputError(f"{name} has {len(vector)} entries, but there are {count} {what}")
    return vector
