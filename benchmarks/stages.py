"""Where the time of a probe goes: the skipping engine's stages, each compiled and timed alone on one thread."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import raidjax as rx
from benchmarks.measure import alternate, table
from raidjax.numerics.precision import kernel
from raidjax.numerics.random import as_keys
from raidjax.planner.policy import Observation
from raidjax.simulation import diagnostics
from raidjax.simulation.batch import segments
from raidjax.simulation.batch.plan import Machine, Plan
from raidjax.simulation.engines import phases, updates
from raidjax.simulation.environment import Draws
from raidjax.simulation.records import Study, pad_times


def stages(study, words, tile, plan):
    """Each stage as a function of the last one's output, for one block."""
    environment, policy, task = study.environment, study.policy, study.environment.task
    keys, state = as_keys(words), segments.advance(study, words, tile, None, plan)[0].positions.state
    draws, estimator = Draws.of(keys, 1), policy.estimator(task.box)

    def draw(index):
        noise = environment.noise.measurement.sample(draws.measurement[0].key(index), task.box.n, float)
        return policy.probe(draws.policy.key(index), task), noise

    def solve(drawn):
        (trial,), score = environment.play(drawn[0], [keys])
        return trial, score, drawn[0] + drawn[1]

    def update(solved):
        trial, _, seen = solved
        observation = Observation(trial.x[None], seen[None], trial.interior[None], trial.converged[None])
        history = updates.follow(estimator, state, lax.optimization_barrier(estimator.sample(observation)))[1]
        return history.of(lambda state: state.information), history.of(lambda state: policy.exploit(state.theta, task))

    def clock(updated):
        due = policy.schedule.due(updated[0])
        idle = phases.idle_rounds(due, jnp.arange(len(due))[:, None], 0 * due[0])
        return updated[1], idle, idle - updates.shift(0 * due[0], idle)

    def hold(timed):
        return phases.play(environment, draws, *timed).tally()

    return {"draws": draw, "solve": solve, "update": update, "clock": clock, "solve for the held incentive": hold}


def repeat(inputs, stage, count):
    """Run a stage many times over. The barrier keeps XLA from noticing that once would do."""
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(stage, inputs))
    return lax.fori_loop(0, count, lambda _, c: (lax.optimization_barrier(c[0]), stage(c[0])), (inputs, blank))[1]


def main():
    experiment = rx.load("cubic")
    with jax.enable_x64(True):
        study = jax.device_put(Study(diagnostics.prepare(experiment), experiment.policy, pad_times(np.array([10**12]))))
        plan = Plan.of(study, "skipping", 1024, Machine(jax.default_backend(), 1))
        keys, tile = segments.start(study, plan, 0, 0)
        blocks, block = plan.shape.blocks, plan.shape.block
        value, calls = jnp.tile(jnp.arange(block)[:, None], plan.width), {}
        for name, stage in stages(study, keys, tile, plan).items():
            calls[name] = functools.partial(kernel(repeat, "stage", "count"), value, stage=stage, count=blocks)
            value = calls[name]()
        calls["the whole engine"] = lambda: kernel(segments.advance, "plan")(study, keys, tile, None, plan=plan)
        seconds, _ = alternate(*calls.values(), repeats=15)
    nanoseconds = np.median(seconds, 0) / (blocks * block * plan.width) * 1e9
    table(["stage", "ns a probe"], zip(calls, np.round(nanoseconds).astype(int), strict=True))
