"""The interface of estimators of the type matrix."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from raidjax.numerics.loops import batchable
from raidjax.planner.protocol import Observation
from raidjax.problem.features import Features


class Estimator(eqx.Module):
    """Learns Θ, in its own features, from the relation p + ΘΦ(x) = 0 that interior responses obey.

    Its state is a named tuple with at least `theta` and `information`. Write its methods for one run:
    an engine batches them.
    """

    features: Features
    initial: Float[Array, "n D"]

    selective: ClassVar[bool] = False
    """Whether so few probes are accepted that an engine should pick them out before it updates."""
    additive: ClassVar[bool] = False
    """Whether it offers `statistics` and `absorb`, with which an engine can work on one run in parallel."""
    monotone: ClassVar[bool] = False
    """Whether no probe ever lowers its information."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        ours = cls.__module__.startswith("raidjax.")
        if not ours and {"update", "sample", "accepts", "weight"} & vars(cls).keys() and "additive" not in vars(cls):
            cls.additive = False  # the sums that it inherits describe another way of learning

    @abc.abstractmethod
    def init(self) -> Any:
        """The state before any probe."""

    @abc.abstractmethod
    def update(self, state: Any, sample: Any) -> Any:
        """Take in one `sample`."""

    def screen(self, response: Float[Array, " n"], interior: Bool[Array, ""]) -> Bool[Array, ""]:
        """The paper's δ: whether a probe is informative, judged by its last trial."""
        return interior

    @batchable(2)
    def sample(self, observation: Observation) -> Any:
        """The arrays that `update` needs: by default ξ = Φ(x̂) and p̂, and zeros if the probe is not accepted.

        The mean of m rounds has 1/m of the noise's variance, so both are multiplied by √m.
        """
        weight = self.weight(observation)
        if observation.rounds is not None:
            weight = weight * jnp.sqrt(observation.rounds.astype(weight.dtype))
        return weight * self.features(observation.response[0]), weight * observation.incentive[0]

    def covariance(self, state: Any) -> Float[Array, "D D"]:
        """S: the covariance of a row of Θ̂, over the variance of the noise. NaN if it keeps no such thing."""
        return jnp.full((self.features.count, *state.theta.shape[1:]), jnp.nan)

    def min_eigenvalue(self, state: Any) -> Float[Array, ""]:
        """The least eigenvalue of the Gram matrix of the accepted features, or NaN."""
        return jnp.full_like(state.information, jnp.nan)

    def accepts(self, observation: Observation) -> Bool[Array, ""]:
        """Whether a probe is informative, and all its trials can be trusted."""
        return self.screen(observation.response[-1], observation.interior[-1]) & observation.valid.all(0)

    def weight(self, observation: Observation) -> Float[Array, ""]:
        """`accepts` as a number."""
        return self.accepts(observation).astype(observation.response.dtype)

    def estimate(self, state: Any) -> Float[Array, "n D"]:
        """Θ̂ for reports. It equals `state.theta` whenever there is any information."""
        return state.theta

    def fade(self, state: Any, weight: Float[Array, ""]) -> Any:
        """The state with the weight of every observation so far multiplied by this one. `policy.memory` needs it."""
        raise NotImplementedError

    def statistics(self, sample: Any) -> Any:
        """A sample's terms of the sums that determine the state. Only `additive` estimators have them."""
        raise NotImplementedError

    def absorb(self, state: Any, statistics: Any) -> Any:
        """Take in many probes at once, from the sum of their `statistics`."""
        raise NotImplementedError


class Regression(Estimator):
    """An estimator that solves Σ δ(p̂ + Θ̂ξ)ζᵀ = 0, where the instrument ζ is the features of one of a probe's trials.

    Its limit and its covariance are known, so that `predict` can work with it.
    """

    instrument: ClassVar[int]
    """The trial that gives ζ. In least squares that is the first, number 0, so that ζ = ξ."""
    trials: ClassVar[int]
    """How many a probe needs."""

    additive = True

    @property
    def least_clearance(self) -> Any:
        """η: how far inside the box a probe's last response must be."""
        return 0.0

    @property
    @abc.abstractmethod
    def prior_precision(self) -> Any:
        """The weight of the initial estimate, in each feature."""

    @property
    def prior_information(self) -> Any:
        """The information before any probe."""
        return self.prior_precision * self.information_of(np.ones(self.features.count))  # type: ignore[arg-type]

    @abc.abstractmethod
    def information_of(self, variances: Float[Array, "D ..."]) -> Float[Array, "..."]:
        """The information, from the eigenvalues of S."""
