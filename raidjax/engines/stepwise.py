"""The reference engine: a `lax.scan` over rounds, with a `lax.cond` switch, that is mapped over runs."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from raidjax.engines.engine import Engine, Move, Progress, Trace, towards_record
from raidjax.engines.holds import play_round, with_hold
from raidjax.engines.records import Study
from raidjax.engines.rounds import Position, Run
from raidjax.numerics.loops import any_run, select_tree


@dataclasses.dataclass(frozen=True)
class Stepwise(Engine):
    """It runs any policy, plays every round, and can be differentiated."""

    name = "stepwise"

    rounds: int = 256
    """In one step."""

    @property
    def requests(self) -> int:
        return self.rounds

    def begin(self, study: Study) -> Position:
        return with_hold(super().begin(study), study)

    def step(self, study: Study, run: Run, progress: Progress) -> tuple[Progress, Trace | None]:
        return towards_record(study, progress, functools.partial(self.move, run))

    def move(self, run: Run, position: Position, until: Int[Array, ""]) -> Move:
        """Play so many `rounds`, but not beyond round `until`."""
        blank = Trace.of(run.task, run.task.unpriced, jnp.zeros_like(run.task.target), jnp.bool_(False))

        due = position.t < until

        def next_round(position: Position, _: None) -> tuple[Position, Trace]:
            # Runs that are played together stop together, so that no round has to choose between two states.
            room = any_run(due) & ~any_run(due & (position.t >= until))
            return lax.cond(room, lambda: play_round(run, position), lambda: (position, blank))

        moved, trace = lax.scan(next_round, position, length=self.rounds)
        position = select_tree(due, moved, position)
        return Move(position, position, trace)
