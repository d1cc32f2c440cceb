"""The reference engine: `vmap` over runs of a `lax.scan` over rounds, with a `lax.cond` switch.

It runs any policy, plays every round, and can be differentiated.
"""

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Key

from raidjax.games.nash import Equilibrium
from raidjax.planner.policy import Policy, Request, State
from raidjax.simulation.environment import Draws, Environment
from raidjax.simulation.records import NEVER, Curves, Finals, Records, Study, measure
from raidjax.simulation.tally import Tally

Tree = TypeVar("Tree")

SEGMENT = 256
"""The rounds in one scan."""


class Hold(NamedTuple):
    """The open request of a policy that aggregates."""

    request: Request
    rounds: Int[Array, ""]
    last: Int[Array, ""]


class Position(NamedTuple):
    """Where a run stands at the end of a round."""

    state: State
    probes: Int[Array, ""]
    told: Int[Array, ""]
    """How many observations the policy has had."""
    tally: Tally
    first_exploitation: Int[Array, ""]
    """Zero until there is one."""
    hold: Hold | None = None


class Round(NamedTuple):
    """What happened in a round. For a probe with several trials, the response is the first trial's."""

    incentive: Float[Array, " n"]
    response: Float[Array, " n"]
    probing: Bool[Array, ""]


def either(flag: Bool[Array, ""], chosen: Tree, otherwise: Tree) -> Tree:
    """One of two trees."""
    return jax.tree.map(functools.partial(jnp.where, flag), chosen, otherwise)


def begin(study: Study) -> Position:
    """The position before round 1."""
    task, zero, no = study.environment.task, jnp.zeros((), int), jnp.bool_(False)
    hold = Hold(Request(jnp.zeros_like(task.target), no, zero, no), zero, zero) if study.policy.aggregates else None
    return Position(study.policy.init(task), zero, zero, jax.tree.map(lambda _: jnp.zeros(()), Tally()), zero, hold)


def count(position: Position, request: Request, first: Array, last: Array, tally: Tally) -> Position:
    """Enter the rounds of a request from `first` to `last`, whose scores sum to `tally`."""
    exploits = ~request.probing & (position.first_exploitation == 0) & (position.probes > 0)
    return position._replace(
        probes=position.probes + jnp.where(request.probing, last - first + 1, 0),
        tally=position.tally.plus(tally),
        first_exploitation=jnp.where(exploits, first, position.first_exploitation),
    )


def learn(
    environment: Environment,
    policy: Policy,
    draws: Draws,
    position: Position,
    request: Request,
    opening: Equilibrium,
    rounds: Int[Array, ""],
) -> Position:
    """Play the trials after the `opening` one, and tell the policy the outcome of a request of so many rounds."""
    keys = [stream.key(position.told) for stream in draws.endogenous[1:]]
    trials = [opening, *(environment.replay(request.incentive, keys) if keys else [])]
    seen = environment.observe(request.incentive, trials, draws, position.told, rounds if policy.aggregates else None)
    used = jnp.where(request.probing & policy.accepts(seen, environment.task), rounds, 0).astype(float)
    counts = Tally(
        informative_probes=used,
        boundary_contacts=used * ~seen.interior.all(),
        solver_failures=(~seen.valid[1:]).sum(dtype=float),
    )
    state = policy.tell(position.state, seen, environment.task)
    return position._replace(state=state, told=position.told + 1, tally=position.tally.plus(counts))


def play_round(study: Study, draws: Draws, position: Position, t: Int[Array, ""]) -> tuple[Position, Round]:
    """Play round `t` of one run."""
    environment, policy, hold = study.environment.at(t), study.policy, position.hold
    state, request = policy.request(position.state, t, draws.policy.key(position.told), environment.task)
    telling, rounds = request.learns, jnp.ones((), int)
    if hold is not None:
        rounds = jnp.where(request.learns, environment.steady(t, request.hold), 1)
        state, hold = either(t > hold.last, (state, Hold(request, rounds, t + rounds - 1)), (position.state, hold))
        request, rounds, telling = hold.request, hold.rounds, hold.request.learns & (t == hold.last)
    # Every round has a first trial. Under vmap both branches of a cond run, so it is played outside.
    key = lax.select(telling, draws.endogenous[0].key(position.told), draws.holding.key(t))
    (opening,), score = environment.play(request.incentive, [key])
    played = count(position._replace(state=state, hold=hold), request, t, t, score.tally())
    position = lax.cond(
        telling, lambda: learn(environment, policy, draws, played, request, opening, rounds), lambda: played
    )
    return position, Round(request.incentive, jnp.where(opening.converged, opening.x, jnp.nan), request.probing)


def play_segment(
    study: Study,
    key: Key[Array, ""],
    position: Position,
    after: Int[Array, ""],
    until: Int[Array, ""],
    length: int = SEGMENT,
) -> tuple[Position, Round]:
    """Play the rounds of one run after round `after`, up to round `until`: `length` of them at most."""
    play = functools.partial(play_round, study, Draws.of(key, study.policy.trials))
    nothing = jnp.zeros_like(study.environment.task.target)

    def rest(position: Position, _: Array) -> tuple[Position, Round]:
        return position, Round(nothing, nothing, jnp.bool_(False))

    # The round is the same in every run, so this cond stays a true branch under vmap.
    return lax.scan(
        lambda position, t: lax.cond(t <= until, play, rest, position, t), position, after + 1 + jnp.arange(length)
    )


def observe(study: Study, position: Position, t: Int[Array, ""]) -> tuple[Curves, Finals]:
    """The record of one run at the end of round `t`."""
    report = study.policy.report(position.state, study.environment.at(t).task, study.eigenvalue)
    return measure(study, report, t, position.probes, position.tally, position.first_exploitation)


class Tile(NamedTuple):
    """Runs that advance together."""

    positions: Position
    t: Int[Array, ""]
    records: Records


def start(study: Study, keys: Key[Array, " runs"]) -> Tile:
    """A tile before round 1."""
    return Tile(jax.vmap(lambda _: begin(study))(keys), jnp.zeros((), int), Records.empty(study, len(keys)))


def advance(study: Study, keys: Key[Array, " runs"], tile: Tile) -> tuple[Tile, Round | None]:
    """Play one segment, stopping at the next recorded time. With `study.trace`, return its rounds too."""
    due = tile.records.next_time(study)[0]
    until = jnp.where(due < NEVER, jnp.minimum(tile.t + SEGMENT, due), tile.t)
    positions, rounds = jax.vmap(lambda key, position: play_segment(study, key, position, tile.t, until))(
        keys, tile.positions
    )

    def record() -> Records:
        rows = lax.map(lambda position: observe(study, position, until), positions)
        curves, finals = jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), rows)
        return tile.records.write(curves, finals, jnp.ones(len(keys), bool))

    return Tile(positions, until, lax.cond(until == due, record, lambda: tile.records)), rounds if study.trace else None
