"""The skipping engine in its tuned form, which loops over blocks of probes.

A switching policy's probes do not depend on its state, so the work on a block of probes falls into
stages, each of them done for the whole block and every run of a tile at once:

1. draw the probes, and solve for the responses;
2. update the estimator, which is the only sequential part;
3. find the round in which each probe is due, and so the length of every phase;
4. solve once for each held incentive, and weigh its regret by that length;
5. write down the recorded times that the block has passed.

Time is O(probes), and memory does not depend on the horizon.
"""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int, Key

from raidjax.numerics.lanes import every, fill, numbers, running, total
from raidjax.planner.policy import Observation, Policy, State
from raidjax.planner.switching import Switching
from raidjax.simulation.engines import phases, updates
from raidjax.simulation.engines.updates import shift
from raidjax.simulation.environment import Draws, Environment, Score
from raidjax.simulation.records import NEVER, Records, Study, choose, measure
from raidjax.simulation.tally import Tally


class Shape(NamedTuple):
    """How the work is cut up. It changes the speed, and the results only by rounding."""

    block: int
    """Probes drawn at once, in each run."""
    pieces: int
    """A selective estimator's block is large, and is screened in this many pieces that fit in the cache."""
    chunk: int
    """Updates made at once: the whole block, unless the estimator is selective."""
    stretches: int
    """Parts of a chunk that are updated side by side, as lanes."""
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


def supports(policy: Policy, environment: Environment) -> bool:
    """Whether `policy` is made of the parts that are staged here, with no steps of its own, and has one target."""
    plain = (type(policy).ask, type(policy).tell) == (Switching.ask, Switching.tell)
    return plain and environment.targets is None


def start(study: Study, keys: Key[Array, " runs"]) -> Tile:
    """A tile before round 1."""
    zero = jnp.zeros(keys.shape, int)
    state = jax.tree.map(lambda array: fill(array, keys.shape), study.policy.init(study.environment.task))
    tally = jax.tree.map(lambda _: jnp.zeros(keys.shape), Tally())
    return Tile(Position(state, zero, zero, tally, zero + NEVER), Records.empty(study, len(keys)))


def draw(study: Study, keys: Key[Array, " runs"], probes: Int[Array, " runs"], shape: Shape) -> Any:
    """Stage 1 of the `shape.blocks` blocks that follow so many `probes`. It needs no state, so it can run ahead."""
    draws = Draws.of(keys, study.policy.trials)
    earlier = probes[None, None] + jnp.arange(shape.blocks * shape.block).reshape(shape.blocks, -1, 1)
    return lax.map(lambda earlier: _draw_block(study, draws, earlier, shape), earlier)


def advance(study: Study, keys: Key[Array, " runs"], tile: Tile, shape: Shape, drawn: Any = None) -> tuple[Tile, None]:
    """Play `shape.blocks` blocks, or fewer if every run has then been recorded in full. They may be `drawn` already."""
    draws = Draws.of(keys, study.policy.trials)

    def unfinished(records: Records) -> Bool[Array, " runs"]:
        return records.next_time(study) < NEVER

    def next_block(carry: tuple[Tile, Array]) -> tuple[Tile, Array]:
        before, count = carry
        after = _play_block(study, draws, before, shape, jax.tree.map(lambda array: array[count], drawn))
        return Tile(choose(unfinished(after.records), after.positions, before.positions), after.records), count + 1

    return lax.while_loop(
        lambda c: unfinished(c[0].records).any() & (c[1] < shape.blocks), next_block, (tile, jnp.int32(0))
    )[0], None


class _Block(NamedTuple):
    """The scores of a block of probes, in any order."""

    numbers: Int[Array, "block runs"]
    """Each probe's place in its run, from 1."""
    score: Score

    def tally(self, probes: Int[Array, " runs"] | None = None) -> Tally:
        """The sum over the block, up to probe number `probes` if that is given."""
        gap, failed = (_up_to(probes, self.numbers, array) for array in (self.score.gap, numbers(self.score.failed)))
        return Tally(total(gap**2), total(gap), solver_failures=total(failed))


def _up_to(probes: Array | None, places: Array, values: Array) -> Array:
    """The values in the shape of their `places`, with zeros for those beyond `probes`."""
    values = values.reshape(places.shape)
    return values if probes is None else jnp.where(places <= probes[None], values, 0)


