"""What passes between a policy and whatever answers it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from raidjax.problem.directions import Contact, Free
from raidjax.problem.feasible import Box
from raidjax.problem.task import Task

State = Any
"""A policy's memory: an immutable tuple of arrays."""

_CREEP_OF_BOX, _CREEP_OF_WAY = 0.01, 0.02
"""Agents who lag only creep up on a bound. For a policy that waits for them, a direction is not free within the first
share of the box from one, and a response is not interior with only the second share of the way from the target left."""


class Request(NamedTuple):
    """What a policy asks for."""

    incentive: Float[Array, " prices"]
    probing: Any = False
    """Whether this is a probe. A probe is issued `Policy.trials` times in its round."""
    hold: Any = 1
    """For how many rounds, from this one on. A request that `learns` lasts one, unless the policy `aggregates`."""
    learns: Any = None
    """Whether the policy is to be told the outcome. By default it is told that of probes."""


class Lag(NamedTuple):
    """What the rounds of a context have shown of the agents' lag. A signal is the actions that a price bears on."""

    pace: Float[Array, ""]
    """The share of their way to the equilibrium that they go in a round."""
    doubt: Float[Array, ""]
    """The χ² in favour of a far slower one, while that is not yet clear."""
    astray: Bool[Array, ""]
    """Whether the lag has hidden that the prices are far too large. A search must then start again."""
    terms: Float[Array, " terms"]
    """This and the next are what they have felt so far of the context's terms and of the prices."""
    posted: Float[Array, " prices"]
    seen: Float[Array, " prices"]
    """The signals as they were read."""
    level: Float[Array, " prices"]
    """Their recent mean."""
    noise: Float[Array, " prices"]
    """Their standard error."""
    log_slope: Float[Array, " prices"]
    """The logarithm of the change in each price that would in the end move its signal by one."""
    evidence: Float[Array, " prices"]
    """The χ² that this rests on."""

    @classmethod
    def none(cls, terms: Array, posted: Array, seen: Array) -> "Lag":
        """That of prompt agents, who go by the last round alone."""
        zeros = jnp.zeros_like(posted)
        return cls(1 + zeros[0], zeros[0], jnp.bool_(False), terms, posted, seen, seen, zeros, zeros, zeros)


class Observation(NamedTuple):
    """The outcome of a request, with a row for each trial."""

    response: Float[Array, "trials n"]
    """The agents' actions x̂. With meters they are `task.imputed`, and `task.read` gives the readings back."""
    incentive: Float[Array, "trials prices"]
    """The prices as they were observed, p̂ = p + e."""
    interior: Bool[Array, " trials"]
    """No action is on a bound or a constraint."""
    valid: Bool[Array, " trials"]
    """The response can be trusted. It can't if the solver failed."""
    rounds: Any = None
    """For a policy that `aggregates`, the rounds of which this is the mean."""
    posted: Any = None
    """The prices as they were issued, p."""
    free: Any = None
    """The `Free` directions of the first response. Along those it obeys G₀(x) + Bp = 0."""
    externality: Float[Array, "trials n"] | None = None
    """For a policy that `reads_externality`, ∇Ψ(x) - G₀(x) at the true actions."""
    probing: Any = None
    """This and the rest are for the parts of an `Adaptive` learner, which are told of every hold."""
    error: Any = None
    """How far the first response may be from the steady one, as a standard error."""
    half: Any = None
    """The first response over only half of its rounds, so that the two differ as much as noise has put the whole off.

    It is the whole if the agents lag, and None under a context.
    """
    surprise: Any = None
    """What the estimate, as it stood, left of the forces along the free directions."""
    misfit: Any = None
    """For each coordinate, the square of how far that is beyond noise, in units of what can be tolerated."""
    social_slope: Any = None
    """For a policy that `reads_social_cost`, and whose task is `hidden`, ∇Ψ(x) at the first trial's true actions."""
    social_cost: Any = None
    """Likewise Ψ(x)."""
    expected: Any = None
    """This and the rest are for those parts under a context. It is the response to the best guess, as planned."""
    instrument: Any = None
    """Actions like the first response that owe nothing to its noise."""
    drifting: Any = None
    """Whether an action has missed the planned ones to one side for long."""
    lag: Any = None
    """How the agents `Lag` behind the equilibrium, which is what the `response` then stands for."""

    def with_directions(self, task: Task, creeping: bool, support: Any = None) -> "Observation":
        """With `free` filled in, from the response and any `support`. The agents may still be `creeping` to a bound."""
        box, x, interior = task.box, self.response, self.interior
        if creeping:
            low, high = (bound + _CREEP_OF_WAY * (task.target - bound) for bound in (box.lower, box.upper))
            interior &= ((x > low[None]) & (x < high[None])).all(1)
        contact = Contact.at(box, x[0], _CREEP_OF_BOX * box.side if creeping else task.rounding, support)
        if box.constraints is not None:
            interior &= ~contact.rows.any()
        return self._replace(interior=interior, free=Free.of(box, contact))

    def as_forces(self, task: Task) -> "Observation":
        """As an estimator takes it: with the price Bp̂ that each coordinate felt in place of the `incentive`."""
        return self if task.prices.personal else self._replace(incentive=jax.vmap(task.prices.force)(self.incentive))

    def sides(self, box: Box) -> Float[Array, " n"]:
        """-1 where the first response counts as on its lower bound, 1 on its upper bound, and 0 between them."""
        return jnp.where(self.free.contact.bounds, jnp.sign(self.response[0] - box.centre), 0)


class Report(NamedTuple):
    """What a policy believes. Leave out whatever has no meaning for it."""

    incentive: Float[Array, " prices"]
    """Its best guess at p*."""
    theta: Any = np.nan
    """The estimate Θ̂, in its `reported_features`."""
    information: Any = np.nan
    min_eigenvalue: Any = np.nan


def forever() -> int:
    """A hold that outlasts any study in the present precision."""
    return int(jnp.iinfo(jnp.result_type(int)).max // 4)


def refuse_overrides(cls: type, base: type, methods: str, cure: str) -> None:
    """Raise `TypeError` if a subclass has its own version of a method that the engines' shortcuts would pass over."""
    for name in methods.split():
        if getattr(cls, name) is not getattr(base, name):
            raise TypeError(f"{cls.__name__} can't override {base.__name__}.{name}; {cure}")
