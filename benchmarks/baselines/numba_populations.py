"""Populations in plain Numba loops, specialised by hand: a study on a network, and a fleet's equilibrium."""

import numba as nb
import numpy as np


@nb.njit(fastmath=True, inline="always")
def around(starts, ends, x, i):
    total = 0.0
    for k in range(starts[i], starts[i + 1]):
        total += x[ends[k]]
    return total


@nb.njit(fastmath=True)
def network_nash(starts, ends, value, price, x):
    """Projected Gauss-Seidel on x = clip(value + 0.2·neighbours − price, 0, 3), from the x that it is given."""
    for _ in range(500):
        moved = 0.0
        for i in range(len(x)):
            new = min(3.0, max(0.0, value[i] + 0.2 * around(starts, ends, x, i) - price[i]))
            moved, x[i] = max(moved, abs(new - x[i])), new
        if moved < 1e-12:
            break


@nb.njit(fastmath=True, parallel=True)
def network_study(starts, ends, value, runs, probes, target=1.2):
    """Each probe is solved and learned from, in five terms for each agent, and the price after it is solved too.

    It is handed a sensible centre and spread for its first probes, and their number.
    """
    n, prices = len(value), np.full((runs, len(value)), 0.2)
    for run in nb.prange(runs):
        theta, cover = np.zeros((n, 5)), np.zeros((n, 5, 5))
        for k in range(5):
            cover[:, k, k] = 1e6
        guess, x, held = prices[run], np.full(n, target), np.full(n, target)
        xi, gain, price = np.empty(5), np.empty(5), np.empty(n)
        for probe in range(probes):
            common = 0.15 * np.random.normal()
            for i in range(n):
                price[i] = guess[i] + common + 0.35 * min(2.0, max(-2.0, np.random.normal()))
            network_nash(starts, ends, value, price, x)
            mean = x.mean() - target
            for i in range(n):
                if 0 < x[i] < 3:
                    own, others = x[i] - target, around(starts, ends, x, i) - target * (starts[i + 1] - starts[i])
                    xi[0], xi[1], xi[2], xi[3], xi[4] = 1.0, own, own * own, mean, others
                    miss, size = -price[i] - 0.1 * np.random.normal(), 1.0
                    for a in range(5):
                        gain[a] = 0.0
                        for b in range(5):
                            gain[a] += cover[i, a, b] * xi[b]
                        size, miss = size + gain[a] * xi[a], miss - theta[i, a] * xi[a]
                    for a in range(5):
                        theta[i, a] += gain[a] * miss / size
                        for b in range(5):
                            cover[i, a, b] -= gain[a] * gain[b] / size
                    if probe > 30:
                        guess[i] = -theta[i, 0]
            network_nash(starts, ends, value, guess, held)
    return prices


@nb.njit(fastmath=True)
def charge(pull, stiffness, energy, level, x):
    """One vehicle: x = clip((level − pull)/stiffness, 0, 7), with the level at which it takes its energy."""
    low, high = pull.min(), pull.max() + 7 * stiffness
    for _ in range(100):
        taken, free = 0.0, 0
        for h in range(len(x)):
            x[h] = min(7.0, max(0.0, (level - pull[h]) / stiffness))
            taken, free = taken + x[h], free + (0 < x[h] < 7)
        if abs(taken - energy) < 1e-12:
            break
        low, high = (level, high) if taken < energy else (low, level)
        level += stiffness * (energy - taken) / max(free, 1e-9)
        level = level if low < level < high else (low + high) / 2
    return level


@nb.njit(fastmath=True, parallel=True)
def fleet_nash(wear, linear, energy, slope, tariffs):
    """The `vehicles` preset under each tariff, from a cold start: Newton's method on the hours' total load."""
    agents, hours = linear.shape
    loads = np.zeros((len(tariffs), agents, hours))
    for case in nb.prange(len(tariffs)):
        x, total, levels, pull = loads[case], np.full(hours, energy.sum() / hours), np.zeros(agents), np.empty(hours)
        for _ in range(100):
            jacobian = np.eye(hours)
            for i in range(agents):
                for h in range(hours):
                    pull[h] = linear[i, h] + tariffs[case, h] + slope * total[h]
                levels[i] = charge(pull, wear[i] + slope, energy[i], levels[i], x[i])
                free, weight = np.flatnonzero((x[i] > 0) & (x[i] < 7)), slope / (wear[i] + slope)
                for a in free:
                    jacobian[a, a] += weight
                    for b in free:
                        jacobian[a, b] -= weight / len(free)
            miss = total - x.sum(0)
            if np.abs(miss).max() < 1e-12 * total.max():
                break
            total -= np.linalg.solve(jacobian, miss)
    return loads
