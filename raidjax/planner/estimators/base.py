"""The interface of estimators of the marginal costs."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from raidjax.errors import InputError
from raidjax.planner.protocol import Observation
from raidjax.problem.directions import Contact, Free
from raidjax.problem.feasible import Box
from raidjax.problem.features import Features


class Equations(NamedTuple):
    """What one observation says of the unknowns θ: regressors·θ + forces = 0, in blocks that share no unknown.

    A block has U unknowns for each of K columns of forces. Flattened, a column's equations are in the order of the
    coordinates. Those that are not free are zero.
    """

    regressors: Float[Array, "blocks width U"]
    forces: Float[Array, "blocks width K"]


class Estimator(eqx.Module):
    """Learns Θ, in its own features, from the relation Bp + ΘΦ(x) = 0 that a response obeys where it is free.

    A subclass gives `init` and `update`, for one run: an engine batches them. The other methods are those of a
    `dense` one, whose state is a named tuple with at least `theta` and `information`.
    """

    features: Features
    initial: Float[Array, "n D"]

    dense: ClassVar[bool] = True
    """Whether it learns, as the paper's do, from responses that are wholly interior, with one Φ for all coordinates."""
    trials: ClassVar[int] = 1
    """How many a probe needs. With more than one, the second is the instrument of the first, and the last screens."""
    additive: ClassVar[bool] = False
    """Whether it offers `statistics` and `absorb`, with which an engine can work on one run in parallel."""

    refutable: ClassVar[bool] = False
    """Whether it offers `misfit` and `forgetting`, with which an `Adaptive` learner tests it against what is seen."""

    fits_readings: ClassVar[bool] = False
    """Whether it learns from the readings alone, and so can do with meters that hide some of the actions."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if {"update", "sample", "accepts", "weight"} & vars(cls).keys() and "additive" not in vars(cls):
            cls.additive = False  # the sums that it inherits describe another way of learning

    @abc.abstractmethod
    def init(self) -> Any:
        """The state before any probe."""

    @abc.abstractmethod
    def update(self, state: Any, sample: Any) -> Any:
        """Take in one `sample`."""

    def check(self, box: Box) -> None:
        """Raise `InputError`, with the reason, if it can't serve these actions."""
        obstacles = {
            "responses that touch no constraint, and here the actions always obey an equation": box.has_equations,
            "a price for each coordinate, since fewer move the responses in too few directions": box.shared_prices,
            "features that all coordinates share, and here each has its own": self.features.per_coordinate,
        }
        for need in (need for need, unmet in obstacles.items() if unmet):
            raise InputError(
                f'{type(self).__name__} needs {need}. BlockLeastSquares, which policy.kind = "raid-auto" has, does not'
            )

    @property
    def least_clearance(self) -> Any:
        """η: how far inside the box a probe's last response must be."""
        return 0.0

    def screen(self, response: Float[Array, " n"], interior: Bool[Array, ""]) -> Bool[Array, ""]:
        """The paper's δ: whether a probe is informative, judged by its last trial."""
        return interior

    def sample(self, observation: Observation) -> Any:
        """The arrays that `update` needs: by default ξ = Φ(x̂) and p̂, and zeros if the probe is not accepted.

        The mean of m rounds has 1/m of the noise's variance, so both are multiplied by √m.
        """
        weight = self.weight(observation)
        if observation.rounds is not None:
            weight = weight * jnp.sqrt(observation.rounds.astype(weight.dtype))
        return weight * self.features(observation.response[0]), weight * observation.incentive[0]

    def accepts(self, observation: Observation) -> Bool[Array, ""]:
        """Whether a probe is informative, and all its trials can be trusted."""
        return self.screen(observation.response[-1], observation.interior[-1]) & observation.valid.all(0)

    def weight(self, observation: Observation) -> Float[Array, ""]:
        """`accepts` as a number."""
        return self.accepts(observation).astype(observation.response.dtype)

    def estimate(self, state: Any) -> Float[Array, "n D"]:
        """Θ̂."""
        return state.theta

    def completed(self, state: Any) -> Any:
        """The state as a report shows it, after any work that is too costly for every round."""
        return state

    def free(self, contact: Contact) -> Free:
        """The directions that it can learn along, under some contacts."""
        return Free.of(self.features.box, contact)

    def predict(self, state: Any, x: Float[Array, " n"], free: Free) -> Float[Array, " n"]:
        """The marginal costs at x, along the free directions."""
        return free(self.estimate(state) @ self.features(x))

    def information(self, state: Any, x: Float[Array, " n"], free: Free) -> Float[Array, ""]:
        """What a schedule compares with its threshold, where the planned response is x."""
        return state.information

    def covariance(self, state: Any) -> Float[Array, "D D"]:
        """S: the covariance of a row of Θ̂, over the variance of the noise. NaN if it keeps no such thing."""
        return jnp.full((self.features.count,) * 2, jnp.nan, self.initial.dtype)

    def min_eigenvalue(self, state: Any) -> Float[Array, ""]:
        """The least eigenvalue of the Gram matrix of the accepted features, or NaN."""
        return jnp.asarray(jnp.nan)

    @property
    def fades(self) -> bool:
        """Whether it has its own `fade`."""
        return type(self).fade is not Estimator.fade

    def fade(self, state: Any, weight: Float[Array, ""]) -> Any:
        """The state with the weight of every observation so far multiplied by this one. `policy.memory` needs it."""
        raise NotImplementedError

    def statistics(self, sample: Any) -> Any:
        """A sample's terms of the sums that determine the state. Only `additive` estimators have them."""
        raise NotImplementedError

    def absorb(self, state: Any, statistics: Any) -> Any:
        """Take in many probes at once, from the sum of their `statistics`."""
        raise NotImplementedError

    def expecting(self, state: Any, samples: Any) -> Any:
        """A state in which `update` is quicker for just these samples, in turn. Only `additive` ones are asked."""
        return state

    def settled(self, state: Any) -> Any:
        """The plain state again, after those."""
        return state

    def with_jitter(self, state: Any, jitter: Float[Array, " n"] | None) -> Any:
        """A state that knows the mean square difference between two trials, as it can before it is told a log."""
        return state

    def directions(self, observation: Observation, jitter: Float[Array, " n"] | None) -> Free:
        """Those along which it learns from an observation: all, or none."""
        moving = self.weight(observation) * jnp.ones_like(observation.free.moving)
        return observation.free._replace(moving=moving)

    def equations(self, x: Float[Array, " n"], force: Float[Array, " n"], free: Free) -> Equations:
        """Those of a response to a force, along its `directions`."""
        return Equations((free.moving[0] * self.features(x))[None, None], free(force)[None, None])

    def unpacked(self, unknowns: Float[Array, "blocks U K"]) -> Float[Array, "n D"]:
        """The unknowns of its `equations`, as Θ."""
        return unknowns[0].T


class Regression(Estimator):
    """A dense estimator that solves Σ δ(p̂ + Θ̂ξ)ζᵀ = 0. The instrument ζ is ξ itself, or else a second trial's.

    Its limit and its covariance are known, so that `predict` can work with it.
    """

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
