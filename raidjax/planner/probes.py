"""Sources of probes."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Key

from raidjax.numerics import linalg, random
from raidjax.numerics.precision import cast
from raidjax.planner.estimator import Estimator
from raidjax.planner.protocol import Observation, Request, State
from raidjax.problem.goal import Task


class Probes(eqx.Module):
    """Where a policy's probes come from. A subclass gives `draw`.

    A source with a memory of its own overrides the steps below too. The policy's state is then a named tuple of
    the source's, whose field `learned` is the estimator's state.
    """

    @abc.abstractmethod
    def draw(self, estimator: Estimator, learned: State, key: Key[Array, ""], task: Task) -> Float[Array, " n"]:
        """A probing incentive, given the estimator and its state."""

    def init(self, policy: Any, learned: State, task: Task) -> State:
        """The policy's state before round 1."""
        return learned

    def ask(self, policy: Any, state: State, t: Array, key: Array, task: Task) -> tuple[State, Request]:
        """Probe when the schedule says so, and otherwise exploit until it next does."""
        estimator, _, schedule = policy.parts(task.box)
        probing = schedule.probes(state.information, t)
        incentive = jnp.where(probing, self.draw(estimator, state, key, task), policy.exploit(state.theta, task))
        return state, Request(incentive, probing, schedule.due(state.information) - t)

    def tell(self, policy: Any, state: State, learned: State, observation: Observation, task: Task) -> State:
        """The policy's state after an observation, from which the estimator has `learned`."""
        return learned

    def replans(self, policy: Any, state: State, t: Array, key: Array, task: Task) -> Any:
        """As `Policy.replans`."""
        return False


class IndependentProbes(Probes):
    """Probes that do not depend on what has been learned, so that an engine can draw them in bulk."""

    @abc.abstractmethod
    def probe(self, key: Key[Array, ""], task: Task) -> Float[Array, " n"]:
        """A probing incentive."""

    def draw(self, estimator: Estimator, learned: State, key: Array, task: Task) -> Array:
        return self.probe(key, task)


class Gaussian(IndependentProbes):
    """Normal probes, as in the paper.

    Attributes:
        mean: A number, or one for each coordinate.
        variance: A number, one for each coordinate, or a covariance matrix.
    """

    mean: Any
    variance: Any

    def probe(self, key: Array, task: Task) -> Array:
        return cast(self.probe_moments(task.box.n)[0], task.target.dtype) + self.scatter(key, task)

    def scatter(self, key: Key[Array, ""], task: Task) -> Float[Array, " n"]:
        """A probe's distance from the mean."""
        return scatter(self.probe_moments(task.box.n)[1], jnp.ndim(self.variance) == 2, key, task)

    def probe_moments(self, n: int) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """The mean, and the lower triangular factor of the covariance."""
        variance = jnp.asarray(self.variance, float)
        factor = jnp.linalg.cholesky(variance) if variance.ndim == 2 else jnp.diag(jnp.sqrt(variance) * jnp.ones(n))
        return jnp.broadcast_to(jnp.asarray(self.mean, float), n), factor


def scatter(factor: Float[Array, "n n"], correlated: bool, key: Key[Array, ""], task: Task) -> Float[Array, " n"]:
    """A normal draw with no mean, whose covariance has this factor."""
    dtype = task.target.dtype
    z, factor = random.normal(key, task.box.n, task.precision or dtype).astype(dtype), cast(factor, dtype)
    return z @ factor.T if correlated else linalg.diagonal(factor) * z
