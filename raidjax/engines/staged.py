"""The skipping engine in its tuned form, which takes a block of probes at a step.

A switching policy's probes do not depend on its state, so the work on a block falls into stages:

1. draw every probe, and solve for its response;
2. in turn, find when each probe is due, and learn from it. Only this stage is sequential;
3. solve once for each incentive that was held in between, and weigh its regret by the rounds.

Time is O(probes), and memory does not depend on the horizon.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from raidjax.engines.engine import Engine, Move, Progress, Trace, towards_record
from raidjax.engines.records import NEVER, Study
from raidjax.engines.rounds import Position, Run
from raidjax.games.equilibrium import Equilibrium
from raidjax.numerics.loops import accumulate, any_run, fusing, map_rows
from raidjax.planner.learner import Learner, LearnerState
from raidjax.planner.policy import Policy
from raidjax.planner.protocol import Observation
from raidjax.problem.feasible import Box
from raidjax.world.environment import Environment
from raidjax.world.scoring import Score, Tally


def supports(policy: Policy, environment: Environment) -> bool:
    """Whether the work falls into those stages: the policy only switches, nothing changes, and no agent lags."""
    steady = environment.timeline is None and not environment.dynamics.lags
    return steady and only_switches(policy, environment.task.box)


def only_switches(policy: Policy, box: Box) -> bool:
    """Whether it is a learner of the paper's kind, which holds no probe and forgets nothing."""
    plain = policy.settling is None and policy.window is None and not policy.aggregates
    return plain and policy.assembled(box).switching


def _draw(run: Run, number: Int[Array, ""]) -> Float[Array, " n"]:
    incentive = run.parts.probes.probe(run.draws.policy.key(number), run.task)
    return run.task.price_range.clip(incentive).astype(run.task.target.dtype)


def probe(run: Run, number: Int[Array, ""]) -> tuple[Observation, Score]:
    """Play the probe that follows so many others."""
    incentive = _draw(run, number)
    first, score = run.play(incentive, number)
    return run.observe(incentive, first, number), score


@dataclasses.dataclass(frozen=True)
class Staged(Engine):
    """It learns from every probe of a block in turn. Those beyond a recorded time are drawn again in the next step."""

    name = "skipping"

    block: int
    stretches: int = 1
    """For an additive estimator, the parts of a block that are worked through side by side."""

    @property
    def requests(self) -> int:
        return self.block

    def step(self, study: Study, run: Run, progress: Progress) -> tuple[Progress, Trace | None]:
        def move(position: Position, until: Int[Array, ""]) -> Move:
            numbers = position.told + jnp.arange(self.block)
            observations, scores = map_rows(lambda number: probe(run, number), numbers)
            if self.stretches == 1:
                moved = _follow(run, position, until, observations, None)
            else:
                moved = _follow_in_stretches(run, position, until, observations, self.stretches)
            return _with_tally(moved, scores.tally().total(numbers < moved.position.told))

        return towards_record(study, progress, move)


@dataclasses.dataclass(frozen=True)
class Screened(Engine):
    """It screens a block, and takes only the probes that pass through stages 2 and 3, a `chunk` of them at a time.

    It is for estimators on which the other probes leave no mark.
    """

    name = "skipping"

    block: int
    chunk: int

    @property
    def requests(self) -> int:
        return self.block

    def step(self, study: Study, run: Run, progress: Progress) -> tuple[Progress, Trace | None]:
        horizon = jnp.where(study.times < NEVER, study.times, 0).max()
        block = _Block.draw(run, progress.position.told, self.block, horizon - progress.position.t)
        move = functools.partial(block.follow, run, self.chunk)

        def unfinished(progress: Progress) -> Array:
            left = progress.position.told < block.first + self.block
            return any_run(left & (progress.records.next_time(study) < NEVER))

        return lax.while_loop(unfinished, lambda progress: towards_record(study, progress, move)[0], progress), None


