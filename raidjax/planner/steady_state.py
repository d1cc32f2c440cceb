"""Holding each price until the response to it is steady, and reading that response to a known accuracy.

A hold has a wait, which nobody watches, and then two blocks of rounds. If their means differ, two single rounds follow,
whose difference shows the noise. If the blocks differ by more than that explains, the agents are still on their way:
a longer block follows, and later holds wait longer. Agents who answer at once and exactly take two rounds.
Where exact readings first show a lag, their limit is extrapolated, so that no time is spent waiting at a wrong price.
"""

import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from raidjax.numerics.loops import select_tree
from raidjax.planner.protocol import Observation, Request
from raidjax.planner.scale import Scale
from raidjax.problem.directions import Contact, Free
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task

_CLOSED, _FIRST_BLOCK, _SECOND_BLOCK, _FIRST_SINGLE, _SECOND_SINGLE = range(5)

_UNSETTLED = 0.05
"""The agents count as steady once they move between two blocks by less than this share of their whole move."""
_SIGNAL_TO_NOISE = 6
"""A block is so long that a probe's effect is this many times the error of its mean."""
_NOISE_MEMORY = 20
_FAR, _ROUGH_ROUNDS = 8, 16
"""In so many first rounds a block is one round long, if the response is so many deviations from the target."""
_SLOWEST = 0.999
"""The largest share of their way that agents may have left after a round, for their limit to be extrapolated."""
_PROBE_SHARE = 0.015
"""A probe's block is at least this share of all the probing so far, so that their number grows as its logarithm."""
_HOLD_SHARE = 0.05
"""A hold of the best prices is at most this share of the rounds so far, so that a change in the costs is soon seen."""


class HeldPrice(NamedTuple):
    """The price that is being held, or the last that was."""

    incentive: Posted
    probing: Bool[Array, ""]
    searching: Bool[Array, ""]
    """Whether the prices' scale was still being sought. Such a hold counts as a probe, though it is the best guess."""
    novel: Bool[Array, ""]
    """False if it is all but the same as in the last hold that was not a probe."""
    target: Float[Array, " n"]
    stage: Int[Array, ""]
    began: Int[Array, ""]
    """Its first round."""
    watched_from: Int[Array, ""]
    block: Int[Array, ""]
    """The length of a block."""
    seen: Int[Array, ""]
    """The rounds of the present stage so far."""
    elapsed: Int[Array, ""]
    """The rounds of all its stages so far, and of its wait."""
    extended: Bool[Array, ""]
    first: Float[Array, "trials n"]
    """This and the next are the means of the blocks."""
    second: Float[Array, "trials n"]
    single: Float[Array, " n"]


class SteadyStateMemory(NamedTuple):
    """The open hold, and what earlier ones have shown."""

    hold: HeldPrice
    response: Float[Array, " n"]
    """The last that was read."""
    wait: Float[Array, ""]
    """The rounds that the agents need to settle."""
    variance: Float[Array, " n"]
    """Of the reading of a single round."""
    samples: Float[Array, ""]
    """How many pairs of rounds that rests on."""
    exploited: Posted
    """The last price that was not a probe."""
    length: Int[Array, ""]
    """That of its hold."""
    probes: Int[Array, ""]
    """The rounds of all probes so far."""
    in_a_row: Int[Array, ""]
    """The probes since the last hold that was not one."""
    aimed_since: Int[Array, ""]
    """The round in which the target last moved."""
    aimed_for: Int[Array, ""]
    """For how long the one before it stood."""


