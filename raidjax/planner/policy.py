"""The interface between a planner and whatever answers it."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jax import Array
from jaxtyping import Bool, Float, Int, Key

from raidjax.numerics.box import Box
from raidjax.numerics.settings import Variant
from raidjax.planner.goal import Task

State = Any
"""A policy's memory: an immutable tuple of arrays."""


class Request(NamedTuple):
    """What a policy asks for in one round."""

    incentive: Float[Array, " n"]
    trials: Int[Array, ""]
    """How many times the incentive is issued in the round."""
    probing: Bool[Array, ""]
    """Whether the round is a probe, which the policy must be told the outcome of."""
    hold: Int[Array, ""]
    """For how many rounds, from this one on, the policy would ask for the same."""


class Observation(NamedTuple):
    """The outcome of a probe, with a row for each trial."""

    response: Float[Array, "trials n *lanes"]
    """The agents' actions x̂."""
    incentive: Float[Array, "trials n *lanes"]
    """The incentive as the estimator sees it, p̂ = p + e."""
    interior: Bool[Array, "trials *lanes"]
    """No action is on a bound."""
    valid: Bool[Array, "trials *lanes"]
    """The response can be trusted. It can't if the solver failed."""


class Report(NamedTuple):
    """What a policy believes. Whatever has no meaning for it is NaN."""

    theta: Float[Array, "n D *lanes"]
    """The estimate Θ̂, in monomials."""
    incentive: Float[Array, "n *lanes"]
    """Its best guess at p*."""
    information: Float[Array, "*lanes"]
    min_eigenvalue: Float[Array, "*lanes"]


class Policy(Variant):
    """A rule for posting incentives, as three pure steps over a state.

    A subclass that sets `kind` can be named in a spec, with its fields as the keys of `[policy]`.
    """

    table = "policy"
    default_kind = "raid"

    degree: eqx.AbstractVar[int]
    """The degree of the monomials in which it reports its estimate."""
    max_trials: ClassVar[int] = 1
    """The trials in one probe."""

    @property
    def label(self) -> str:
        """Its kind, or else the name of its class."""
        return self.kind if self.kinds.get(self.kind) is type(self) else type(self).__name__

    @abc.abstractmethod
    def init(self, task: Task) -> State:
        """The state before round 1."""

    @abc.abstractmethod
    def ask(self, state: State, t: Int[Array, ""], key: Key[Array, ""], task: Task) -> tuple[State, Request]:
        """Choose the incentive of round `t`. The key changes after each probe, and only then."""

    @abc.abstractmethod
    def tell(self, state: State, observation: Observation, task: Task) -> State:
        """Learn from the outcome of a probe."""

    @abc.abstractmethod
    def report(self, state: State, task: Task, eigenvalue: bool = False) -> Report:
        """Describe the state. The least eigenvalue is costly, so it is NaN unless asked for."""

    def accepts(self, observation: Observation, task: Task) -> Bool[Array, ""]:
        """Whether `tell` learns from this outcome. It serves only to count the informative probes."""
        return (observation.interior & observation.valid).all()

    def check(self, box: Box) -> None:
        """Raise `InputError` if the settings don't fit the box. The box's arrays are NumPy's."""