class _Block(NamedTuple):
    """Probes that have been scored and screened. All but the first field have a row for each."""

    first: Int[Array, ""]
    """The number of the probes before them."""
    incentives: Float[Array, "block n"]
    responses: Equilibrium
    """In the first trial."""
    passes: Bool[Array, " block"]
    following: Int[Array, " block"]
    """The next row that passes, from this one on. Where none does, it is the last row."""
    sums: Tally
    """Of the scores so far."""

    @classmethod
    def draw(cls, run: Run, first: Int[Array, ""], length: int, needed: Int[Array, ""]) -> "_Block":
        """Rows beyond those that are `needed` may be left blank."""
        screen = jax.jit(_screen)  # so that it is traced once
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(screen, run, first))

        def row(index: Array) -> Any:
            play = functools.partial(screen, run, first + index)
            *played, passes, score = lax.cond(any_run(index < needed), play, lambda: blank) if fusing.value else play()
            return *played, passes, jnp.where(passes, index, length - 1), score.tally()

        incentives, responses, passes, own, tallies = map_rows(row, jnp.arange(length))
        following = accumulate(jnp.minimum, own, jnp.asarray(length - 1), reverse=True)
        return cls(first, incentives, responses, passes, following, accumulate(Tally.plus, tallies, Tally()))

    def follow(self, run: Run, chunk: int, position: Position, until: Int[Array, ""]) -> Move:
        """Play on as far as the next `chunk` of probes that pass."""
        last = len(self.passes) - 1

        def find(start: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            row = self.following[jnp.minimum(start, last)]
            return row + 1, (row, self.passes[row] & (start <= last))

        def observe(row: Array) -> Observation:
            incentive, response = jax.tree.map(lambda rows: rows[row], (self.incentives, self.responses))
            return run.observe(incentive, response, self.first + row)

        def scores_before(told: Array) -> Tally:
            return jax.tree.map(lambda rows: rows[told - self.first - 1], self.sums).where(told > self.first)

        rows, passes = lax.scan(find, position.told - self.first, length=chunk)[1]
        moved = _follow(run, position, until, map_rows(observe, rows), (self.first + rows, passes))
        return _with_tally(moved, jax.tree.map(jnp.subtract, *map(scores_before, (moved.position.told, position.told))))


def _screen(run: Run, number: Int[Array, ""]) -> tuple[Array, Equilibrium, Bool[Array, ""], Score]:
    """Play only the trials that score a probe and decide whether it is accepted."""
    incentive = _draw(run, number)
    first, score = run.play(incentive, number)
    last = first
    if len(run.draws.endogenous) > 1 and run.environment.noise.endogenous is not None:
        last = run.environment.retry(incentive, run.draws.endogenous[-1].key(number), first.x)
    if run.draws.response:
        last = run.environment.reading(last, run.draws.response[-1].key(number))
    return incentive, first, run.parts.estimator.screen(last.x, last.interior) | ~last.converged, score


def _with_tally(move: Move, tally: Tally) -> Move:
    position, reached = (end._replace(tally=end.tally.plus(tally)) for end in (move.position, move.reached))
    return Move(position, reached)


def _follow_in_stretches(run: Run, position: Position, until: Array, observations: Observation, count: int) -> Move:
    """`_follow`, in so many stretches side by side. Sums give the state at the start of each, and then its round."""
    (estimator, _, schedule, _), length = run.parts, len(observations.valid) // count
    observations = jax.tree.map(lambda rows: rows.reshape(count, length, *rows.shape[1:]), observations)

    def earlier(rows: Array, accumulated: Any, empty: Any) -> Array:
        return jnp.concatenate([jnp.full_like(rows[:1], empty), accumulated(rows[:-1], 0)])

    statistics = jax.vmap(jax.vmap(lambda each: estimator.statistics(estimator.sample(each))))(observations)
    sums = jax.tree.map(lambda rows: earlier(rows.sum(1), lax.cumsum, 0), statistics)
    states = LearnerState(jax.vmap(functools.partial(estimator.absorb, position.state.learned))(sums))

    def learn(state: Any, observation: Observation) -> tuple[Any, Array]:
        return run.policy.tell(state, observation, run.task), state.learned.information

    # Probe k falls in round tₖ = max(tₖ₋₁ + 1, dueₖ), so that tₖ - k is the running maximum of dueₖ - k.
    due = jax.vmap(jax.vmap(schedule.due))(jax.vmap(functools.partial(lax.scan, learn))(states, observations)[1])
    k = jnp.arange(count * length).reshape(count, length)
    t = k[:, 0] + jnp.maximum(position.t, earlier((due - k).max(1), lax.cummax, 0) - 1)

    def stretch(state: Any, t: Array, probes: Array, observations: Observation) -> Move:
        tally = jax.tree.map(jnp.zeros_like, position.tally)
        start = position._replace(state=state, t=jnp.minimum(t, until), probes=probes, told=probes, tally=tally)
        return _follow(run, start, until, observations, None)

    moves, begun = jax.vmap(stretch)(states, t, position.told + k[:, 0], observations), t <= until
    last = begun.sum() - 1

    def joined(ends: Position) -> Position:
        first = jnp.where(begun & (ends.first_exploitation > 0), ends.first_exploitation, NEVER).min()
        return jax.tree.map(lambda rows: rows[last], ends)._replace(first_exploitation=first % NEVER)

    tally = position.tally.plus(moves.position.tally.total(jnp.arange(count) < last))
    return _with_tally(Move(joined(moves.position), joined(moves.reached)), tally)


class _Phase(NamedTuple):
    """The rounds of exploitation before a probe. There may be none."""

    incentive: Float[Array, " n"]
    after: Int[Array, ""]
    rounds: Int[Array, ""]
    whole: Bool[Array, ""]
    """False if it goes on beyond the round at which the step must stop."""


def _follow(run: Run, position: Position, until: Array, observations: Observation, selected: Any) -> Move:
    """Stages 2 and 3. The caller adds the probes' own scores.

    The observations are of the next probes. Or else `selected` has their numbers, and whether to learn from each.
    """
    policy, (estimator, _, schedule, _) = cast(Learner, run.policy), run.parts

    def hold_then_probe(position: Position, entry: tuple[Observation, Any]) -> tuple[Position, _Phase]:
        observation, (number, passes) = entry[0], entry[1] or (position.told, True)
        state, room = position.state, until - position.t
        idle = jnp.maximum(schedule.due(state.learned.information) - position.t - 1, 0)
        incentive = run.task.price_range.clip(policy.exploit(state, run.task))
        phase = _Phase(incentive, position.t, jnp.minimum(idle, room), idle <= room)
        position = position.after(jnp.where(phase.whole, idle, 0), False, Tally())

        # The probes that did not pass change nothing, so they follow each other at once.
        wanted = number + 1 - position.told
        probes = jnp.clip(room - idle, 0, wanted)
        learns = passes & (probes == wanted)
        if estimator.additive and estimator.trials == 1:  # a blank adds nothing, and needs no branch
            state = policy.tell(state, observation._replace(valid=observation.valid & learns), run.task)
        else:
            state = lax.cond(learns, lambda: policy.tell(state, observation, run.task), lambda: state)
        position = position.after(probes, True, run.tally(observation).where(learns))
        return position._replace(state=state, told=position.probes), phase

    def with_learned(position: Position, learned: Any) -> Position:
        return position._replace(state=position.state._replace(learned=learned))

    if estimator.additive and estimator.trials == 1 and not fusing.value:
        samples = jax.vmap(lambda each: estimator.sample(each.as_forces(run.task)))(observations)
        position = with_learned(position, estimator.expecting(position.state.learned, samples))
    position, phases = lax.scan(hold_then_probe, position, (observations, selected))
    position = with_learned(position, estimator.settled(position.state.learned))
    held = map_rows(run.hold, phases.incentive, phases.after, phases.rounds)
    position = position._replace(tally=position.tally.plus(held.total(phases.whole)))
    # A phase that is cut short stops the run, and so is the last phase too.
    last, tally = jax.tree.map(lambda array: array[-1], (phases, held))
    return Move(position, position.after(jnp.where(last.whole, 0, last.rounds), False, tally.where(~last.whole)))
