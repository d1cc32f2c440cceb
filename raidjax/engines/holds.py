"""Playing a request round by round, as it must be if the agents lag."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from raidjax.engines.engine import Trace
from raidjax.engines.records import Study
from raidjax.engines.rounds import Hold, Mean, Position, Run
from raidjax.games.equilibrium import Equilibrium
from raidjax.numerics.loops import select_tree
from raidjax.planner.protocol import Request
from raidjax.world.environment import Posed

LONGEST_COAST = 256
"""The most moves of the agents between two requests, so that a step ends even if they never settle."""


def with_hold(position: Position, study: Study) -> Position:
    """The first position, with room for an open request if the policy's can last more than a round."""
    (environment, policy), no = (study.environment, study.policy), jnp.bool_(False)
    if not policy.aggregates and policy.settling is None:
        return position
    averaged = policy.aggregates and (environment.varies or environment.noise.endogenous is not None)
    mean = Mean(jnp.zeros_like(environment.task.target), no, no) if averaged else None
    nothing = Request(environment.task.unpriced, no, position.t, no)
    return position._replace(hold=Hold(nothing, position.t, position.t, mean))


def play_round(run: Run, position: Position, until: Int[Array, ""] | None = None) -> tuple[Position, Trace]:
    """Play the round that follows a position. Given `until`, play on towards that round while the request stands."""
    t, hold = position.t + 1, position.hold
    run = run.following(position)
    state, request = run.ask(position)
    rounds, last = jnp.ones((), int), t
    if hold is not None:  # a request that the policy learns from stays open until its last round
        rounds = jnp.where(request.learns, request.hold, 1)
        asked = Hold(request, rounds, t + run.policy.span(request) - 1, hold.mean)
        state, hold = select_tree(t > hold.last, (state, asked), (position.state, hold))
        request, rounds, last = hold.request, hold.rounds, hold.last
    # Every round has a first trial. Under vmap both branches of a cond run, so it is played outside.
    posed = run.pose(request.incentive, position.told, t, request.learns & (t == last))
    played = position._replace(state=state, hold=hold)
    if until is None:
        played, first = _answer(run, posed, request, played, None)
    else:
        left = run.environment.steady(t, jnp.where(request.learns, last - position.t, request.hold))
        played, first = _coast(run, posed, request, played, jnp.minimum(position.t + left, until))
    seen = first if played.hold is None or played.hold.mean is None else first._replace(**played.hold.mean._asdict())
    telling = request.learns & (played.t == last)
    position = lax.cond(telling, lambda: run.learn(played, request, seen, rounds), lambda: played)
    response = jnp.where(first.converged, first.x, jnp.nan)
    return position, Trace.of(run.task, request.incentive, response, request.probing)


def _answer(run: Run, posed: Posed, request: Request, position: Position, end: Any) -> tuple[Position, Equilibrium]:
    """The agents' next move. If it shows them to have settled, it stands for all the rounds up to any `end`."""
    environment, rounds = run.environment, jnp.ones((), int)
    response, agents = environment.answer(posed.price, posed.equilibrium, position.agents)
    if end is not None:
        settled = agents is None or position.agents is None or agents.settled(position.agents, environment.task.box)
        rounds = jnp.where(settled, end - position.t, 1)
    position = position.after(rounds, request.probing, environment.score(posed, response).tally(rounds))
    hold = position.hold and position.hold.seeing(response, position.t, rounds)
    return position._replace(agents=agents, hold=hold), response


def _coast(run: Run, posed: Posed, request: Request, position: Position, end: Array) -> tuple[Position, Equilibrium]:
    """Play up to round `end` at one price, or stop short if the agents take long to settle."""
    limit = jnp.minimum(end, position.t + LONGEST_COAST)

    def move(carry: tuple[Position, Any]) -> tuple[Position, Equilibrium]:
        return _answer(run, posed, request, carry[0], end)

    bare = position._replace(state=None)  # which the loop need not carry
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(move, (bare, None))[1])
    bare, response = lax.while_loop(lambda carry: carry[0].t < limit, move, (bare, blank))
    return bare._replace(state=position.state), response
