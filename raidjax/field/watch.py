"""The alarms of a live campaign, from its history."""

from collections.abc import Iterator

import numpy as np

from raidjax.errors import Concern
from raidjax.field.alarms import Advice, Residuals, alarms
from raidjax.field.bounds import Bounds
from raidjax.field.evidence import Evidence, forces
from raidjax.field.ledger import Entry, Ledger
from raidjax.planner.policy import Policy

_ADVICE = Advice(
    place="round {:,}",
    drift="Set policy.memory to about the rounds for which costs stay the same, so that old observations fade",
    lag="Set policy.settle to the rounds that they need, so that each probe is held for so long",
    spread='Repeated trials cure it: policy.kind = "raid-repeated". Nor does it mislead "raid-auto"',
)


def recent(policy: Policy, ledger: Ledger, memories: float = 1) -> list[Entry]:
    """The history, less the rounds that only let the agents settle, and any that are so many memories old."""
    oldest = 0 if policy.window is None else ledger.round - memories * policy.window
    return [entry for entry in ledger.history if entry.round >= oldest and not entry.settling]


def watch(policy: Policy, evidence: Evidence, ledger: Ledger, bounds: Bounds) -> Iterator[Concern]:
    """Test the assumptions of a learner, on all its recent rounds and not only on the `evidence` that it used."""
    task, entries = evidence.task, [entry for entry in recent(policy, ledger, 2) if entry.trial == 1]
    if not entries or policy.adapts or task.context or task.box.meters is not None:  # the tests compare plain rounds
        return
    rounds, posted, observed, x = (
        np.array([getattr(entry, name) for entry in entries])
        for name in ("round", "incentive", "observed_incentive", "response")
    )
    # A stretch of rounds at one price counts once, by its last round, if that was late enough to be used.
    last = np.flatnonzero(np.append((posted[1:] != posted[:-1]).any(1), True))
    age = rounds - np.append(rounds[0] - 1, rounds[last])[np.searchsorted(last, np.arange(len(rounds)))]
    settled = age >= (1 if policy.settling is None else policy.settling)
    felt, seen = forces(task, posted[last]), forces(task, observed[last])
    held = evidence._replace(responses=x[last, None].repeat(policy.trials, 1), incentives=observed[last])
    residuals = held.surprises(ledger.state.learned)
    previous = np.vstack([np.nan * felt[:1], felt[:-1]])
    rows = Residuals(*(each[settled[last]] for each in (residuals, x[last], seen, felt, previous, rounds[last])))
    free = np.where(bounds.depth(x) > 0, x, np.nan)
    yield from alarms(rows, posted[settled], free[settled], policy.trials > 1, _ADVICE)