class _Chunk(NamedTuple):
    """The probes of a block that the estimator is shown."""

    numbers: Int[Array, "chunk runs"]
    """Their places in their runs, in order. The other arrays are arranged in stretches."""
    places: Int[Array, "step lane"]
    samples: Any
    sums: Any
    """The estimator's statistics of each stretch, if a run has several."""
    counts: tuple[Array, Array, Array]
    """For each: whether it was informative, whether it touched the boundary even so, and its failed repeats."""

    @classmethod
    def of(cls, study: Study, order: Array, places: Array, observations: Observation, real: Array) -> "_Chunk":
        """Prepare the observations that are `real`, and blank the rest."""
        estimator = _policy(study).estimator(study.environment.task.box)
        failures = (real[None] & ~observations.valid[1:]).sum(0, jnp.int32)
        observations = observations._replace(valid=observations.valid & real[None])
        used = estimator.accepts(observations)
        samples = lax.optimization_barrier(estimator.sample(observations))
        sums = None if places.shape == order.shape else updates.sums(estimator, samples, order.shape[1])
        counts = numbers(used), numbers(used & ~every(observations.interior)), numbers(failures)
        return cls(order, places, samples, sums, counts)

    def tally(self, probes: Int[Array, " runs"] | None = None) -> Tally:
        """The sum over the chunk, up to probe number `probes` if that is given."""
        places = self.places.reshape(self.numbers.shape)
        used, contacts, failures = (total(_up_to(probes, places, count)) for count in self.counts)
        return Tally(informative_probes=used, boundary_contacts=contacts, solver_failures=failures)


def _policy(study: Study) -> Switching:
    return cast(Switching, study.policy)


def _play_block(study: Study, draws: Draws, tile: Tile, shape: Shape, drawn: tuple[_Block, _Chunk] | None) -> Tile:
    estimator = _policy(study).estimator(study.environment.task.box)
    earlier = tile.positions.probes[None] + jnp.arange(shape.block)[:, None]
    if estimator.selective:
        block, tile = _play_selected(study, draws, tile, earlier, shape)
    else:
        block, chunk = drawn or _draw_block(study, draws, earlier, shape)
        in_full = functools.partial(_play_chunk, study, draws, tile, block, chunk)
        if shape.stretches > 1 and estimator.monotone:
            burning, summed = _sum_burn_in(study, tile, chunk)
            tile = lax.cond(burning, lambda: summed, in_full)
        else:
            tile = in_full()
    return Tile(tile.positions._replace(tally=tile.positions.tally.plus(block.tally())), tile.records)


def _draw_block(study: Study, draws: Draws, earlier: Array, shape: Shape) -> tuple[_Block, _Chunk]:
    """Play every trial of a block of probes. `earlier` counts the probes before each."""
    environment = study.environment
    index, copies = updates.arrange(earlier, shape.stretches), updates.copies(draws, shape.stretches)
    incentive = _policy(study).probe(copies.policy.key(index), environment.task)
    trials, score = environment.play(incentive, [stream.key(index) for stream in copies.endogenous])
    observations = environment.observe(incentive, trials, copies, index)
    block = _Block(index.reshape(earlier.shape) + 1, score)
    return block, _Chunk.of(study, earlier + 1, index + 1, observations, jnp.ones(index.shape, bool))


