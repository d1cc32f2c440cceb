"""Policies that switch between random probes and the incentive that their estimate suggests."""

import abc
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Key

from raidjax.errors import InputError
from raidjax.numerics import random
from raidjax.numerics.box import Box
from raidjax.numerics.features import FEATURES, Features, evaluate
from raidjax.numerics.lanes import spread, total
from raidjax.numerics.precision import cast
from raidjax.numerics.settings import one_of, reals, setting, traced, wholes
from raidjax.planner.estimator import Estimator
from raidjax.planner.goal import Task
from raidjax.planner.policy import Observation, Policy, Report, Request, State
from raidjax.planner.schedule import Schedule

MAX_FEATURES = 2000


class Switching(Policy):
    """An estimator, a schedule and a distribution of probes, put together.

    Its probes do not depend on its state, and its state changes only when it probes. That is what lets
    the skipping engine draw probes in bulk and jump over the rounds between them.

    Attributes:
        degree: The highest total degree d of the features.
        features: `"monomial"`, as in the paper, or `"legendre"`, for games in real units.
        probe_mean: The mean of the Gaussian probes: a number, or one for each coordinate.
        probe_variance: Their variance σ_p²: a number, one for each coordinate, or a covariance matrix.
        initial_estimate: Θ̂ before any probe, in monomials whatever the features. Zero by default.
    """

    degree: int = setting(wholes(1, 30), 2, static=True)
    features: str = setting(one_of(FEATURES), "monomial", static=True)
    probe_mean: Array = setting(reals(0, 1), 0.0)
    probe_variance: Array = setting(reals(0, 1, 2), 10.0)
    initial_estimate: Array | None = setting(reals(0, 2), None)

    @abc.abstractmethod
    def estimator(self, box: Box) -> Estimator:
        """How it learns. Its state is the policy's."""

    @property
    @abc.abstractmethod
    def schedule(self) -> Schedule:
        """When it probes."""

    def probe(self, key: Key[Array, "*lanes"], task: Task) -> Float[Array, "n *lanes"]:
        """Draw a probing incentive for each key."""
        n, lanes, dtype = task.box.n, key.ndim, task.target.dtype
        mean, factor = cast(self.probe_moments(n), dtype)
        z = random.normal(key, n, task.precision or dtype).astype(dtype)
        if jnp.ndim(self.probe_variance) == 2:
            return spread(mean, lanes) + total(spread(factor.T, lanes) * z[:, None])
        return spread(mean, lanes) + spread(jnp.diag(factor), lanes) * z

    def probe_moments(self, n: int) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """The probes' mean, and the lower triangular factor of their covariance."""
        variance = jnp.asarray(self.probe_variance)
        factor = jnp.linalg.cholesky(variance) if variance.ndim == 2 else jnp.diag(jnp.sqrt(variance) * jnp.ones(n))
        return jnp.broadcast_to(self.probe_mean, n), factor

    def margin_in(self, box: Box) -> Any:
        """How far inside the box a response must be for the estimator to accept it."""
        return 0.0

    def exploit(self, theta: Float[Array, "n D *lanes"], task: Task) -> Float[Array, "n *lanes"]:
        """-Θ̂Φ(x†): the optimal incentive, were the estimate right."""
        return -evaluate(theta, self._features(task.box)(task.target))

    def init(self, task: Task) -> State:
        return self.estimator(task.box).init()

    def ask(self, state: State, t: Array, key: Array, task: Task) -> tuple[State, Request]:
        probing = self.schedule.probes(state.information, t)
        incentive = jnp.where(probing, self.probe(key, task), self.exploit(state.theta, task))
        hold = jnp.where(probing, 1, jnp.maximum(self.schedule.due(state.information) - t, 1))
        return state, Request(incentive, jnp.where(probing, self.max_trials, 1), probing, hold)

    def tell(self, state: State, observation: Observation, task: Task) -> State:
        estimator = self.estimator(task.box)
        return estimator.update(state, estimator.sample(observation))

    def accepts(self, observation: Observation, task: Task) -> Array:
        return self.estimator(task.box).accepts(observation)

    def report(self, state: State, task: Task, eigenvalue: bool = False) -> Report:
        estimator = self.estimator(task.box)
        theta = estimator.estimate(state)
        least = estimator.min_eigenvalue(state) if eigenvalue else jnp.full_like(state.information, jnp.nan)
        return Report(estimator.features.to_monomials(theta), self.exploit(theta, task), state.information, least)

    def _features(self, box: Box) -> Features:
        return FEATURES[self.features](box, self.degree)

    def _basis(self, box: Box) -> tuple[Features, Float[Array, "n D"]]:
        """The features, and the initial estimate in them."""
        features = self._features(box)
        zero = jnp.zeros((box.n, features.count), box.lower.dtype)
        return features, zero if self.initial_estimate is None else features.from_monomials(
            zero + self.initial_estimate
        )

    def check(self, box: Box) -> None:
        n, count = box.n, math.comb(box.n + self.degree, self.degree)
        if count > MAX_FEATURES:
            raise InputError(
                f"policy.degree = {self.degree} gives {count:,} features for {n} coordinates; the most is "
                f"{MAX_FEATURES:,}"
            )
        shapes: dict[str, Any] = {
            "probe_mean": [(n,)],
            "probe_variance": [(n,), (n, n)],
            "initial_estimate": [(n, count)],
        }
        for key, allowed in shapes.items():
            if (shape := np.shape(getattr(self, key))) not in [(), *allowed]:
                raise InputError(
                    f"policy.{key} must be a number or have shape {' or '.join(map(str, allowed))}; got {shape}"
                )
        if not traced(self.probe_variance):
            _check_covariance(np.asarray(self.probe_variance))


def _check_covariance(variance: np.ndarray) -> None:
    if variance.ndim < 2:
        if not (variance > 0).all():
            raise InputError(f"policy.probe_variance must be above 0; got {variance.tolist()}")
        return
    symmetric = abs(variance - variance.T).max() <= 1e-9 * abs(variance).max()
    if not symmetric or np.linalg.eigvalsh(variance)[0] <= 0:
        raise InputError("policy.probe_variance must be a symmetric, positive definite matrix")
