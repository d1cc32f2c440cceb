"""What passes between a policy and whatever answers it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

State = Any
"""A policy's memory: an immutable tuple of arrays."""


class Request(NamedTuple):
    """What a policy asks for."""

    incentive: Float[Array, " n"]
    probing: Any = False
    """Whether this is a probe. A probe is issued `Policy.trials` times in its round."""
    hold: Any = 1
    """For how many rounds, from this one on. A request that `learns` lasts one, unless the policy `aggregates`."""
    learns: Any = None
    """Whether the policy is to be told the outcome. By default it is told that of probes."""


class Observation(NamedTuple):
    """The outcome of a request, with a row for each trial."""

    response: Float[Array, "trials n"]
    """The agents' actions x̂."""
    incentive: Float[Array, "trials n"]
    """The incentive as the estimator sees it, p̂ = p + e."""
    interior: Bool[Array, " trials"]
    """No action is on a bound."""
    valid: Bool[Array, " trials"]
    """The response can be trusted. It can't if the solver failed."""
    rounds: Any = None
    """For a policy that `aggregates`, the rounds of which this is the mean."""


class ExtendedObservation(NamedTuple):
    """An `Observation` in a problem where there is more to see."""

    response: Float[Array, "trials n"]
    incentive: Float[Array, "trials n"]
    interior: Bool[Array, " trials"]
    valid: Bool[Array, " trials"]
    rounds: Any
    routes: Bool[Array, "trials origins links"] | None = None
    """On roads, the links that the trips from each origin used."""
    externality: Float[Array, "trials n"] | None = None
    """For a policy that `reads_externality`, ∇Ψ(x) - G₀(x) at the true actions."""


def extended(observation: Observation, **more: Any) -> Any:
    """The observation with whatever more there is to see. With nothing more, it still unpacks into five fields."""
    return observation if all(each is None for each in more.values()) else ExtendedObservation(*observation, **more)


class Report(NamedTuple):
    """What a policy believes. Leave out whatever has no meaning for it."""

    incentive: Float[Array, " n"]
    """Its best guess at p*."""
    theta: Any = np.nan
    """The estimate Θ̂, in its `reported_features`."""
    information: Any = np.nan
    min_eigenvalue: Any = np.nan


def forever() -> int:
    """A hold that outlasts any study in the present precision."""
    return int(jnp.iinfo(jnp.result_type(int)).max // 4)
