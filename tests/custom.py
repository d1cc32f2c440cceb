"""An experiment made of a user's own parts, written for the first release: its estimator takes batch axes last."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import raidjax as rx
from raidjax.extend import Estimator, Schedule, Switching, reals, setting


class Count(NamedTuple):
    theta: jnp.ndarray
    information: jnp.ndarray


class Kaczmarz(Estimator):
    gain: jnp.ndarray

    def init(self):
        return Count(self.initial, jnp.zeros((), self.initial.dtype))

    def update(self, state, sample):
        xi, incentive = sample
        miss = incentive + (state.theta * xi[None]).sum(1)
        step = self.gain * xi / (1 + (xi**2).sum(0, keepdims=True))
        return Count(state.theta - miss[:, None] * step[None], state.information + xi[0])


class Squares(Schedule):
    def due(self, information):
        return information.astype(int) ** 2 + 1

    def probes(self, information, t):
        return t >= self.due(information)


class Frugal(Switching):
    gain: float = setting(reals(gt=0), 1.0)
    schedule = property(lambda self: Squares())

    def estimator(self, box):
        return Kaczmarz(*self.basis(box), jnp.asarray(self.gain))


EXPERIMENT = rx.Experiment(
    rx.Game.from_costs(
        [lambda x: 2 * x[0] ** 2 + x[0] * jnp.tanh(x[1]), lambda x: x[1] ** 2 + jnp.exp(x[1]) - x[0] * x[1]], -2, 2
    ),
    {"target": [0.3, -0.2], "social_cost": lambda x, u: ((x - jnp.array([0.3, -0.2])) ** 2).sum() + u @ u},
    {"measurement": lambda key, shape: 0.1 * jax.random.laplace(key, shape)},
    Frugal(degree=1, probe_variance=[[4, 1], [1, 3]]),
)
