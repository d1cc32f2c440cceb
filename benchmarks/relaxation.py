"""The bias of a smoothed rollout, on `cubic` at 2,000 rounds, against unbiased figures from 50,000 runs."""

import jax
import jax.numpy as jnp
import numpy as np

import raidjax as rx
from benchmarks.measure import table

HORIZON, RUNS = 2000, 2048
SETTINGS = ["policy.probe_variance", "policy.gamma"]
CUBIC = rx.load("cubic", {"run.horizon": HORIZON})


def cell(mean, error):
    return f"{mean:.4g} ± {error:.2g}"


def smoothed(temperature):
    def probes(values, key):
        experiment = CUBIC.replace(dict(zip(SETTINGS, values, strict=True)))
        path = rx.rollout(experiment, key, [HORIZON], temperature=temperature)
        return path.probes[0], jnp.stack([path.estimation_error[0], path.regret[0], path.probes[0]])

    each = jax.jit(jax.vmap(jax.jacfwd(probes, has_aux=True), (None, 0)))
    batches = [each(jnp.array([10, 0.5]), keys) for keys in jax.random.split(jax.random.key(1), (RUNS // 256, 256))]
    columns = np.vstack([np.hstack(batch[::-1]) for batch in batches]).T
    return temperature, *(cell(column.mean(), column.std() / RUNS**0.5) for column in columns)


def unbiased():
    result = rx.simulate(CUBIC, 50_000, times=[HORIZON])[["estimation_error", "regret", "probes"]].to_dataarray().values
    found = rx.sensitivity(CUBIC, "probes", SETTINGS, 50_000)
    cells = [cell(values.mean(), values.std() / values.size**0.5) for values in result]
    return "unbiased", *cells, *map(cell, found.gradient.values, found.standard_error.values)


def main():
    with jax.enable_x64(True):
        header = ["temperature", "error", "regret", "probes", "d probes / d σ_p²", "d probes / d γ"]
        table(header, [unbiased(), *map(smoothed, (0.1, 0.05, 0.02, 0.01))])
