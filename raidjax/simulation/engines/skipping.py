"""The skipping engine, for any policy: one step for each request, however long it is held.

`staged` is a much quicker form of it, for policies whose probes can be drawn in bulk.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int, Key

from raidjax.planner.policy import Request
from raidjax.simulation.engines import phases, stepwise
from raidjax.simulation.engines.stepwise import Position
from raidjax.simulation.environment import Draws
from raidjax.simulation.records import NEVER, Records, Study

SEGMENT = 512
"""The requests between two returns to the host."""


class Tile(NamedTuple):
    """Runs that advance together. A finished run waits before the request that reached the horizon."""

    positions: Position
    t: Int[Array, " runs"]
    records: Records


class _Leap(NamedTuple):
    """One request, played to its end."""

    request: Request
    asked: Position
    """Before the request's first round, but with the state that `ask` left."""
    unseen: phases.Phases
    """Its rounds, but for a last one whose outcome the policy is told."""
    end: Int[Array, ""]
    after: Position


def start(study: Study, keys: Key[Array, " runs"]) -> Tile:
    """A tile before round 1."""
    positions = jax.vmap(lambda _: stepwise.begin(study))(keys)
    return Tile(positions, jnp.zeros(keys.shape, int), Records.empty(study, len(keys)))


def _up_to(asked: Position, request: Request, unseen: phases.Phases, t: Array) -> Position:
    """The position at the end of round `t` of a hold, had the policy been told nothing."""
    tally = jax.tree.map(lambda total: jnp.reshape(total, ()), unseen.tally(t[None]))
    return stepwise.count(asked, request, unseen.after[0, 0] + 1, t, tally)


def _leap(study: Study, key: Key[Array, ""], position: Position, t: Int[Array, ""]) -> _Leap:
    """Play the request that follows round `t`."""
    environment, draws = study.environment.at(t + 1), Draws.of(key, study.policy.trials)
    state, request = study.policy.request(position.state, t + 1, draws.policy.key(position.told), environment.task)
    length, asked = study.environment.steady(t + 1, request.hold), position._replace(state=state)
    (last,), score = environment.play(request.incentive, [draws.endogenous[0].key(position.told)])

    span = t[None, None], (length - request.learns)[None, None]
    if environment.noise.endogenous is None:
        unseen = phases.Phases(*span, jax.tree.map(lambda value: value[None, None, None], score))
    else:
        unseen = phases.play(environment, draws, request.incentive[:, None, None], *span)
    after = _up_to(asked, request, unseen, t + length)

    def learn() -> Position:
        scored = after._replace(tally=after.tally.plus(score.tally()))
        return stepwise.learn(environment, study.policy, draws, scored, request, last, length)

    return _Leap(request, asked, unseen, t + length, lax.cond(request.learns, learn, lambda: after))


def advance(study: Study, keys: Key[Array, " runs"], tile: Tile) -> tuple[Tile, None]:
    """Play `SEGMENT` requests of every run, or fewer if every run has then been recorded in full."""

    def unfinished(records: Records) -> Bool[Array, " runs"]:
        return records.next_time(study) < NEVER

    def next_request(carry: tuple[Tile, Array]) -> tuple[Tile, Array]:
        (positions, t, records), count = carry
        leaps = jax.vmap(lambda *run: _leap(study, *run))(keys, positions, t)

        def reached(records: Records) -> Bool[Array, " runs"]:
            return records.next_time(study) <= leaps.end

        def record(records: Records) -> Records:
            run = reached(records).argmax()
            leap, t = jax.tree.map(lambda array: array[run], (leaps, records.next_time(study)))
            position = lax.cond(
                t == leap.end, lambda: leap.after, lambda: _up_to(leap.asked, leap.request, leap.unseen, t)
            )
            rows = jax.tree.map(lambda array: array[..., None], stepwise.observe(study, position, t))
            curves, finals = jax.tree.map(lambda array: jnp.repeat(array, len(keys), -1), rows)
            return records.write(curves, finals, jnp.arange(len(keys)) == run)

        records = lax.while_loop(lambda records: reached(records).any(), record, records)
        positions, t = jax.vmap(stepwise.either)(unfinished(records), (leaps.after, leaps.end), (positions, t))
        return Tile(positions, t, records), count + 1

    start = tile, jnp.int32(0)
    return lax.while_loop(lambda c: unfinished(c[0].records).any() & (c[1] < SEGMENT), next_request, start)[0], None
