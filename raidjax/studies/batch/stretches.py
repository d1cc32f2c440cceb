"""Filling a machine with a few long runs, by playing consecutive stretches of each side by side.

An additive estimator's state at the start of every stretch follows from sums over the probes before it, and those
need no order. Within the burn-in that is all there is to do. After it, the stretches are played once more, for their
holds. The round in which one starts is not known yet, so it starts too early: its first hold catches up with the
schedule, and soon it is on the true path. It counts only from the probe at which the stretch before it ends, and only
if the two then stand at the same round. So the result is that of playing in order.
"""

import math
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from raidjax.engines import staged
from raidjax.engines.engine import Engine, Progress
from raidjax.engines.records import NEVER, Study
from raidjax.engines.rounds import Position, Run
from raidjax.numerics.random import run_keys
from raidjax.studies.batch.plan import Plan

LONG_RUN = 2**18
"""A run of fewer probes is over before the stretches' kernels would have been compiled."""

_OVERLAP = 256
"""The probes that a stretch has in which to find the true path. It is also the least length of one."""


class Player(Protocol):
    """Whatever applies functions of one run to many, as `segments.Player` does."""

    plan: Plan
    study: Study
    seed: Any

    def call(self, function: Any, shared: Any, own: Any, threads: int) -> Any: ...
    def segment(self, numbers: np.ndarray, tile: Progress, steps: int, threads: int) -> tuple[Progress, Any]: ...


def pay(plan: Plan, tile: Progress) -> bool:
    """Whether a tile should `leap`."""
    return plan.stretches > 1 and np.max(np.asarray(tile.position.probes)) >= LONG_RUN


def _sum(_: Engine, shared: tuple[Study, Any, Any], own: tuple[Any, Any]) -> Any:
    """The estimator's statistics and the scores of so many probes, which follow `first` others."""
    (study, seed, length), (number, first) = shared, own
    run = Run.of(study.environment, study.policy, run_keys(seed, number))
    estimator = run.parts.estimator

    @jax.jit
    def terms(index: Any) -> Any:
        observation, score = staged.probe(run, first + index)
        return estimator.statistics(estimator.sample(observation)), score.tally().plus(run.tally(observation))

    zeros = jax.tree.map(lambda term: jnp.zeros(term.shape, term.dtype), jax.eval_shape(terms, length))
    return lax.fori_loop(0, length, lambda index, sums: jax.tree.map(jnp.add, sums, terms(index)), zeros)


def _absorb(_: Engine, study: Study, own: tuple[Any, Any, Any]) -> Any:
    """The state once it has some statistics, and whether it would probe in round t. Then so would all before it."""
    (state, statistics, t), parts = own, study.policy.assembled(study.environment.task.box)
    learned = parts.estimator.absorb(state.learned, statistics)
    # That holds where no probe lowers the information, which is known of plain least squares alone.
    rising = parts.regression is not None and parts.estimator.trials == 1
    return state._replace(learned=learned), parts.schedule.probes(learned.information, t) & rising


def leap(player: Player, numbers: np.ndarray, tile: Progress) -> tuple[Progress, int]:
    """Move a tile towards its next records, which it does not reach. Also returns the steps to take in order next."""
    plan, study, (position, records) = player.plan, player.study, tile
    runs, count, block = len(numbers), plan.stretches, plan.engine.requests
    overlap, due = math.ceil(_OVERLAP / block), np.asarray(study.times)[records.filled]
    expected = np.where(due < NEVER, (due - position.t) * (position.probes / np.maximum(position.t, 1)), 0).max()
    if (steps := min(int(expected / (count * block)), max(overlap, plan.steps // 4))) < overlap:
        return tile, 4 * overlap

    # Arrays are (run, stretch, ...) here, and flat for a kernel.
    def flat(tree: Any) -> Any:
        return jax.tree.map(lambda array: array.reshape(runs * count, *array.shape[2:]), tree)

    def nested(tree: Any) -> Any:
        return jax.tree.map(lambda array: np.asarray(array).reshape(runs, count, *array.shape[1:]), tree)

    length = steps * block
    numbers, copies = jax.tree.map(lambda rows: np.repeat(rows[:, None], count, 1), (numbers, tile))
    starts = _later(copies.position, length * np.arange(count))
    sums = player.call(_sum, (study, player.seed, length), flat((numbers, starts.told)), plan.threads)
    statistics, tally = jax.tree.map(lambda array: array.cumsum(1), nested(sums))
    states, burning = nested(player.call(_absorb, study, flat((starts.state, statistics, starts.t + 1)), 1))

    ends = _later(starts, length)._replace(state=states, tally=starts.tally.plus(tally))
    trusted = burning & (ends.t < due[:, None])
    if not trusted[due < NEVER, 0].all():
        states = jax.tree.map(lambda first, rest: np.concatenate([first[:, :1], rest[:, :-1]], 1), starts.state, states)
        early = copies._replace(position=starts._replace(state=states))
        joined = nested(player.segment(flat(numbers), flat(early), overlap, plan.threads)[0])
        begun = joined._replace(position=_afresh(joined.position))
        ended = nested(player.segment(flat(numbers), flat(begun), steps, plan.threads)[0])
        ends, trusted = _added_up(ended.position), ended.records.filled == copies.records.filled
        trusted[:, 1:] &= joined.position.t[:, 1:] == ends.t[:, :-1]

    reach = np.cumprod(trusted & (due < NEVER)[:, None], 1).sum(1)
    furthest = jax.tree.map(
        lambda now, later: np.concatenate([now[:, None], later], 1)[np.arange(runs), reach], position, ends
    )
    return Progress(furthest, records), 1


def _later(position: Position, probes: Any) -> Position:
    """A position's clock after so many more probes, with no hold among them."""
    return position._replace(t=position.t + probes, probes=position.probes + probes, told=position.told + probes)


def _afresh(positions: Position) -> Position:
    """Every stretch but the first, with nothing counted yet."""
    counts = positions.tally, positions.first_exploitation
    tally, first = jax.tree.map(lambda array: np.where(np.arange(array.shape[1]) == 0, array, 0), counts)
    return positions._replace(tally=tally, first_exploitation=first)


def _added_up(positions: Position) -> Position:
    """Every stretch, with the counts of those before it."""
    first: Any = np.minimum.accumulate(
        np.where(positions.first_exploitation > 0, positions.first_exploitation, NEVER), 1
    )
    tally = jax.tree.map(lambda array: array.cumsum(1), positions.tally)
    return positions._replace(tally=tally, first_exploitation=first % NEVER)
