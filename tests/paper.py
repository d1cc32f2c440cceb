"""The paper's algorithms on its cubic game, line by line in plain NumPy. Nothing here uses raidjax."""

import numpy as np

THETA = 3 * np.array(
    [
        [1, 2, 1, -1, 0.5, 0, 0, 0, 0, 0],
        [-1, -1, 2, 1, 0, 0, 0, 0.5, 0, 0],
        [1, 1, -1, 2, 0, 0, 0, 0, 0, 0.5],
    ]
)
TARGET = np.full(3, 0.5)


def phi(x):
    a, b, c = np.moveaxis(x, -1, 0)
    return np.stack([np.ones_like(a), a, b, c, a * a, a * b, a * c, b * b, b * c, c * c], -1)


OPTIMAL = -THETA @ phi(TARGET)


def response(p):
    """The projection method, which is a contraction on this game."""
    x = np.zeros_like(p)
    for _ in range(250):
        x = np.clip(x - 0.1 * (phi(x) @ THETA.T + p), -1, 1)
    return x


def social_cost(x, p):
    return 0.5 * ((x - TARGET) ** 2).sum(-1) + ((p * (x - TARGET)) ** 2).sum(-1)


def threshold(t, gamma, scale):
    return scale * t**gamma * np.log(t)


def algorithm_1(horizon, probes, e, v, theta, gamma, scale, prior):
    """Probe k is `probes[k]`, with noise `e[k, 0]` and `v[k, 0]`. Yields a row for each round."""
    responses = response(probes + v[:, 0])
    S, k = prior * np.eye(10), 0
    yield False, -theta @ phi(TARGET), theta, 1 / np.trace(S)
    for t in range(2, horizon + 1):
        explore = np.trace(S) * threshold(t - 1, gamma, scale) > 1
        if explore:
            p, xi = probes[k], phi(responses[k])
            delta = float(np.all(np.abs(responses[k]) < 1))
            gain = xi @ S / (1 + delta * xi @ S @ xi)
            theta = theta - delta * np.outer(p + e[k, 0] + theta @ xi, gain)
            S = S - delta * np.outer(S @ xi, gain)
            k += 1
        else:
            p = -theta @ phi(TARGET)
        yield explore, p, theta, 1 / np.trace(S)


def algorithm_2(horizon, probes, e, v, theta, gamma, scale, eta):
    """Trial j of probe k has the noise `e[k, j]` and `v[k, j]`. Yields a row for each round."""
    responses = response(probes[:, None] + v)
    X, U, B, k, least = np.zeros((3, 10)), np.zeros((10, 10)), np.zeros((10, 10)), 0, 0.0
    yield False, -theta @ phi(TARGET), theta, least
    for t in range(2, horizon + 1):
        explore = np.linalg.matrix_rank(B) < 10 or least < threshold(t - 1, gamma, scale)
        if explore:
            p, x = probes[k], responses[k]
            if np.min(1 - np.abs(x[2])) >= eta:
                X = X + np.outer(p + e[k, 0], phi(x[1]))
                U = U + np.outer(phi(x[0]), phi(x[1]))
                B = B + np.outer(phi(x[1]), phi(x[1]))
                theta = -X @ np.linalg.pinv(U, rcond=1e-13)
                if np.linalg.matrix_rank(B) == 10:
                    values, vectors = np.linalg.eigh(B)
                    least = np.linalg.svd(U @ (vectors / np.sqrt(values)) @ vectors.T, compute_uv=False)[-1] ** 2
            k += 1
        else:
            p = -theta @ phi(TARGET)
        yield explore, p, theta, least


def gaps(incentives, v):
    """Each round's social cost, less that of the oracle under the same noise."""
    return social_cost(response(incentives + v), incentives) - social_cost(response(OPTIMAL + v), OPTIMAL)
