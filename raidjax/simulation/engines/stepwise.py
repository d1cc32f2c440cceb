"""The reference engine: `vmap` over runs of a `lax.scan` over rounds, with a `lax.cond` switch.

It runs any policy, plays every round, and can be differentiated.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Key

from raidjax.planner.policy import State
from raidjax.simulation.environment import Draws
from raidjax.simulation.records import NEVER, Curves, Finals, Records, Study, Tally, measure

SEGMENT = 256
"""The rounds in one scan."""


class Position(NamedTuple):
    """Where a run stands at the end of a round."""

    state: State
    probes: Int[Array, ""]
    tally: Tally
    first_exploitation: Int[Array, ""]
    """Zero until there is one."""


class Round(NamedTuple):
    """What happened in a round. For a probe with several trials, the response is the first trial's."""

    incentive: Float[Array, " n"]
    response: Float[Array, " n"]
    probing: Bool[Array, ""]


def begin(study: Study) -> Position:
    """The position before round 1."""
    zero = jnp.zeros((), int)
    return Position(
        study.policy.init(study.environment.task), zero, jax.tree.map(lambda _: jnp.zeros(()), Tally()), zero
    )


def play_round(study: Study, draws: Draws, position: Position, t: Int[Array, ""]) -> tuple[Position, Round]:
    """Play round `t` of one run."""
    environment, policy, task = study.environment, study.policy, study.environment.task
    state, probes, tally, first = position
    state, request = policy.ask(state, t, draws.policy.key(probes), task)
    incentive = request.incentive.astype(task.target.dtype)
    # Every round has a first trial. Under vmap both branches of a cond run, so it is played outside.
    key = lax.select(request.probing, draws.endogenous[0].key(probes), draws.holding.key(t))
    (opening,), score = environment.play(incentive, [key])
    gap = score.gap.astype(tally.regret.dtype)
    tally = tally.plus(Tally(regret=gap**2, cost_gap=gap, solver_failures=score.failed.astype(gap.dtype)))

    def probe() -> Position:
        keys = [stream.key(probes) for stream in draws.endogenous[1:]]
        repeats = environment.replay(incentive, keys) if keys else []
        observation = environment.observe(incentive, [opening, *repeats], draws, probes)
        used = policy.accepts(observation, task)
        counts = Tally(
            informative_probes=used.astype(gap.dtype),
            boundary_contacts=(used & ~observation.interior.all()).astype(gap.dtype),
            solver_failures=(~observation.valid[1:]).sum(dtype=gap.dtype),
        )
        return Position(policy.tell(state, observation, task), probes + 1, tally.plus(counts), first)

    def exploit() -> Position:
        return Position(state, probes, tally, jnp.where((first == 0) & (probes > 0), t, first))

    response = jnp.where(opening.converged, opening.x, jnp.nan)
    return lax.cond(request.probing, probe, exploit), Round(incentive, response, request.probing)


def play_segment(
    study: Study,
    key: Key[Array, ""],
    position: Position,
    after: Int[Array, ""],
    until: Int[Array, ""],
    length: int = SEGMENT,
) -> tuple[Position, Round]:
    """Play the rounds of one run after round `after`, up to round `until`: `length` of them at most."""
    play = functools.partial(play_round, study, Draws.of(key, study.policy.max_trials))
    nothing = jnp.zeros_like(study.environment.task.target)

    def rest(position: Position, _: Array) -> tuple[Position, Round]:
        return position, Round(nothing, nothing, jnp.bool_(False))

    # The round is the same in every run, so this cond stays a true branch under vmap.
    return lax.scan(
        lambda position, t: lax.cond(t <= until, play, rest, position, t), position, after + 1 + jnp.arange(length)
    )


def observe(study: Study, position: Position, t: Int[Array, ""]) -> tuple[Curves, Finals]:
    """The record of one run at the end of round `t`."""
    report = study.policy.report(position.state, study.environment.task, study.eigenvalue)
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
