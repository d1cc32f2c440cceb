"""A `vmap` of a `scan` over the environment's `step`, beside the stepwise engine under `vmap`, in float64.

Both play the rule of the `social-gradient` policy. Readings are noisy, or else all runs would be one.
"""

import jax
import numpy as np

import raidjax as rx
from benchmarks.measure import alternate, ratio, table, timed

RUNS, ROUNDS, STEP = 256, 1000, 0.1


def row(preset):
    policy = {"kind": "social-gradient", "step_size": STEP, "step_decay": 0}
    experiment = rx.load(preset, {"policy": policy, "noise": {"response": {"variance": 0.01}}})
    env, keys = rx.env.make(experiment), jax.random.split(jax.random.key(0), RUNS)

    def episode(key):
        def step(carry, key):
            state, price = carry
            task, (x, state, reward, *_) = env.task(state), env.step(key, state, price)
            return (state, price + STEP * task.social_slope(x, price)), reward

        first = env.reset(key)[1], np.zeros(env.num_actions)
        return -jax.lax.scan(step, first, jax.random.split(key, ROUNDS))[1].sum()

    def engine(key):
        return rx.rollout(experiment, key, [ROUNDS]).cost_gap[0]

    sides = [lambda side=jax.jit(jax.vmap(side)): side(keys) for side in (episode, engine)]  # noqa: B008
    np.testing.assert_allclose(*(timed(side)[1].mean() for side in sides), rtol=0.05)
    sides.append(lambda: rx.simulate(experiment, RUNS, times=[ROUNDS], engine="stepwise", backend="vmap"))
    seconds = alternate(*sides, repeats=12)[0][1:]
    return preset, 1e9 * np.median(seconds[:, 0]) / (RUNS * ROUNDS), ratio(seconds[:, :2]), ratio(seconds[:, ::2])


def main():
    with jax.enable_x64(True):
        header = ["preset", "ns a step", "against a `vmap` of `rollout`", "against `simulate`, which uses every core"]
        table(header, map(row, ["cubic", "demand-response"]))
