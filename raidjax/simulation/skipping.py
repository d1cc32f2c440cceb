"""The fast engine: it loops over probes, and jumps over the exploitation phases between them.

A switching policy's probes do not depend on its state, so the work on a block of probes falls into
stages, each of them done for the whole block and every run of a tile at once:

1. draw the probes, and solve for the responses;
2. update the estimator, which is the only sequential part;
3. find the round in which each probe is due, and so the length of every phase;
4. solve once for each held incentive, and weigh its regret by that length;
5. write down the recorded times that the block has passed.

Time is O(probes), and memory does not depend on the horizon.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int, Key

from raidjax.numerics.lanes import fill
from raidjax.planner.policy import Observation, Policy, State
from raidjax.planner.switching import Switching
from raidjax.simulation import phases
from raidjax.simulation.environment import Draws, Score
from raidjax.simulation.records import NEVER, Records, Study, Tally, choose, measure


class Shape(NamedTuple):
    """How the work is cut up. It changes the speed, and the results only by rounding."""

    block: int
    """Probes drawn at once, in each run."""
    chunk: int
    """Updates made at once: the whole block, unless the estimator is selective."""
    blocks: int
    """Blocks between two returns to the host."""


class Position(NamedTuple):
    """Where each run stands just after a probe. The runs are the last axis."""

    state: State
    probes: Int[Array, " runs"]
    idle: Int[Array, " runs"]
    """Rounds of exploitation so far."""
    tally: Tally
    first_exploitation: Int[Array, " runs"]


class Tile(NamedTuple):
    """Runs that advance together. A finished run waits at the start of the block that reached the horizon."""

    positions: Position
    records: Records


def supports(policy: Policy) -> bool:
    """Whether `policy` is made of the parts that this engine stages, with no steps of its own."""
    return isinstance(policy, Switching) and (type(policy).ask, type(policy).tell) == (Switching.ask, Switching.tell)


def start(study: Study, keys: Key[Array, " runs"]) -> Tile:
    """A tile before round 1."""
    zero = jnp.zeros(keys.shape, int)
    state = jax.tree.map(lambda array: fill(array, keys.shape), study.policy.init(study.environment.task))
    tally = jax.tree.map(lambda _: jnp.zeros(keys.shape), Tally())
    return Tile(Position(state, zero, zero, tally, zero + NEVER), Records.empty(study, len(keys)))


def advance(study: Study, keys: Key[Array, " runs"], tile: Tile, shape: Shape) -> tuple[Tile, None]:
    """Play `shape.blocks` blocks, or fewer if every run has then been recorded in full."""
    draws = Draws.of(keys, study.policy.max_trials)

    def unfinished(records: Records) -> Bool[Array, " runs"]:
        return records.next_time(study) < NEVER

    def next_block(carry: tuple[Tile, Array]) -> tuple[Tile, Array]:
        before, count = carry
        after = _play_block(study, draws, before, shape)
        return Tile(choose(unfinished(after.records), after.positions, before.positions), after.records), count + 1

    return lax.while_loop(
        lambda c: unfinished(c[0].records).any() & (c[1] < shape.blocks), next_block, (tile, jnp.int32(0))
    )[0], None


class _Block(NamedTuple):
    """The scores of a block of probes."""

    numbers: Int[Array, "block runs"]
    """Each probe's place in its run, from 1."""
    score: Score

    def tally(self, probes: Int[Array, " runs"] | None = None) -> Tally:
        """The sum over the block, up to probe number `probes` if that is given."""
        counted = True if probes is None else self.numbers <= probes[None]
        gap = jnp.where(counted, self.score.gap, 0).astype(float)
        return Tally((gap**2).sum(0), gap.sum(0), solver_failures=(counted & self.score.failed).sum(0, float))


