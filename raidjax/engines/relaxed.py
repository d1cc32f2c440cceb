"""A switching policy with its jumps smoothed out, so that autodiff finds their effect.

δ becomes a weight that falls to zero at the edge of the informative region. Rounds become real numbers:
a probe falls when the threshold reaches the information, and counts towards a recorded time by degrees.
The loop is over probes, so the switch never feeds back into itself, which would make derivatives explode.
"""

import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Key

from raidjax.engines import staged
from raidjax.engines.records import Study
from raidjax.engines.rounds import Run
from raidjax.engines.variables import Curves, Moment, root
from raidjax.planner.learner import Learner, LearnerState
from raidjax.planner.protocol import Report, State
from raidjax.world.scoring import Tally


def soft_delta(study: Study, response: Float[Array, " n"], temperature: float) -> Array:
    """The weight of an accepted response. It overshoots 1 just enough to keep the total, so its bias is O(τ²)."""
    box, margin = (
        study.environment.task.box,
        study.policy.assembled(study.environment.task.box).estimator.least_clearance,
    )
    sides = box.upper - box.lower - 2 * margin
    depths = jnp.stack([response - box.lower, box.upper - response]) - margin
    s = jnp.maximum(depths, 0) / (temperature * sides[None])
    return (1 - (1 - s) * jnp.exp(-s)).prod()


class _Carry(NamedTuple):
    state: State
    """The estimator's."""
    born: Float[Array, ""]
    """The round of the latest probe."""
    tally: Tally
    """With an entry for each recorded time, as `scores` has."""
    probes: Float[Array, " times"]
    scores: tuple[Array, Array, Array]
    """The estimation error, the incentive error and the information."""


def play(study: Study, key: Key[Array, ""], horizon: int, temperature: float) -> Any:
    """The `Curves` of one smoothed run."""
    environment, policy, task = study.environment, cast(Learner, study.policy), study.environment.task
    run, times = Run.of(environment, policy, key), jnp.asarray(study.times, float)
    estimator, _, schedule, _ = run.parts

    def done_by(t: Array) -> Array:
        """How much of a probe in round t counts at each recorded time."""
        s = jnp.clip((times + 0.5 - t) / jnp.maximum(temperature * times, 0.5), -1, 1)
        return 0.5 + s * (3 - s * s) / 4

    def score(state: State, t: Array, probes: Array, tally: Tally) -> Any:
        theta = estimator.features.to_reported(state.theta)
        report = Report(policy.exploit(LearnerState(state), task), theta, state.information)
        return Curves(*map(Moment(policy, environment, report, t, probes, tally, jnp.zeros(())).value, Curves._fields))

    def step(carry: _Carry, index: Array) -> tuple[_Carry, None]:
        state, born, tally, probes, scores = carry
        t = jnp.maximum(born + 1, schedule.onset(state.information))
        held, weight = jnp.clip(times - born, 0, t - born - 1), done_by(t)
        now, current = score(state, t, t, Tally(jnp.zeros(()))), jnp.where(index == 0, 1, done_by(born)) - weight
        values = now.estimation_error, now.incentive_error, now.information
        holding = environment.play(
            task.price_range.clip(policy.exploit(LearnerState(state), task)), run.draws.holding.key(index)
        )[1].gap

        observation, (probing, _) = staged.probe(run, index)
        delta = soft_delta(study, observation.response[-1], temperature) * estimator.weight(observation)
        sample = jax.tree.map(lambda array: root(delta) * array, estimator.sample(observation))
        sums = Tally(
            held * holding**2 + weight * probing**2,
            held * holding + weight * probing,
            informative_probes=weight * delta,
        )
        scores = jax.tree.map(lambda total, value: total + current * value, scores, values)
        return _Carry(estimator.update(state, sample), t, tally.plus(sums), probes + weight, scores), None

    def segment(carry: _Carry, indices: Array) -> tuple[_Carry, Any]:
        return lax.scan(step, carry, indices)

    count, zero = math.ceil(horizon * (1 + temperature)) + 2, jnp.zeros_like(times)
    length = math.isqrt(count // 4) + 1
    start = _Carry(estimator.init(), zero[0], jax.tree.map(lambda _: zero, Tally()), zero, (zero,) * 3)
    end, _ = lax.scan(
        jax.checkpoint(segment), start, jnp.arange(length * math.ceil(count / length)).reshape(-1, length)
    )
    curves = jax.vmap(lambda *rest: score(start.state, *rest))(times, end.probes, end.tally)
    return curves._replace(estimation_error=end.scores[0], incentive_error=end.scores[1], information=end.scores[2])
