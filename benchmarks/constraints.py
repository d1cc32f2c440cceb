"""Batches of constrained Nash solves against NashOpt and qpax, once all have compiled. It needs the `rivals` extra."""

import contextlib
import functools
import io

import jax
import jax.numpy as jnp
import nashopt
import numpy as np
import qpax

import raidjax as rx
from benchmarks.measure import REPEATS, ratio, table, timed

BATCH, FEW = 1024, 3
"""NashOpt takes one problem at a time, so it is given only a few."""


def potential_game(n, rows):
    """Q, C and d of a game with G₀ = Qx on the unit box, under Cx ≤ d, and prices that make some of those bind."""
    rng = np.random.default_rng(n)
    root, limits = rng.normal(size=(n, n)), rng.uniform(0, 1, (rows, n))
    slopes = np.eye(n) + root @ root.T / n
    return slopes, limits, 0.4 * limits.sum(1), -rng.uniform(0, 1.2, (BATCH, n)) @ slopes


def clocked(function):
    return functools.partial(timed, function)


def ours(slopes, limits, bounds, prices):
    names = [f"x{i + 1}" for i in range(len(slopes))]
    texts = [" + ".join(map("{!r}*{}".format, row, names)) for row in limits.tolist()]
    constraints = [f"{text} <= {bound!r}" for text, bound in zip(texts, bounds.tolist(), strict=True)]
    game = rx.Game.from_pseudo_gradient(lambda x: x @ slopes, 0, np.ones(len(slopes)), constraints=constraints)
    solve = jax.jit(lambda prices: rx.solve_nash(game, prices).x)
    return clocked(lambda: solve(prices))


def by_qpax(slopes, limits, bounds, prices):
    n = len(slopes)
    sides, ends = np.vstack([limits, np.eye(n), -np.eye(n)]), np.concatenate([bounds, np.ones(n), np.zeros(n)])

    def one(price):
        return qpax.solve_qp(slopes, price, jnp.zeros((0, n)), jnp.zeros(0), sides, ends, solver_tol=1e-9)[0]

    return clocked(functools.partial(jax.jit(jax.vmap(one)), prices))


def by_nashopt(slopes, limits, bounds, prices):
    n = len(slopes)

    def problem(price):
        costs = [lambda x: x @ slopes @ x / 2 + price @ x] * n
        shared = {"g": lambda x: limits @ x - bounds, "ng": len(bounds), "variational": True}
        return nashopt.GNEP([1] * n, costs, lb=np.zeros(n), ub=np.ones(n), **shared)

    problems = [problem(price) for price in prices[:FEW]]

    def solve():
        """It compiles again in every call, and that time is left out."""
        found = [each.solve(np.full(n, 0.3), verbose=0) for each in problems]
        return sum(each.stats.elapsed_time - each.stats.jax_jit_time for each in found), [each.x for each in found]

    return solve


def by_nashopt_for_quadratics(slopes, limits, bounds, prices):
    n = len(slopes)
    known = {"lb": np.zeros(n), "ub": np.ones(n), "A": limits, "b": bounds, "variational": True, "solver": "dr_daqp"}
    problems = [nashopt.GNEP_LQ([1] * n, [slopes] * n, [price] * n, **known) for price in prices[:FEW]]
    return clocked(lambda: [each.solve().x for each in problems])


RIVALS = {"qpax": by_qpax, "NashOpt": by_nashopt, "NashOpt's `dr_daqp`, for quadratics": by_nashopt_for_quadratics}


def rows():
    for size in (3, 2), (12, 6), (30, 10):
        problem = potential_game(*size)
        mine = ours(*problem)
        for name, rival in RIVALS.items():
            with contextlib.redirect_stdout(io.StringIO()):
                sides = mine, rival(*problem)
                calls = [[side() for side in sides] for _ in range(1 + REPEATS)][1:]
            x, theirs = (np.array(found) for _, found in calls[-1])
            seconds = np.array([[spent / len(found) for spent, found in pair] for pair in calls])
            miss = np.median(abs(x[: len(theirs)] - theirs).max(1))
            yield *size, name, *(f"{1e6 * each:,.0f}" for each in np.median(seconds, 0)), ratio(seconds), f"{miss:.0e}"


def main():
    with jax.enable_x64(True):
        table(["n", "constraints", "against", "raidjax, µs", "theirs, µs", "ratio", "median difference"], rows())
