"""What every engine offers, and the loop that drives one and keeps its records."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Key

from raidjax.engines.metrics import Snapshot, evaluate
from raidjax.engines.records import NEVER, Finals, Records, Study
from raidjax.engines.rounds import Position, Run
from raidjax.engines.variables import Moment
from raidjax.numerics.loops import any_run
from raidjax.planner.protocol import Report
from raidjax.problem.task import Task
from raidjax.world.scoring import Tally


class Trace(NamedTuple):
    """What happened in some rounds. For a probe with several trials, the response is the first trial's."""

    incentive: Float[Array, "rounds n"]
    response: Float[Array, "rounds n"]
    probing: Bool[Array, " rounds"]
    context: Float[Array, "rounds series"] | None = None

    @classmethod
    def of(cls, task: Task, incentive: Array, response: Array, probing: Any) -> "Trace":
        """That of one round."""
        return cls(incentive, response, probing, jnp.asarray(task.context.values) if task.context else None)


class Move(NamedTuple):
    """The outcome of playing on from a position."""

    position: Position
    """From which to go on."""
    reached: Position
    """The same, or further on if play stopped inside a hold. That hold is played again, whole, later."""
    trace: Trace | None = None


class Progress(NamedTuple):
    """All that a run needs in order to go on, whatever the engine. A *tile* is that of several runs, stacked."""

    position: Position
    records: Records


@dataclasses.dataclass(frozen=True)
class Engine(abc.ABC):
    """A way to move one run on. Its fields change its speed, and its results only by rounding."""

    name: ClassVar[str]

    @property
    @abc.abstractmethod
    def requests(self) -> int:
        """The most incentives that one step asks for."""

    @abc.abstractmethod
    def step(self, study: Study, run: Run, progress: Progress) -> tuple[Progress, Trace | None]:
        """Play on, and keep the records that fall due."""

    def begin(self, study: Study) -> Position:
        """The position before round 1."""
        zero, tally = jnp.zeros((), int), jax.tree.map(lambda _: jnp.zeros(()), Tally())
        state = jax.tree.map(jnp.asarray, study.policy.init(study.environment.task.public))
        return Position(state, zero, zero, zero, tally, zero, agents=study.environment.agents())

    def advance(
        self, study: Study, key: Key[Array, ""], progress: Progress, steps: Array
    ) -> tuple[Progress, Trace | None]:
        """Take so many steps, or fewer if the records are then complete. A traced study takes one, and returns it."""
        run = Run.of(study.environment, study.policy, key)
        study = dataclasses.replace(study, environment=run.environment)
        if study.trace:
            return self.step(study, run, progress)

        def unfinished(carry: tuple[Progress, Array]) -> Array:
            return any_run(carry[0].records.next_time(study) < NEVER) & (carry[1] < steps)

        def step(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
            return self.step(study, run, carry[0])[0], carry[1] + 1

        return lax.while_loop(unfinished, step, (progress, jnp.zeros_like(steps)))[0], None


def towards_record(
    study: Study, progress: Progress, move: Callable[[Position, Int[Array, ""]], Move]
) -> tuple[Progress, Trace | None]:
    """Call `move(position, until)` with the next recorded time, and write the record if it gets there."""
    position, records = progress
    due = records.next_time(study)
    position, reached, trace = move(position, jnp.where(due < NEVER, due, position.t))
    ready = reached.t == due
    records = lax.cond(any_run(ready), lambda: records.write(*record(study, reached), ready), lambda: records)
    return Progress(position, records), trace


def moment(study: Study, position: Position, response: Array | None = None, report: Report | None = None) -> Moment:
    """A position, as the result's variables see it. The policy's `report`, and the `response` to it, may be known."""
    now = study.environment.at(position.t)
    report = report or study.policy.report(position.state, now.task.public, study.eigenvalue)
    counts = position.t, position.probes, position.tally, position.first_exploitation
    return Moment(study.policy, now, report, *counts, position.agents, response)


def record(study: Study, position: Position, response: Array | None = None) -> tuple[Float[Array, " curves"], Finals]:
    """The record of a position. Unless it is given a `response` to the best guess, it solves for that."""
    now, metrics = moment(study, position, response), study.metrics
    task, game, optimal = now.environment.task, now.environment.game, now.environment.optimal_incentive
    curves = [now.value(name) for name in study.curves if name not in metrics]
    curves += evaluate(metrics, Snapshot(position.t, position.state, now.report, task, game, optimal))
    return jnp.stack(curves), {name: now.value(name) for name in study.finals}
