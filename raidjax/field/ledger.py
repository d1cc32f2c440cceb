"""All that a live planner remembers. The fields of its records are keys of the state file, so keep their names."""

import dataclasses
from typing import Any, NamedTuple

from raidjax.planner.protocol import State


class Entry(NamedTuple):
    """One trial: an incentive that was posted, and its answer."""

    round: int
    trial: int
    probing: bool
    incentive: list[float]
    response: list[float]
    """The readings of any meters."""
    observed_incentive: list[float]
    settling: bool | None = None
    """Set if the round only let the agents settle."""
    context: dict[str, float] | None = None


class Open(NamedTuple):
    """A request that has not had all its answers."""

    incentive: list[float]
    probing: bool
    learns: bool
    rounds: int
    trials: int
    """In each round."""
    answers: int = 0
    settling: int | None = None
    """The rounds that are still to pass before those, for the agents to settle."""
    context: dict[str, float] | None = None
    """That of the round that has begun."""


class Prior(NamedTuple):
    """The log that the campaign started from."""

    rows: int
    noise_variance: list[float]
    responses: list[Any] | None = None
    """Those of each row and trial. This and the next are left out of a very long log, and of some older files."""
    incentives: list[Any] | None = None
    contexts: list[Any] | None = None


@dataclasses.dataclass(frozen=True)
class Ledger:
    """The policy's state, and where the campaign stands."""

    state: State
    round: int = 1
    told: int = 0
    """How many observations the policy has had in the campaign. It is the index of its random stream."""
    open: Open | None = None
    asked: bool = False
    """Whether an incentive has been given out and not answered."""
    prior: Prior | None = None
    history: list[Entry] = dataclasses.field(default_factory=list)