def _play_block(study: Study, draws: Draws, tile: Tile, shape: Shape) -> Tile:
    environment, policy, task = study.environment, study.policy, study.environment.task
    assert isinstance(policy, Switching)
    estimator = policy.estimator(task.box)
    earlier = tile.positions.probes[None] + jnp.arange(shape.block)[:, None]
    incentive = policy.probe(draws.policy.key(earlier), task)

    if not estimator.selective:
        trials, score = environment.play(incentive, [stream.key(earlier) for stream in draws.endogenous])
        block = _Block(earlier + 1, score)
        observations = environment.observe(incentive, trials, draws, earlier)
        tile = _play_chunk(study, draws, tile, block, block.numbers, observations, jnp.ones(earlier.shape, bool))
    else:
        # Only the trials that score a probe and screen it are needed for all. The few that pass are played again.
        (_, last), score = environment.play(incentive, [draws.endogenous[k].key(earlier) for k in (0, -1)])
        block = _Block(earlier + 1, score)
        passed = _running_count(estimator.screen(last.x, last.interior) | ~last.converged)

        def next_chunk(carry: tuple[Tile, Array]) -> tuple[Tile, Array]:
            tile, done = carry
            ranks = done + 1 + jnp.arange(shape.chunk, dtype=passed.dtype)[:, None]
            # Once a run has no more, the block's last probe pads the chunk and is ignored.
            index = earlier[:1] + (passed[:-1, None] < ranks[None]).sum(0, passed.dtype)
            incentive = policy.probe(draws.policy.key(index), task)
            trials = environment.replay(incentive, [stream.key(index) for stream in draws.endogenous])
            observations = environment.observe(incentive, trials, draws, index)
            return _play_chunk(
                study, draws, tile, block, index + 1, observations, ranks <= passed[-1:]
            ), done + shape.chunk

        tile, _ = lax.while_loop(
            lambda c: (c[0].positions.probes < block.numbers[-1]).any(), next_chunk, (tile, jnp.int32(0))
        )
    return Tile(tile.positions._replace(tally=tile.positions.tally.plus(block.tally())), tile.records)


def _running_count(flags: Bool[Array, "block runs"]) -> Int[Array, "block runs"]:
    return jnp.cumsum(flags.astype(jnp.int32), 0, jnp.int32)


def _play_chunk(
    study: Study,
    draws: Draws,
    tile: Tile,
    block: _Block,
    numbers: Int[Array, "chunk runs"],
    observations: Observation,
    real: Bool[Array, "chunk runs"],
) -> Tile:
    """Go on to probe `numbers[-1]`, updating at each of `numbers`. The caller adds the block's own scores."""
    environment, policy, task = study.environment, study.policy, study.environment.task
    assert isinstance(policy, Switching)
    estimator, (position, records) = policy.estimator(task.box), tile
    failures = (real[None] & ~observations.valid[1:]).sum(0, float)
    observations = observations._replace(valid=observations.valid & real[None])
    used = estimator.accepts(observations)
    final, states = estimator.trajectory(position.state, observations)

    # State j is made by probe born[j], has one phase of exploitation, and lasts until probe numbers[j].
    born = _shift(position.probes, numbers)
    idle = phases.idle_rounds(policy.schedule.due(states.information), born, position.idle)
    idle_before = _shift(position.idle, idle)
    incentive = policy.exploit(jnp.moveaxis(states.theta, 0, -2), task).astype(task.target.dtype)
    held = phases.play(environment, draws, incentive, born + idle_before, idle - idle_before)
    first = jnp.minimum(
        position.first_exploitation, jnp.where((held.length > 0) & (born > 0), held.after + 1, NEVER).min(0)
    )

    def updates(counted: Any) -> Tally:
        return Tally(
            informative_probes=(counted & used).sum(0, float),
            boundary_contacts=(counted & used & ~observations.interior.all(0)).sum(0, float),
            solver_failures=jnp.where(counted, failures, 0).sum(0),
        )

    def reached(records: Records) -> Bool[Array, " runs"]:
        return records.next_time(study) < jnp.minimum(numbers[-1] + idle[-1], NEVER)

    def record(records: Records) -> Records:
        t = records.next_time(study)
        j = (held.after[1:] <= t[None]).sum(0)
        state, probes_then, idle_then = jax.tree.map(lambda array: _pick(array, j), (states, born, idle))
        probes = jnp.maximum(probes_then, t - idle_then)
        tally = position.tally.plus(block.tally(probes), held.tally(t), updates(numbers <= probes[None]))
        report = policy.report(state, task, study.eigenvalue)
        return records.write(*measure(study, report, t, probes, tally, first), reached(records))

    records = lax.while_loop(lambda records: reached(records).any(), record, records)
    return Tile(
        Position(final, numbers[-1], idle[-1], position.tally.plus(held.tally(), updates(True)), first), records
    )


def _shift(first: Array, rows: Array) -> Array:
    return jnp.concatenate([first[None], rows[:-1]])


def _pick(history: Array, j: Int[Array, " runs"]) -> Array:
    """Entry j of each run's history."""
    return jax.vmap(lambda own, index: lax.dynamic_index_in_dim(own, index, keepdims=False), -1, -1)(history, j)