def _play_selected(study: Study, draws: Draws, tile: Tile, earlier: Array, shape: Shape) -> tuple[_Block, Tile]:
    """Play only the trials that score a probe and screen it, and then in full the few probes that pass."""
    environment, policy, task = study.environment, _policy(study), study.environment.task

    copies = updates.copies(draws, shape.stretches)

    def screen(index: Array) -> tuple[Score, Array]:
        incentive = policy.probe(copies.policy.key(index), task)
        (_, last), score = environment.play(incentive, [copies.endogenous[k].key(index) for k in (0, -1)])
        return score, policy.estimator(task.box).screen(last.x, last.interior) | ~last.converged

    score, passes = lax.map(screen, earlier.reshape(shape.pieces, -1, shape.stretches * earlier.shape[1]))
    block, passed = _Block(earlier + 1, score), running(jnp.add, passes.reshape(earlier.shape).astype(jnp.int16))

    def next_chunk(carry: tuple[Tile, Array]) -> tuple[Tile, Array]:
        tile, done = carry
        ranks = done + 1 + jnp.arange(shape.chunk, dtype=passed.dtype)
        # Once a run has no more, the block's last probe pads the chunk and is ignored.
        chosen = earlier[:1] + jax.vmap(jnp.searchsorted, (1, None), 1)(passed[:-1], ranks)
        index, real = (updates.arrange(rows, shape.stretches) for rows in (chosen, ranks[:, None] <= passed[-1:]))
        incentive = policy.probe(copies.policy.key(index), task)
        trials = environment.replay(incentive, [stream.key(index) for stream in copies.endogenous])
        chunk = _Chunk.of(study, chosen + 1, index + 1, environment.observe(incentive, trials, copies, index), real)
        return _play_chunk(study, draws, tile, block, chunk), done + shape.chunk

    def unfinished(carry: tuple[Tile, Array]) -> Array:
        return (carry[0].positions.probes < block.numbers[-1]).any()

    return block, lax.while_loop(unfinished, next_chunk, (tile, jnp.int16(0)))[0]


def _sum_burn_in(study: Study, tile: Tile, chunk: _Chunk) -> tuple[Array, Tile]:
    """Take in a chunk as one sum. Also says whether that is right: no run exploits in it, or has a record due."""
    policy, (position, records) = _policy(study), tile
    estimator, t = policy.estimator(study.environment.task.box), position.probes + position.idle

    def attempt() -> tuple[Array, State]:
        state = estimator.absorb(position.state, jax.tree.map(total, chunk.sums))
        return policy.schedule.probes(state.information, t + 1).all(), state

    # The information grows about as the probes do, which tells whether the attempt is worth making.
    expected = position.state.information * (chunk.numbers[-1] / jnp.maximum(position.probes, 1))
    hopeful = policy.schedule.probes(expected, t + 1) & (records.next_time(study) >= chunk.numbers[-1] + position.idle)
    burning, state = lax.cond(hopeful.all(), attempt, lambda: (jnp.bool_(False), position.state))
    summed = position._replace(state=state, probes=chunk.numbers[-1], tally=position.tally.plus(chunk.tally()))
    return burning, Tile(summed, records)


def _play_chunk(study: Study, draws: Draws, tile: Tile, block: _Block, chunk: _Chunk) -> Tile:
    """Go on to the chunk's last probe, through every phase and record. The caller adds the block's own scores."""
    environment, policy, task = study.environment, _policy(study), study.environment.task
    position, records = tile
    final, history = updates.follow(policy.estimator(task.box), position.state, chunk.samples, chunk.sums)

    # State j is made by probe born[j], has one phase of exploitation, and lasts until probe chunk.numbers[j].
    born = shift(position.probes, chunk.numbers)
    due = policy.schedule.due(history.of(lambda state: state.information))
    idle = phases.idle_rounds(due, born, position.idle)
    idle_before = shift(position.idle, idle)
    incentive = history.of(lambda state: policy.limit(policy.exploit(state.theta, task)))
    held = phases.play(environment, draws, incentive, born + idle_before, idle - idle_before)
    beginnings = jnp.where((held.length > 0) & (born > 0), held.after + 1, NEVER)
    first = jnp.minimum(position.first_exploitation, beginnings.min(0))

    def reached(records: Records) -> Bool[Array, " runs"]:
        return records.next_time(study) < jnp.minimum(chunk.numbers[-1] + idle[-1], NEVER)

    def record(records: Records) -> Records:
        t = records.next_time(study)
        j = (held.after[1:] <= t[None]).sum(0)
        probes = jnp.take_along_axis(jnp.maximum(born, t[None] - idle), j[None], 0)[0]
        tally = position.tally.plus(block.tally(probes), held.tally(t), chunk.tally(probes))
        report = policy.report(history.pick(j), task, study.eigenvalue)
        return records.write(*measure(study, report, t, probes, tally, first), reached(records))

    records = lax.while_loop(lambda records: reached(records).any(), record, records)
    tally = position.tally.plus(held.tally(), chunk.tally())
    return Tile(Position(final, chunk.numbers[-1], idle[-1], tally, first), records)
