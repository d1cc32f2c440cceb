"""Algorithm 1 on the cubic game, specialised by hand in Numba.

`python -m benchmarks.baselines.numba_raid RUNS` is the whole-process baseline.
"""

import sys

import numba as nb
import numpy as np

THETA = 3 * np.array(
    [
        [1, 2, 1, -1, 0.5, 0, 0, 0, 0, 0],
        [-1, -1, 2, 1, 0, 0, 0, 0.5, 0, 0],
        [1, 1, -1, 2, 0, 0, 0, 0, 0, 0.5],
    ]
)
AT_TARGET = np.array([1, 0.5, 0.5, 0.5] + [0.25] * 6)


@nb.njit(fastmath=True, inline="always")
def nash(p, a, b, c):
    """Semismooth Newton on x - clip(x - (G(x) + p) / 6), by Cramer's rule."""
    for _ in range(30):
        y0 = a - (3 + 6 * a + 3 * b - 3 * c + 1.5 * a * a + p[0]) / 6
        y1 = b - (-3 - 3 * a + 6 * b + 3 * c + 1.5 * b * b + p[1]) / 6
        y2 = c - (3 + 3 * a - 3 * b + 6 * c + 1.5 * c * c + p[2]) / 6
        r0 = a - min(1.0, max(-1.0, y0))
        r1 = b - min(1.0, max(-1.0, y1))
        r2 = c - min(1.0, max(-1.0, y2))
        if abs(r0) + abs(r1) + abs(r2) < 1e-12:
            break
        a0, a1, a2 = (1 + 0.5 * a, 0.5, -0.5) if abs(y0) < 1 else (1.0, 0.0, 0.0)
        b0, b1, b2 = (-0.5, 1 + 0.5 * b, 0.5) if abs(y1) < 1 else (0.0, 1.0, 0.0)
        c0, c1, c2 = (0.5, -0.5, 1 + 0.5 * c) if abs(y2) < 1 else (0.0, 0.0, 1.0)
        m0, m1, m2 = b1 * c2 - b2 * c1, b0 * c2 - b2 * c0, b0 * c1 - b1 * c0
        s0, s1, s2 = r1 * c2 - b2 * r2, r1 * c1 - b1 * r2, b0 * r2 - r1 * c0
        d = 1 / (a0 * m0 - a1 * m1 + a2 * m2)
        a = min(1.0, max(-1.0, a - d * (r0 * m0 - a1 * s0 + a2 * s1)))
        b = min(1.0, max(-1.0, b - d * (a0 * s0 - r0 * m1 + a2 * s2)))
        c = min(1.0, max(-1.0, c - d * (r0 * m2 - a0 * s1 - a1 * s2)))
    return a, b, c


@nb.njit(fastmath=True, inline="always")
def squared_gap(p, a, b, c):
    gap = (0.5 + p[0] ** 2) * (a - 0.5) ** 2 + (0.5 + p[1] ** 2) * (b - 0.5) ** 2
    return (gap + (0.5 + p[2] ** 2) * (c - 0.5) ** 2) ** 2


@nb.njit(fastmath=True, inline="always")
def next_probe(t, level):
    """The first round after t whose predecessor s has sqrt(s) log(s) > level."""
    w = np.log(max(t, 3.0))
    for _ in range(30):
        step = (w / 2 + np.log(w / level)) / (0.5 + 1 / w)
        w = max(w - step, w / 4)
        if abs(step) < 1e-8:
            break
    return max(t + 1, int(np.exp(w)) + 2)


@nb.njit(fastmath=True, parallel=True)
def simulate(runs, horizon, scale, skip):
    """Return each run's final estimation error, regret and number of probes."""
    out = np.zeros((runs, 3))
    for run in nb.prange(runs):
        cov, theta = np.eye(10) * 1e3, np.zeros((3, 10))
        xi, k, p = np.ones(10), np.zeros(10), np.zeros(3)
        trace, regret, probes, held, t = 1e4, 0.0, 0, -1.0, 1
        while t <= horizon:
            if t > 2 and trace * scale * np.sqrt(t - 1.0) * np.log(t - 1.0) > 1:
                t += 1
                probes += 1
                for i in range(3):
                    p[i] = np.random.standard_normal() * 10**0.5
                a, b, c = nash(p, 0.0, 0.0, 0.0)
                regret += squared_gap(p, a, b, c)
                if max(abs(a), abs(b), abs(c)) >= 1 - 1e-12:
                    continue
                xi[1], xi[2], xi[3] = a, b, c
                xi[4], xi[5], xi[6] = a * a, a * b, a * c
                xi[7], xi[8], xi[9] = b * b, b * c, c * c
                gain = 1.0
                for i in range(10):
                    s = 0.0
                    for j in range(10):
                        s += cov[i, j] * xi[j]
                    k[i] = s
                    gain += s * xi[i]
                gain = 1 / gain
                for i in range(3):
                    miss = p[i] + np.random.standard_normal() * 0.1**0.5
                    for j in range(10):
                        miss += theta[i, j] * xi[j]
                    for j in range(10):
                        theta[i, j] -= miss * k[j] * gain
                trace = 0.0
                for i in range(10):
                    for j in range(10):
                        cov[i, j] -= k[i] * k[j] * gain
                    trace += cov[i, i]
                held = -1.0
            else:
                if held < 0:
                    for i in range(3):
                        s = 0.0
                        for j in range(10):
                            s -= theta[i, j] * AT_TARGET[j]
                        p[i] = s
                    a, b, c = nash(p, 0.5, 0.5, 0.5)
                    held = squared_gap(p, a, b, c)
                until = min(next_probe(t, 1 / (trace * scale)), horizon + 1) if skip else t + 1
                regret += held * (until - t)
                t = until
        out[run, 0] = ((theta - THETA) ** 2).sum()
        out[run, 1] = regret
        out[run, 2] = probes
    return out


if __name__ == "__main__":
    print(*simulate(int(sys.argv[1]), 10**6, 1e-3, True).mean(0))
