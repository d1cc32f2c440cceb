"""The skipping engine for games whose solves are costly, to compile or to run.

It has one copy of the solver, which serves the requests and the records in turn. It also recalls the last equilibrium,
so that a price that is posted again is not solved again.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Key

from raidjax.engines.engine import Progress, Trace, moment, record
from raidjax.engines.records import NEVER, Finals, Study
from raidjax.engines.rounds import Run
from raidjax.engines.skipping import Skipping
from raidjax.engines.variables import VARIABLES
from raidjax.games.equilibrium import Equilibrium
from raidjax.numerics.loops import any_run, when
from raidjax.planner.protocol import Report
from raidjax.world.scoring import Score


def supports(study: Study) -> bool:
    """Whether one price always has the same response."""
    return study.environment.noise.endogenous is None and study.environment.timeline is None


class _Draft(NamedTuple):
    """A record that lacks whatever takes a solve."""

    curves: Float[Array, " curves"]
    finals: Finals
    waiting: Bool[Array, ""]


class _Turn(NamedTuple):
    progress: Progress
    draft: _Draft
    incentive: Float[Array, " prices"]
    """The last that was solved for."""
    outcome: tuple[Equilibrium, Score]
    steps: Array


@dataclasses.dataclass(frozen=True)
class Recalling(Skipping):
    """A turn of its loop plays a request, or else completes a record."""

    def advance(
        self, study: Study, key: Key[Array, ""], progress: Progress, steps: Array
    ) -> tuple[Progress, Trace | None]:
        run = Run.of(study.environment, study.policy, key)

        def unfinished(turn: _Turn) -> Array:
            left = turn.progress.records.next_time(study) < NEVER
            return any_run(turn.draft.waiting | (left & (turn.steps < steps)))

        unknown, no = jnp.full_like(run.task.unpriced, jnp.nan), jnp.bool_(False)
        blank = _Draft(progress.records.curves[0], progress.records.finals, no)
        play = jax.jit(lambda incentive: run.play(incentive, progress.position.told))  # so that it is traced once
        outcome = jax.tree.map(jnp.zeros_like, play.eval_shape(unknown))
        first = _Turn(progress, blank, unknown, outcome, jnp.zeros_like(steps))
        return lax.while_loop(unfinished, functools.partial(self._turn, study, run, play, steps), first).progress, None

    def _turn(self, study: Study, run: Run, play: Callable[[Array], Any], steps: Array, last: _Turn) -> _Turn:
        (position, records), draft = last.progress, last.draft
        due = records.next_time(study)
        playing = ~draft.waiting & (due < NEVER) & (last.steps < steps)
        state, request = run.ask(position)

        incentive = jnp.where(draft.waiting, draft.finals["final_incentive"], request.incentive)
        new = (playing | draft.waiting) & (incentive != last.incentive).any()
        known, outcome = when(new, lambda: (incentive, play(incentive)), last[2:4])
        records = when(
            draft.waiting, lambda: records.write(*_completed(study, last, outcome[0]), draft.waiting), records
        )

        until = jnp.where(playing, due, position.t)
        position, reached, _ = self._settle(run, position, until, state, request, *outcome)
        ready, draft = playing & (reached.t == due), draft._replace(waiting=jnp.bool_(False))
        draft = when(ready, lambda: _Draft(*record(study, reached, outcome[0].x), jnp.bool_(True)), draft)
        return _Turn(Progress(position, records), draft, known, outcome, last.steps + 1)


def _completed(study: Study, turn: _Turn, response: Equilibrium) -> tuple[Float[Array, " curves"], Finals]:
    """The draft's record, given the response to its best guess."""
    (curves, finals, _), solved = turn.draft, {name for name, each in VARIABLES.items() if each.solves}
    now = moment(study, turn.progress.position, response.or_nan(), Report(finals["final_incentive"]))
    curves = jnp.stack([now.value(name) if name in solved else curves[i] for i, name in enumerate(study.curves)])
    return curves, {name: now.value(name) if name in solved else value for name, value in finals.items()}
