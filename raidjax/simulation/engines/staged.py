"""The skipping engine in its tuned form, which takes a block of probes at a step.

A switching policy's probes do not depend on its state, so the work on a block falls into stages:

1. draw every probe, and solve for its response;
2. in turn, find when each probe is due, and learn from it. Only this stage is sequential;
3. solve once for each incentive that was held in between, and weigh its regret by the rounds.

Time is O(probes), and memory does not depend on the horizon.
"""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from raidjax.numerics.loops import each
from raidjax.planner.policy import Observation, Policy
from raidjax.planner.switching import Switching
from raidjax.simulation.engines.engine import Engine, Step
from raidjax.simulation.engines.rounds import Position, Run
from raidjax.simulation.environment import Environment, Score
from raidjax.simulation.tally import Tally


def supports(policy: Policy, environment: Environment) -> bool:
    """Whether `policy` is made of the parts that are staged here, with no steps of its own, and has one target."""
    plain = (type(policy).ask, type(policy).tell) == (Switching.ask, Switching.tell)
    return plain and environment.targets is None


def probe(run: Run, number: Int[Array, ""]) -> tuple[Observation, Score]:
    """Play the probe that follows so many others."""
    incentive = cast(Switching, run.policy).probe(run.draws.policy.key(number), run.task)
    first, score = run.play(incentive, number)
    return run.observe(incentive, first, number), score


@dataclasses.dataclass(frozen=True)
class Staged(Engine):
    """For the policies that `supports` admits."""

    name = "skipping"

    block: int
    """Probes in a step. Those beyond a recorded time are drawn again in the next."""
    chunk: int | None = None
    """For a selective estimator, the probes that are learned from at a time, of the few that pass its screen."""

    @property
    def requests(self) -> int:
        return self.block

    def step(self, run: Run, position: Position, until: Int[Array, ""]) -> Step:
        numbers = position.told + jnp.arange(self.block)
        if self.chunk is None:
            observations, scores = each(lambda number: probe(run, number), numbers)
            step = _follow(run, position, until, observations, None)
        else:
            passes, scores = each(lambda number: _screen(run, number), numbers)
            step = _follow_those_that_pass(run, position, until, passes, self.chunk)
        tally = scores.tally().total(numbers < step.position.told)
        position, reached = (end._replace(tally=end.tally.plus(tally)) for end in (step.position, step.reached))
        return Step(position, reached)


def _screen(run: Run, number: Int[Array, ""]) -> tuple[Bool[Array, ""], Score]:
    """Play only the trials that score a probe and decide whether it is accepted."""
    policy = cast(Switching, run.policy)
    incentive = policy.probe(run.draws.policy.key(number), run.task)
    last, score = run.play(incentive, number)
    if policy.trials > 1 and run.environment.noise.endogenous is not None:
        last = run.environment.respond(incentive, run.draws.endogenous[-1].key(number), last.x)
    return policy.estimator(run.task.box).screen(last.x, last.interior) | ~last.converged, score


def _follow_those_that_pass(
    run: Run, position: Position, until: Array, passes: Bool[Array, " block"], chunk: int
) -> Step:
    """Go through a block in chunks of the probes that pass its screen, and play only those in full."""
    first, passed = position.told, jnp.cumsum(passes, dtype=jnp.int32)

    def next_chunk(carry: tuple[Step, Array]) -> tuple[Step, Array]:
        step, done = carry
        ranks = done + jnp.arange(1, chunk + 1, dtype=passed.dtype)
        # Once no more pass, the block's last probe fills the chunk, and is not learned from.
        numbers = first + each(lambda rank: (passed[:-1] < rank).sum(dtype=passed.dtype), ranks)
        observations = each(lambda number: probe(run, number)[0], numbers)
        step = _follow(run, step.position, until, observations, (numbers, ranks <= passed[-1]))
        return step._replace(reached=step.reached._replace(state=None)), done + chunk

    def unfinished(carry: tuple[Step, Array]) -> Array:
        return (carry[0].position.told < first + len(passes)) & (carry[0].reached.t < until)

    # The two positions have one state, which the loop carries once.
    step = lax.while_loop(unfinished, next_chunk, (Step(position, position._replace(state=None)), jnp.int32(0)))[0]
    return step._replace(reached=step.reached._replace(state=step.position.state))


class _Phase(NamedTuple):
    """The rounds of exploitation before a probe. There may be none."""

    incentive: Float[Array, " n"]
    after: Int[Array, ""]
    rounds: Int[Array, ""]
    whole: Bool[Array, ""]
    """False if it goes on beyond the round at which the step must stop."""


def _follow(run: Run, position: Position, until: Array, observations: Observation, selected: Any) -> Step:
    """Stages 2 and 3. The caller adds the probes' own scores.

    The observations are of the next probes. Or else `selected` has their numbers, and whether to learn from each.
    """
    policy = cast(Switching, run.policy)

    def hold_then_probe(position: Position, entry: tuple[Observation, Any]) -> tuple[Position, _Phase]:
        observation, (number, passes) = entry[0], entry[1] or (position.told, True)
        state, room = position.state, until - position.t
        idle = jnp.maximum(policy.schedule.due(state.information) - position.t - 1, 0)
        incentive = policy.limit(policy.exploit(state.theta, run.task))
        phase = _Phase(incentive, position.t, jnp.minimum(idle, room), idle <= room)
        position = position.after(jnp.where(phase.whole, idle, 0), False, Tally())

        # The probes that did not pass change nothing, so they follow each other at once.
        wanted = number + 1 - position.told
        probes = jnp.clip(room - idle, 0, wanted)
        learns = passes & (probes == wanted)
        if selected is None and policy.estimator(run.task.box).additive:  # a blank adds nothing, and needs no branch
            state = policy.tell(state, observation._replace(valid=observation.valid & learns), run.task)
        else:
            state = lax.cond(learns, lambda: policy.tell(state, observation, run.task), lambda: state)
        position = position.after(probes, True, run.tally(observation).where(learns))
        return position._replace(state=state, told=position.probes), phase

    position, phases = lax.scan(hold_then_probe, position, (observations, selected))
    held = each(run.hold, phases.incentive, phases.after, phases.rounds)
    position = position._replace(tally=position.tally.plus(held.total(phases.whole)))
    # A phase that is cut short stops the run, and so is the last phase too.
    last, tally = jax.tree.map(lambda array: array[-1], (phases, held))
    return Step(position, position.after(jnp.where(last.whole, 0, last.rounds), False, tally.where(~last.whole)))
