"""The reference engine: a `lax.scan` over rounds, with a `lax.cond` switch, that is mapped over runs."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from raidjax.engines.engine import Engine, Move, Progress, Trace, towards_record
from raidjax.engines.records import Study
from raidjax.engines.rounds import Hold, Position, Run
from raidjax.numerics.loops import any_run, select_tree
from raidjax.planner.protocol import Request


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
        position, no = super().begin(study), jnp.bool_(False)
        nothing = Request(study.environment.task.unpriced, no, position.t, no)
        return position._replace(hold=Hold(nothing, position.t, position.t) if study.policy.aggregates else None)

    def step(self, study: Study, run: Run, progress: Progress) -> tuple[Progress, Trace | None]:
        return towards_record(study, progress, functools.partial(self.move, run))

    def move(self, run: Run, position: Position, until: Int[Array, ""]) -> Move:
        """Play so many `rounds`, but not beyond round `until`."""
        blank = Trace(run.task.unpriced, jnp.zeros_like(run.task.target), jnp.bool_(False))

        due = position.t < until

        def next_round(position: Position, _: None) -> tuple[Position, Trace]:
            # Runs that are played together stop together, so that no round has to choose between two states.
            room = any_run(due) & ~any_run(due & (position.t >= until))
            return lax.cond(room, lambda: play_round(run, position), lambda: (position, blank))

        moved, trace = lax.scan(next_round, position, length=self.rounds)
        position = select_tree(due, moved, position)
        return Move(position, position, trace)


def play_round(run: Run, position: Position) -> tuple[Position, Trace]:
    """Play the round that follows a position."""
    t, hold = position.t + 1, position.hold
    run = run.following(position)
    state, request = run.ask(position)
    telling, rounds = request.learns, jnp.ones((), int)
    if hold is not None:  # a request that the policy learns from stays open until its last round
        rounds = jnp.where(request.learns, request.hold, 1)
        state, hold = select_tree(t > hold.last, (state, Hold(request, rounds, t + rounds - 1)), (position.state, hold))
        request, rounds, telling = hold.request, hold.rounds, hold.request.learns & (t == hold.last)
    # Every round has a first trial. Under vmap both branches of a cond run, so it is played outside.
    first, score = run.play(request.incentive, position.told, t, telling)
    agents = run.environment.dynamics.remember(position.agents, first)
    played = position._replace(state=state, hold=hold, agents=agents).after(
        jnp.ones((), int), request.probing, score.tally()
    )
    position = lax.cond(telling, lambda: run.learn(played, request, first, rounds), lambda: played)
    return position, Trace(request.incentive, jnp.where(first.converged, first.x, jnp.nan), request.probing)
