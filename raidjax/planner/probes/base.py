"""The interface of sources of probes, and the paper's source."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Key

from raidjax.config.checks import check_shape, traced
from raidjax.errors import InputError
from raidjax.numerics import linalg, random
from raidjax.numerics.precision import cast
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.protocol import Observation, State, refuse_overrides
from raidjax.planner.scale import Scale
from raidjax.problem.feasible import Box
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task


class Belief(NamedTuple):
    """All that a learner knows as it chooses the prices of round `t`."""

    t: Int[Array, ""]
    task: Task
    estimator: Any
    learned: State
    """The estimator's state."""
    incentive: Posted
    """The pricer's best guess."""
    information: Float[Array, ""]
    """How well that is known. It is zero until the estimate is of any use."""
    best_prices: Callable[[State], Posted]
    """The pricer's answer for any other state of the estimator."""
    schedule: Any
    aggregates: bool
    """Whether the policy learns from every round, and from the mean of a hold."""


class Probes(eqx.Module):
    """Where a learner's probes come from. A subclass gives `draw`, or `ask` if it needs more than that is given."""

    def draw(self, estimator: Estimator, learned: State, key: Key[Array, ""], task: Task) -> Posted:
        """A probe, given the estimator and its state."""
        raise NotImplementedError(f"{type(self).__name__} needs a method draw, or else both ask and scale")

    def init(self, estimator: Estimator, task: Task) -> State:
        """Its own state before round 1, if it keeps one."""

    def timing(self, state: State, belief: Belief) -> tuple[Bool[Array, ""], Int[Array, ""]]:
        """Whether to probe now, and else the rounds until then. A source that takes long can start early."""
        schedule, information = belief.schedule, belief.information
        return schedule.probes(information, belief.t), schedule.due(information) - belief.t

    def ask(self, state: State, belief: Belief, probing: Bool[Array, ""], key: Key[Array, ""]) -> tuple[State, Posted]:
        """Its next state and a probe. It is called in every round, and the probe is used only if `probing`."""
        return state, self.draw(belief.estimator, belief.learned, key, belief.task)

    def rounds(self, state: State) -> Any:
        """For how long to hold the probe that it has just given, if the policy `aggregates`."""
        return 1

    def tell(self, state: State, observation: Observation, estimator: Estimator, task: Task) -> State:
        """Its state after an observation, which may not be `valid`."""
        return state

    def fade(self, state: State, weight: Float[Array, ""]) -> State:
        """As `Estimator.fade`."""
        return state

    def scale(self, state: State, estimator: Estimator, learned: State, task: Task) -> Scale:
        """Where its probes lie, for a pricer that searches. By default that is judged from a few draws."""
        draws = jax.vmap(lambda key: self.draw(estimator, learned, key, task))(random.run_keys(0, jnp.arange(32)))
        return Scale.of(draws.mean(0), draws.std(0), task)

    def after_log(self, state: State, prices: Float[Array, "rows prices"], responses: Array, task: Task) -> State:
        """Its state once it has been told the rows of a log, which had these prices and responses."""
        return state

    def replans(self, state: State, belief: Belief, key: Key[Array, ""]) -> Any:
        """As `Policy.replans`."""
        return False

    def check(self, box: Box, estimator: Estimator) -> None:
        """Raise `InputError`, with the reason, if it can't serve these actions or this estimator."""


class IndependentProbes(Probes):
    """Probes that depend on nothing but their key, so that an engine can draw them in bulk."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        refuse_overrides(cls, IndependentProbes, "draw init timing ask tell", "give probe, or subclass Probes")

    @abc.abstractmethod
    def probe(self, key: Key[Array, ""], task: Task) -> Posted:
        """One of them."""

    def draw(self, estimator: Estimator, learned: State, key: Array, task: Task) -> Array:
        return self.probe(key, task)


class Gaussian(IndependentProbes):
    """Normal probes, as in the paper.

    Attributes:
        mean: A number, or one for each price.
        variance: A number, one for each price, or a covariance matrix.
    """

    mean: Any
    variance: Any

    def probe(self, key: Array, task: Task) -> Array:
        return cast(self.moments(task.box.price_count)[0], task.target.dtype) + self.scatter(key, task)

    def scatter(self, key: Key[Array, ""], task: Task) -> Posted:
        """A probe's distance from the mean."""
        count, dtype = task.box.price_count, task.target.dtype
        z, factor = (
            random.normal(key, count, task.precision or dtype).astype(dtype),
            cast(self.moments(count)[1], dtype),
        )
        return z @ factor.T if jnp.ndim(self.variance) == 2 else linalg.diagonal(factor) * z

    def moments(self, count: int) -> tuple[Posted, Float[Array, "prices prices"]]:
        """The mean, and the lower triangular factor of the covariance."""
        variance = jnp.asarray(self.variance, float)
        factor = jnp.linalg.cholesky(variance) if variance.ndim == 2 else jnp.diag(jnp.sqrt(variance) * jnp.ones(count))
        return jnp.broadcast_to(jnp.asarray(self.mean, float), count), factor

    def scale(self, state: State, estimator: Estimator, learned: State, task: Task) -> Scale:
        mean, factor = cast(self.moments(task.box.price_count), task.target.dtype)
        return Scale.of(task.price_range.clip(mean), jnp.linalg.norm(factor, axis=1), task)

    def check(self, box: Box, estimator: Estimator) -> None:
        count = box.price_count
        check_shape(self.mean, [(count,)], "policy.probe_mean")
        check_shape(self.variance, [(count,), (count, count)], "policy.probe_variance")
        if traced(self.variance):
            return
        variance = np.asarray(self.variance)
        if variance.ndim < 2:
            if not (variance > 0).all():
                raise InputError(f"policy.probe_variance must be above 0; got {variance.tolist()}")
        elif abs(variance - variance.T).max() > 1e-9 * abs(variance).max() or np.linalg.eigvalsh(variance)[0] <= 0:
            raise InputError("policy.probe_variance must be a symmetric, positive definite matrix")


class AboutGaussian(Probes):
    """A source that takes its scale from some `plain` probes, and falls back on those."""

    plain: Gaussian

    def scale(self, state: State, estimator: Estimator, learned: State, task: Task) -> Scale:
        return self.plain.scale(None, estimator, learned, task)

    def check(self, box: Box, estimator: Estimator) -> None:
        self.plain.check(box, estimator)


class ScaleSearch(eqx.Module):
    """Finds where the prices lie, and how far to vary them. Its state counts its `observations`."""

    @abc.abstractmethod
    def init(self, task: Task) -> State:
        """The state before any response."""

    @abc.abstractmethod
    def scale(self, state: State, task: Task) -> Scale:
        """What it has found so far."""

    @abc.abstractmethod
    def ask(
        self, state: State, guess: Posted, draw: Posted, probing: Array, key: Array, task: Task
    ) -> tuple[State, Posted]:
        """Its next state, and a probe that is a standard `draw` from the best guess."""

    @abc.abstractmethod
    def tell(self, state: State, observation: Observation, task: Task) -> State:
        """Its state after a valid observation. The spread changes only if that was of its own probe."""

    def after_log(self, state: State, prices: Float[Array, "rows prices"], responses: Array, task: Task) -> State:
        """As `Probes.after_log`."""
        return state
