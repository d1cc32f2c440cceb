"""An experiment made of a user's own parts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import raidjax as rx
from raidjax.extend import Composed, Estimator, Gaussian, Parts, Schedule, reals, setting


class Count(NamedTuple):
    theta: jnp.ndarray
    information: jnp.ndarray


class Kaczmarz(Estimator):
    gain: jnp.ndarray

    def init(self):
        return Count(self.initial, jnp.zeros((), self.initial.dtype))

    def update(self, state, sample):
        xi, incentive = sample
        miss, step = incentive + state.theta @ xi, self.gain * xi / (1 + xi @ xi)
        return Count(state.theta - jnp.outer(miss, step), state.information + xi[0])


class Squares(Schedule):
    def due(self, information):
        return information.astype(int) ** 2 + 1

    def probes(self, information, t):
        return t >= self.due(information)


class Frugal(Composed):
    probe_mean: float = setting(reals(0, 1), 0.0)
    probe_variance: float = setting(reals(0, 1, 2), 10.0)
    gain: float = setting(reals(gt=0), 1.0)

    def parts(self, box):
        return Parts(Kaczmarz(*self.basis(box), self.gain), Gaussian(self.probe_mean, self.probe_variance), Squares())


EXPERIMENT = rx.Experiment(
    rx.Game.from_costs(
        [lambda x: 2 * x[0] ** 2 + x[0] * jnp.tanh(x[1]), lambda x: x[1] ** 2 + jnp.exp(x[1]) - x[0] * x[1]], -2, 2
    ),
    {"target": [0.3, -0.2], "social_cost": lambda x, u: ((x - jnp.array([0.3, -0.2])) ** 2).sum() + u @ u},
    {"measurement": lambda key, shape: 0.1 * jax.random.laplace(key, shape)},
    Frugal(degree=1, probe_variance=[[4, 1], [1, 3]]),
)
