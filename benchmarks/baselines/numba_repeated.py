"""Algorithm 2 on the cubic game, specialised by hand in Numba. It skips, and samples four rounds of each phase.

Solves start from the nearest known answer, the second trial is played only for accepted probes, and the
small linear algebra is written out, since a LAPACK call would cost more than it does.
"""

import numba as nb
import numpy as np

from benchmarks.baselines.numba_raid import AT_TARGET, THETA, nash, next_probe

OPTIMAL = -THETA @ AT_TARGET
inline = nb.njit(fastmath=True, inline="always")


@inline
def shock():
    """N(0, 0.1) within 0.1, by rejection with a squeeze."""
    while True:
        v, u = 0.2 * np.random.random() - 0.1, np.random.random()
        if u < 1 - 5 * v * v or u < np.exp(-5 * v * v):
            return v


@inline
def cost(p, a, b, c):
    return (0.5 + p[0] ** 2) * (a - 0.5) ** 2 + (0.5 + p[1] ** 2) * (b - 0.5) ** 2 + (0.5 + p[2] ** 2) * (c - 0.5) ** 2


@inline
def scored(p, start):
    """The response under fresh noise, and its squared gap to the oracle under the same noise."""
    u, v, w = shock(), shock(), shock()
    a, b, c = nash((p[0] + u, p[1] + v, p[2] + w), start, start, start)
    d, e, f = nash((OPTIMAL[0] + u, OPTIMAL[1] + v, OPTIMAL[2] + w), 0.5, 0.5, 0.5)
    return a, b, c, (cost(p, a, b, c) - cost(OPTIMAL, d, e, f)) ** 2


@inline
def features(xi, a, b, c):
    xi[1], xi[2], xi[3] = a, b, c
    xi[4], xi[5], xi[6], xi[7], xi[8], xi[9] = a * a, a * b, a * c, b * b, b * c, c * c


@inline
def multiply(a, b, out):
    out[:] = 0
    for i in range(len(out)):
        for k in range(10):
            for j in range(10):
                out[i, j] += a[i, k] * b[k, j]


@nb.njit(fastmath=True)
def invert(matrix, table, out):
    """Gauss-Jordan elimination with partial pivoting."""
    for i in range(10):
        for j in range(10):
            table[i, j], table[i, 10 + j] = matrix[i, j], i == j
    for k in range(10):
        pivot = k
        for i in range(k + 1, 10):
            if abs(table[i, k]) > abs(table[pivot, k]):
                pivot = i
        scale = 1 / table[pivot, k]
        for j in range(20):
            table[pivot, j], table[k, j] = table[k, j], table[pivot, j] * scale
        for i in range(10):
            factor = table[i, k] * (i != k)
            for j in range(20):
                table[i, j] -= factor * table[k, j]
    out[:] = table[:, 10:]


@nb.njit(fastmath=True)
def largest_eigenvalue(a, v, w):
    """Householder's reduction, then Newton on the characteristic polynomial from above. `a` is spent."""
    root = np.sqrt((a * a).sum())
    for k in range(8):
        norm = 0.0
        for i in range(10):
            v[i] = a[k, i] * (i > k)
            norm += v[i] ** 2
        edge = np.copysign(np.sqrt(norm), v[k + 1])
        scale = 1 / (norm + edge * v[k + 1])
        v[k + 1] += edge
        overlap = 0.0
        for i in range(k, 10):
            w[i] = 0.0
            for j in range(10):
                w[i] += a[i, j] * v[j] * scale
            overlap += w[i] * v[i] * scale / 2
        for i in range(k, 10):
            w[i] -= overlap * v[i]
        for i in range(k, 10):
            for j in range(k, 10):
                a[i, j] -= v[i] * w[j] + w[i] * v[j]
    for _ in range(100):
        before, value, slope_before, slope = 1.0, root - a[0, 0], 0.0, 1.0
        for i in range(1, 10):
            shifted, coupling = root - a[i, i], a[i, i - 1] ** 2
            slope_before, slope = slope, value + shifted * slope - coupling * slope_before
            before, value = value, shifted * value - coupling * before
        root -= value / slope
        if value / slope < 1e-12 * root:
            break
    return root


@nb.njit(fastmath=True, parallel=True)
def simulate(runs, horizon, scale):
    """Return each run's final estimation error, regret and number of probes."""
    out = np.zeros((runs, 3))
    for run in nb.prange(runs):
        moment, cross, gram, theta = np.zeros((3, 10)), np.zeros((10, 10)), np.zeros((10, 10)), np.zeros((3, 10))
        inverse, half, product, table = np.zeros((10, 10)), np.zeros((10, 10)), np.zeros((10, 10)), np.zeros((10, 20))
        first, second, v, w, p = np.ones(10), np.ones(10), np.zeros(10), np.zeros(10), np.zeros(3)
        regret, probes, accepted, due, t = 0.0, 0, 0, 2, 1
        while t <= horizon:
            if t < due:
                for i in range(3):
                    p[i] = 0.0
                    for j in range(10):
                        p[i] -= theta[i, j] * AT_TARGET[j]
                rounds = min(due, horizon + 1) - t
                for _ in range(min(rounds, 4)):
                    regret += scored(p, 0.5)[3] * rounds / min(rounds, 4)
                t += rounds
                continue
            t, probes = t + 1, probes + 1
            for i in range(3):
                p[i] = np.random.standard_normal() * 10**0.5
            a, b, c, square = scored(p, 0.0)
            regret += square
            d, e, f = nash((p[0] + shock(), p[1] + shock(), p[2] + shock()), a, b, c)
            if max(abs(d), abs(e), abs(f)) > 0.3:
                continue
            d, e, f = nash((p[0] + shock(), p[1] + shock(), p[2] + shock()), a, b, c)
            features(first, a, b, c)
            features(second, d, e, f)
            for i in range(3):
                seen = p[i] + np.random.standard_normal() * 0.1**0.5
                for j in range(10):
                    moment[i, j] -= seen * second[j]
            for i in range(10):
                for j in range(10):
                    cross[i, j] += first[i] * second[j]
                    gram[i, j] += second[i] * second[j]
            accepted += 1
            if accepted >= 10:
                invert(cross, table, inverse)
                multiply(moment, inverse, theta)
                multiply(gram, inverse, half)
                multiply(inverse.T, half, product)
                due = next_probe(t - 1, 1 / (largest_eigenvalue(product, v, w) * scale))
        out[run, 0], out[run, 1], out[run, 2] = ((theta - THETA) ** 2).sum(), regret, probes
    return out