class SteadyState(eqx.Module):
    """It finds out from the readings how long the agents take to settle, and how noisy the readings are.

    Attributes:
        least_wait: The rounds for which it waits even if the agents seem to need none.
        trials: The policy's.
    """

    least_wait: Any = 0
    trials: int = eqx.field(default=1, static=True)

    def init(self, task: Task) -> SteadyStateMemory:
        """The memory before round 1."""
        x, zero, no = jnp.asarray(task.target), jnp.zeros((), int), jnp.bool_(False)
        rows = jnp.tile(x, (self.trials, 1))
        hold = HeldPrice(task.unpriced, no, no, no, x, zero, zero, zero, zero + 1, zero, zero, no, rows, rows, x)
        return SteadyStateMemory(hold, x, 0 * x[0], 0 * x, 0 * x[0], task.unpriced, *[zero] * 5)

    def is_open(self, memory: SteadyStateMemory, task: Task) -> Bool[Array, ""]:
        """Whether a price is being held. It is given up when the target moves, unless the agents are still settling."""
        hold = memory.hold
        settling = hold.novel & ((memory.wait >= 1) | hold.extended)
        return (hold.stage != _CLOSED) & (settling | (hold.target == task.target).all())

    def shortest(self, memory: SteadyStateMemory, reach: Float[Array, " n"]) -> tuple[Array, Array]:
        """The least wait and the least block, for moves of the responses by about `reach`."""
        wait = jnp.maximum(memory.wait, jnp.asarray(self.least_wait, memory.wait.dtype))
        noise = _SIGNAL_TO_NOISE**2 * (memory.variance / reach**2).mean()
        # It takes a few rounds to tell even a little noise from lag.
        block = jnp.maximum(jnp.clip(noise, jnp.minimum(1 + 1e3 * noise, 8), 1e4), memory.wait / 4)
        return wait.astype(int), block.astype(int)

    def begin(
        self, memory: SteadyStateMemory, wanted: Request, t: Array, scale: Scale, watched: Array, task: Task
    ) -> SteadyStateMemory:
        """Open a hold. One that is no probe ends by the `wanted` round, and about so many of its last are `watched`."""
        incentive, probing, (wait, block) = wanted.incentive, wanted.probing, self.shortest(memory, scale.reach)
        novel = probing | (abs(incentive - memory.exploited) > scale.spread / 2).any() | (memory.length == 0)
        novel |= ~scale.found & (incentive != memory.exploited).any()
        # A search for prices that are far off needs only rough readings, and each of its rounds costs much regret.
        far = ((memory.response - task.target) ** 2 > _FAR**2 * _pooled(memory, task.box.side)).any()
        rough = ~scale.found & far & (wait == 0) & (t < _ROUGH_ROUNDS)
        block = jnp.where(rough, 1, block)
        block = jnp.maximum(block, jnp.where(probing, 0, _off_the_bounds(memory, t, scale, task)))
        # A probe that is due must wait for a noisy reading, since a brief one would spoil a precise guess.
        longest = jnp.maximum(wanted.hold, jnp.where((memory.variance > task.rounding**2).any(), watched, 0))
        length = jnp.minimum(jnp.minimum(2 * memory.length, _share(t, _HOLD_SHARE)), longest)
        length = jnp.where(novel, 0, length)
        moved = memory._replace(aimed_since=t, aimed_for=t - memory.aimed_since)
        memory = select_tree((memory.hold.target != task.target).any(), moved, memory)
        # A probe has to end before the target is likely to move again.
        probe = jnp.minimum(
            _share(jnp.minimum(memory.probes, watched), _PROBE_SHARE),
            jnp.maximum(memory.aimed_for, t - memory.aimed_since) // 8,
        )
        block = jnp.maximum(block, jnp.where(probing, probe, jnp.minimum(length - wait, watched) // 2))
        wait = jnp.maximum(wait, length - 2 * block)
        hold = memory.hold._replace(
            incentive=incentive,
            probing=probing,
            searching=~scale.found & (t > 1),
            novel=novel,
            target=jnp.asarray(task.target),
            stage=jnp.full_like(t, _FIRST_BLOCK),
            began=t,
            watched_from=t + wait,
            block=block,
            seen=0 * t,
            elapsed=wait,
            extended=jnp.bool_(False),
        )
        exploiting = memory._replace(exploited=incentive, length=wait + 2 * block, in_a_row=0 * t)
        return select_tree(probing, memory._replace(in_a_row=memory.in_a_row + 1), exploiting)._replace(hold=hold)

    def request(self, memory: SteadyStateMemory, t: Array) -> Request:
        """What is left of the open hold's present stage."""
        hold, waiting = memory.hold, t < memory.hold.watched_from
        rounds = jnp.where(waiting, hold.watched_from - t, _left(hold))
        return Request(hold.incentive, hold.probing | hold.searching, rounds, ~waiting)

    def tell(
        self, memory: SteadyStateMemory, seen: Observation, task: Task
    ) -> tuple[SteadyStateMemory, Observation, Bool[Array, ""]]:
        """The memory after some rounds of the open hold, its reading, and whether that is now complete."""
        before, side = memory.hold, task.box.side
        hold = _with_rounds(before, seen)
        staged, alike = seen.rounds >= _left(before), (abs(hold.second[0] - hold.first[0]) <= task.rounding / 100).all()
        judged = staged & ((hold.stage == _SECOND_SINGLE) | ((hold.stage == _SECOND_BLOCK) & alike))
        approach = _approach(memory, before, seen.response[0], task)
        creeping = judged & approach.plain
        difference = jnp.where((hold.stage == _SECOND_SINGLE) & ~creeping, seen.response[0] - before.single, 0)
        memory = select_tree(judged, _with_noise(memory, difference**2 / 2, side), memory)

        drift, noise, move = _movement(memory, hold, side)
        # A hold that goes on for as long as all before it is not going to end in a steady state.
        moving = hold.novel & (drift > noise + _UNSETTLED * move).any() & (hold.elapsed < 2000 + hold.began)
        moving &= ~creeping
        longer = hold._replace(
            stage=jnp.full_like(hold.stage, _SECOND_BLOCK), block=2 * hold.block, first=hold.second, extended=moving
        )
        following = hold._replace(stage=jnp.where(judged, _CLOSED, hold.stage + 1))
        after = select_tree(staged, select_tree(judged & moving, longer, following)._replace(seen=0 * hold.seen), hold)
        hold = select_tree(creeping, _at_limit(hold, seen.response[0], approach.rest, task), hold)
        valid, reading = seen.valid.all() & (before.stage != _CLOSED), _reading(memory, hold, seen, task)
        memory = memory._replace(hold=after._replace(stage=jnp.where(valid, after.stage, _CLOSED)))

        ample = hold.novel & (drift + noise < _UNSETTLED / 5 * move).all()
        # One hold can add only so much to the wait, since it may have been the costs that changed during it.
        needed = jnp.clip(
            (hold.elapsed - 3 * hold.block // 2).astype(side.dtype), 1.5 * memory.wait, 2 * memory.wait + 200
        )
        needed = jnp.where(creeping, approach.wait, needed)
        closed = memory._replace(
            response=reading.response[0],
            wait=jnp.where(hold.extended, needed, jnp.where(ample, 0.9, 1) * memory.wait),
            probes=memory.probes + jnp.where(hold.probing, hold.elapsed, 0),
        )
        done = judged & ~moving & valid
        return select_tree(done, closed, memory), reading, done


class _Approach(NamedTuple):
    """Four single rounds, taken as a geometric approach to the steady response."""

    plain: Bool[Array, ""]
    """Whether they are one, in readings that have so far been exact."""
    rest: Float[Array, " n"]
    """The way that is then left to go."""
    wait: Float[Array, ""]
    """The rounds that settling then takes."""


def _approach(memory: SteadyStateMemory, hold: HeldPrice, last: Float[Array, " n"], task: Task) -> _Approach:
    """Without it, the first motion of agents who lag would be taken for noise."""
    side, rounds = task.box.side, (hold.first[0], hold.second[0], hold.single, last)
    first, second, third = ((later - earlier) / side for earlier, later in itertools.pairwise(rounds))
    ratio = (second @ third) / jnp.maximum(second @ second, 1e-30)
    geometric = ((second - ratio * first) ** 2).sum() < (0.1 * (1 - ratio)) ** 2 * (first @ first)
    exact = (memory.samples > 0) & (memory.variance <= task.rounding**2).all() & (memory.wait < 1)
    plain = exact & hold.novel & (hold.stage == _SECOND_SINGLE) & (hold.block == 1) & geometric
    plain &= (ratio > 0) & (ratio < _SLOWEST)
    ratio = jnp.where(plain, ratio, 0)
    return _Approach(plain, side * third * ratio / (1 - ratio), jnp.maximum(2 / (1 - ratio) - 1, 1))


def _at_limit(hold: HeldPrice, last: Array, rest: Array, task: Task) -> HeldPrice:
    """With the limit of the agents' approach as its second block. The first is put off by the likely error of that."""
    limit = task.box.project(last + rest)
    first, second = (jnp.broadcast_to(each, hold.first.shape) for each in (limit - rest / 4, limit))
    return hold._replace(first=first, second=second, extended=jnp.bool_(True))


def _off_the_bounds(memory: SteadyStateMemory, t: Array, scale: Scale, task: Task) -> Int[Array, ""]:
    """The block that tells a target from the bound beside it, where the response may be resting on that bound.

    With a shorter one the miss is lost in the noise, and no search leads off the plateau. It is zero while other
    responses are still far off, and where the block would take too long.
    """
    box, x, target = task.box, memory.response, jnp.asarray(task.target)
    if box.obscured or not box.steered:
        return 0 * t
    gap = jnp.where(x < target, target - box.lower, box.upper - target)
    needed = _SIGNAL_TO_NOISE**2 * _pooled(memory, box.side) / jnp.where(gap > 0, gap, jnp.inf) ** 2
    doubtful = (abs(x - target) > gap / 2) & (2 * needed < _HOLD_SHARE * t.astype(x.dtype))
    return jnp.where(doubtful & (abs(x - target) < scale.reach).all(), needed, 0).max().astype(int)


def _share(rounds: Array, share: float) -> Int[Array, ""]:
    return (share * rounds.astype(float)).astype(int)


def _left(hold: HeldPrice) -> Int[Array, ""]:
    return jnp.where(hold.stage >= _FIRST_SINGLE, 1, hold.block) - hold.seen


def _with_rounds(hold: HeldPrice, seen: Observation) -> HeldPrice:
    """A stage may come in parts, since a request ends when the target moves."""
    count = hold.seen + seen.rounds
    share = seen.rounds.astype(hold.first.dtype) / count.astype(hold.first.dtype)

    def mean(stage: int, earlier: Array) -> Array:
        return jnp.where(hold.stage == stage, seen.response + (1 - share) * (earlier - seen.response), earlier)

    first, second = mean(_FIRST_BLOCK, hold.first), mean(_SECOND_BLOCK, hold.second)
    return hold._replace(
        first=first, second=second, single=seen.response[0], seen=count, elapsed=hold.elapsed + seen.rounds
    )


def _with_noise(memory: SteadyStateMemory, sample: Float[Array, " n"], side: Array) -> SteadyStateMemory:
    """A sample that is far too small for the estimate shows that the agents' own motion was taken for noise."""
    samples = jnp.minimum(memory.samples + 1, _NOISE_MEMORY)
    refuted = (sample / side**2).sum() < 1e-4 * (memory.variance / side**2).sum()
    variance = memory.variance + (sample - memory.variance) * jnp.maximum(1 / samples, jnp.where(refuted, 0.5, 0))
    return memory._replace(variance=variance, samples=samples)


def _pooled(memory: SteadyStateMemory, side: Array) -> Float[Array, " n"]:
    """Each coordinate's variance, but no less than is usual among all, since it rests on few samples."""
    return jnp.maximum(memory.variance, side**2 * (memory.variance / side**2).mean())


def significance(count: int) -> float:
    """How many standard errors the largest of so many noisy numbers seldom passes."""
    return 3 + math.sqrt(2 * math.log(count)) / 2


def _movement(memory: SteadyStateMemory, hold: HeldPrice, side: Array) -> tuple[Array, Array, Array]:
    """As shares of the box: how far the blocks differ, how far noise could make them, and the whole move so far."""
    errors = significance(len(side)) + 6 / jnp.maximum(memory.samples, 1)
    noise = errors * jnp.sqrt(_pooled(memory, side) * 2.5 / hold.block.astype(side.dtype)) / side
    move = jnp.where(hold.began > 1, abs(hold.second[0] - memory.response) / side, 0).max()
    return abs(hold.second[0] - hold.first[0]) / side, noise + 1e-5, move


def _reading(memory: SteadyStateMemory, hold: HeldPrice, last: Observation, task: Task) -> Observation:
    """The steady response. Its error has the noise, and about as much as the agents may have left to go.

    The prices in it are those that were posted, which the planner knows exactly.
    """
    box, both = task.box, (memory.wait < 1) & ~hold.extended
    x, rounds = jnp.where(both, (hold.first + hold.second) / 2, hold.second), jnp.where(both, 2, 1) * hold.block
    variance, block = _pooled(memory, box.side), hold.block.astype(x.dtype)
    unsettled = jnp.maximum((hold.second[0] - hold.first[0]) ** 2 - 8 * variance / block, 0)
    error = jnp.sqrt(
        variance / rounds.astype(x.dtype) + jnp.where(hold.novel, unsettled, 0) + (task.rounding / 1e3) ** 2
    )
    contact = Contact.at(box, x[0], jnp.maximum(3 * error, task.rounding), last.free.contact.support)
    return last._replace(
        response=x,
        incentive=jnp.tile(hold.incentive, (len(x), 1)),
        interior=jnp.full(len(x), ~contact.bounds.any() & ~contact.rows.any()),
        valid=jnp.ones(len(x), bool),
        rounds=rounds,
        posted=hold.incentive,
        free=Free.of(box, contact) if contact.support is None else last.free,
        error=error,
        half=hold.second[0],
        probing=hold.probing,
    )
