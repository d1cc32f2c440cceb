"""raidjax against the baselines, which must first give the same statistics."""

import functools
import tempfile

import jax
import numpy as np
from scipy.stats import mannwhitneyu

import raidjax as rx
from benchmarks.baselines import numba_raid, numba_repeated, plain_jax
from benchmarks.measure import alternate, python, ratio, table, timed

CUBIC = rx.load("cubic")


def simulate(experiment, runs, horizon, engine="skipping"):
    final = rx.simulate(experiment, runs, horizon, engine=engine).isel(t=-1)
    return np.stack([final.estimation_error, final.regret, final.probes], 1)


def same_runs(ours, theirs):
    """Error, regret and probes have the same distributions. One long run pins only the last two, to 0.2%."""
    if len(ours) == 1:
        np.testing.assert_allclose(ours[:, 1:], theirs[:, 1:], rtol=2e-3)
    elif (chance := mannwhitneyu(ours, np.asarray(theirs)).pvalue).min() < 1e-4:
        raise AssertionError(f"the baseline gives other statistics: p = {chance}")


def race(name, ours, theirs, horizon, check=same_runs, repeats=11):
    """A row of the table. Each side takes a horizon, and its first call, at a short one, is the cold time."""
    cold = [timed(functools.partial(side, min(horizon, 2000)))[0] for side in (ours, theirs)]
    seconds, values = alternate(lambda: ours(horizon), lambda: theirs(horizon), repeats=repeats)
    check(*values)
    return row(name, seconds, cold)


def row(name, seconds, cold=("", "")):
    ours, theirs = np.median(seconds, 0)
    return name, ours, cold[0], theirs, cold[1], ratio(seconds)


def against_numba():
    yield race(
        "cubic, 256 × 1e6: Numba, skipping",
        functools.partial(simulate, CUBIC, 256),
        lambda horizon: numba_raid.simulate(256, horizon, 1e-3, True),
        10**6,
    )
    yield race(
        "cubic-endogenous, 64 × 1e6: Numba, skipping",
        functools.partial(simulate, rx.load("cubic-endogenous"), 64),
        lambda horizon: numba_repeated.simulate(64, horizon, 1e-4),
        10**6,
    )


def against_plain_jax():
    plain = functools.partial(plain_jax.simulate, 256, 2000, 1e-3)
    stepwise = functools.partial(simulate, CUBIC, 256, engine="stepwise")
    yield race("stepwise, 256 × 2,000: vmap of scan", stepwise, lambda _: plain(), 2000)
    simulate(CUBIC, 256, 10)
    seconds, _ = alternate(lambda: simulate(CUBIC, 256, 10**6), plain)
    yield row("cubic, 256 × 1e6: vmap of scan, scaled up from 2,000 rounds", seconds * [1, 10**6 / 2000])


def against_optimistix():
    incentives = jax.random.normal(jax.random.key(0), (10**5, 3)) * 10**0.5
    solve = jax.jit(lambda incentives: rx.solve_nash(CUBIC.game, incentives))

    def same_residual(ours, theirs):
        residuals = [abs(jax.vmap(plain_jax.conditions)(x, incentives)).max() for x in (ours.x, theirs)]
        assert ours.converged.all()
        assert max(residuals) < 1e-13, residuals

    sides = (lambda _: solve(incentives)), (lambda _: plain_jax.optimistix_nash(incentives))
    yield race("solve_nash, 1e5 incentives: Optimistix", *sides, 1, same_residual)


def whole_process():
    with tempfile.TemporaryDirectory() as out, tempfile.TemporaryDirectory() as cache:
        ours = functools.partial(python, "-m", "raidjax", "run", "cubic")
        ours(cache=cache)
        theirs = functools.partial(python, "-m", "benchmarks.baselines.numba_raid", 1024)
        seconds, _ = alternate(
            theirs, ours, lambda: ours("--out", out, "--overwrite"), lambda: ours(cache=cache), repeats=3
        )
    yield row("`raidjax run cubic`, empty cache: Numba's process", seconds[:, [1, 0]])
    yield row("the same, and writing the result, a checkpoint and the figures", seconds[:, [2, 0]])
    yield row("`raidjax run cubic`, filled cache", seconds[:, [3, 0]])


def one_long_run():
    """Each side in a new process, with its compilation."""
    ours = "rx.simulate(rx.load('cubic', {'policy.threshold_scale': 1}), 1, 3e8).isel(t=-1)"
    names = ["estimation_error", "regret", "probes"]
    sides = (
        f"import raidjax as rx; final = {ours}; print(*final[{names}].to_dataarray().values.flat)",
        "from benchmarks.baselines.numba_raid import simulate; print(*simulate(1, 3 * 10**8, 1.0, True)[0])",
    )
    seconds, printed = alternate(*(functools.partial(python, "-c", side) for side in sides), repeats=1)
    same_runs(*(np.array([each.split()], float) for each in printed))
    yield row("cubic as printed, 1 × 3e8, whole processes: Numba, skipping", seconds)


def main(races=(against_numba, against_plain_jax, against_optimistix, whole_process, one_long_run)):
    header = ["study: baseline", "raidjax, s", "cold", "baseline, s", "cold", "ratio: median (range)"]
    with jax.enable_x64(True):
        table(header, (line for rows in races for line in rows()))
