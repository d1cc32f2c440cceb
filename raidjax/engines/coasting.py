"""The skipping engine for agents who lag: it plays a hold until they have settled, and jumps over the rest."""

import dataclasses

from jax import Array
from jaxtyping import Int

from raidjax.engines.engine import Engine, Move, Progress, Trace, towards_record
from raidjax.engines.holds import play_round, with_hold
from raidjax.engines.records import Study
from raidjax.engines.rounds import Position, Run
from raidjax.numerics.loops import when

_USUAL_MOVES = 8
"""A step costs about so many plain requests."""


def needed(study: Study) -> bool:
    """Whether the rounds of a request can't all be taken to be alike."""
    environment, policy = study.environment, study.policy
    return environment.dynamics.lags or policy.settling is not None or (policy.aggregates and environment.varies)


@dataclasses.dataclass(frozen=True)
class Coasting(Engine):
    """Under endogenous noise no two rounds are alike, so it plays them all."""

    name = "skipping"

    @property
    def requests(self) -> int:
        return _USUAL_MOVES

    def begin(self, study: Study) -> Position:
        return with_hold(super().begin(study), study)

    def step(self, study: Study, run: Run, progress: Progress) -> tuple[Progress, Trace | None]:
        def move(position: Position, until: Int[Array, ""]) -> Move:
            end = until if study.environment.noise.endogenous is None else None
            moved = when(position.t < until, lambda: play_round(run, position, end)[0], position)
            return Move(moved, moved)

        return towards_record(study, progress, move)
