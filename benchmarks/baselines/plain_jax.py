"""The cubic game in JAX as one would first write it, and its equilibrium by Optimistix."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.baselines.numba_raid import THETA

TARGET = np.full(3, 0.5)


def features(x):
    return jnp.concatenate([jnp.ones(1), x, jnp.outer(x, x)[np.triu_indices(3)]])


def step(x, incentive):
    return x - (THETA @ features(x) + incentive) / 6


def conditions(x, incentive):
    return x - jnp.clip(step(x, incentive), -1, 1)


def nash(incentive):
    x = jnp.zeros(3)
    for _ in range(6):
        x = jnp.clip(x - jnp.linalg.solve(jax.jacfwd(conditions)(x, incentive), conditions(x, incentive)), -1, 1)
    return x


@functools.partial(jax.jit, static_argnums=(0, 1))
def simulate(runs, horizon, scale):
    """Algorithm 1 as a vmap of a scan. Returns each run's final estimation error, regret and number of probes."""

    def play(state, inputs):
        theta, covariance, regret, probes = state
        t, key = inputs
        probing = (t > 2) & (jnp.trace(covariance) * scale * jnp.sqrt(t - 1) * jnp.log(t - 1) > 1)
        probe, noise = jax.random.normal(key, (2, 3))
        incentive = jnp.where(probing, 10**0.5 * probe, -theta @ features(TARGET))
        x = nash(incentive)
        xi = features(x) * (probing & (abs(step(x, incentive)) < 1).all())
        gain = covariance @ xi / (1 + xi @ covariance @ xi)
        theta -= jnp.outer(incentive + 0.1**0.5 * noise + theta @ xi, gain)
        covariance -= jnp.outer(gain, covariance @ xi)
        return (theta, covariance, regret + ((0.5 + incentive**2) @ (x - TARGET) ** 2) ** 2, probes + probing), None

    def run(key):
        start = jnp.zeros((3, 10)), 1e3 * jnp.eye(10), 0.0, 0.0
        theta, _, *sums = jax.lax.scan(play, start, (jnp.arange(1.0, horizon + 1), jax.random.split(key, horizon)))[0]
        return jnp.array([((theta - THETA) ** 2).sum(), *sums])

    return jax.vmap(run)(jax.random.split(jax.random.key(0), runs))


@jax.jit
@jax.vmap
def optimistix_nash(incentive):
    """Optimistix's Newton method on the same conditions."""
    import optimistix

    solver = optimistix.Newton(rtol=1e-10, atol=1e-10)
    return optimistix.root_find(conditions, solver, jnp.zeros(3), incentive, throw=False).value
