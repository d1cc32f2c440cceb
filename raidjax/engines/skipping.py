"""The skipping engine, for any policy: one step for each request, however long it is held.

`staged` is a quicker form of it, for policies whose probes can be drawn in bulk. `Coasting` is the form for
agents who lag.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from raidjax.engines.engine import Engine, Move, Progress, Trace, towards_record
from raidjax.engines.records import Study
from raidjax.engines.rounds import Position, Run
from raidjax.games.equilibrium import Equilibrium
from raidjax.numerics.loops import any_run, fusing, select_tree, when
from raidjax.planner.protocol import Request, State
from raidjax.world.scoring import Score


@dataclasses.dataclass(frozen=True)
class Skipping(Engine):
    """Its time grows with the requests, and not with the rounds."""

    name = "skipping"

    @property
    def requests(self) -> int:
        return 1

    def step(self, study: Study, run: Run, progress: Progress) -> tuple[Progress, Trace | None]:
        return towards_record(study, progress, functools.partial(self.move, run))

    def move(self, run: Run, position: Position, until: Int[Array, ""]) -> Move:
        """Play one request, but not beyond round `until`."""
        run = run.following(position)
        key = run.draws.policy.key(position.told)
        if not fusing.value or (costly := run.policy.replans(position.state, position.t + 1, key, run.task)) is False:
            return self._play(run, position, until)
        waits = (position.t >= until) | (costly & any_run(~costly & (position.t < until)))
        return when(~waits, lambda: self._play(run, position, until), Move(position, position))

    def _play(self, run: Run, position: Position, until: Int[Array, ""]) -> Move:
        state, request = run.ask(position)
        return self._settle(run, position, until, state, request, *run.play(request.incentive, position.told))

    def _settle(
        self,
        run: Run,
        position: Position,
        until: Array,
        state: State,
        request: Request,
        last: Equilibrium,
        score: Score,
    ) -> Move:
        """The rest of a request, given the state that asked for it and the response in its last round."""
        if run.environment.varies:
            request = request._replace(hold=run.environment.steady(position.t + 1, request.hold))
        rounds = jnp.minimum(request.hold, until - position.t)
        whole = rounds == request.hold
        telling = whole & request.learns  # of its last round

        before, tally = rounds - telling.astype(int), score.tally().where(telling)
        if run.policy.aggregates and run.environment.noise.endogenous is not None:  # the policy is told their mean
            last, watched = run.watch(request.incentive, position.t, jnp.where(request.learns, before, 0), last)
            before, tally = jnp.where(request.learns, 0, before), tally.plus(watched)
        tally = run.hold(request.incentive, position.t, before, score).plus(tally)
        played = position._replace(state=state).after(rounds, request.probing, tally)
        reached = lax.cond(telling, lambda: run.learn(played, request, last, rounds), lambda: played)
        # Where the request is cut short nothing was learned, so only what `ask` changed has to be undone.
        kept = jax.tree.map(
            lambda new, asked, old: new if asked is old else select_tree(whole, new, old), reached, played, position
        )
        return Move(kept, reached)
