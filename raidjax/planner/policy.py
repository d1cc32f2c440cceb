"""The interface between a planner and whatever answers it."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Key

from raidjax.errors import InputError
from raidjax.numerics.box import Box
from raidjax.numerics.loops import batchable
from raidjax.numerics.settings import Variant, reals, setting, traced
from raidjax.planner.goal import Task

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


class Report(NamedTuple):
    """What a policy believes. Leave out whatever has no meaning for it."""

    incentive: Float[Array, " n"]
    """Its best guess at p*."""
    theta: Any = np.nan
    """The estimate Θ̂, in the monomials of its `degree`."""
    information: Any = np.nan
    min_eigenvalue: Any = np.nan


def forever() -> int:
    """A hold that outlasts any study in the present precision."""
    return int(jnp.iinfo(jnp.result_type(int)).max // 4)


class Policy(Variant):
    """A rule for posting incentives, as pure steps over a state.

    A subclass that sets `kind` can be named in a spec, with its fields as the keys of `[policy]`.

    Attributes:
        min_incentive: The least price that may be issued: a number, or one for each coordinate.
        max_incentive: The greatest. Whatever the policy asks for is clipped to these.
    """

    table = "policy"
    default_kind = "raid"

    min_incentive: Array | None = setting(reals(0, 1, infinite=True), None)
    max_incentive: Array | None = setting(reals(0, 1, infinite=True), None)

    degree: eqx.AbstractVar[int]  # type: ignore[misc]
    """The degree of the monomials in which it reports its estimate."""
    skips: ClassVar[bool] = False
    """Whether its holds are long, so that the skipping engine is the quicker."""
    clairvoyant: ClassVar[bool] = False
    """Whether it is handed p*, which no real planner could be."""

    @property
    def trials(self) -> int:
        """How many times a probe is issued. With more than one, the policy can learn only from probes."""
        return 1

    @property
    def aggregates(self) -> bool:
        """Whether it can learn from a whole hold, of which it is told the mean at the end."""
        return False

    @property
    def label(self) -> str:
        """Its kind, or else the name of its class."""
        return self.kind if self.kinds.get(self.kind) is type(self) else type(self).__name__

    @property
    def limited(self) -> bool:
        """Whether there are limits on its incentives."""
        return self.min_incentive is not None or self.max_incentive is not None

    @abc.abstractmethod
    def init(self, task: Task) -> State:
        """The state before round 1."""

    @abc.abstractmethod
    def ask(self, state: State, t: Int[Array, ""], key: Key[Array, ""], task: Task) -> tuple[State, Request]:
        """Choose the incentive of round `t`. The key changes after each `tell`, and only then.

        It may be called again during a hold, and must then ask for the same and leave the state alone.
        """

    @abc.abstractmethod
    def tell(self, state: State, observation: Observation, task: Task) -> State:
        """Learn from the outcome of a request."""

    @abc.abstractmethod
    def report(self, state: State, task: Task, eigenvalue: bool = False) -> Report:
        """Describe the state. The least eigenvalue is costly, so it is wanted only if asked for."""

    def replans(self, state: State, t: Int[Array, ""], key: Key[Array, ""], task: Task) -> Any:
        """Whether `ask` would now take a rare and costly branch. It is a hint, which can change only the speed.

        Runs that are played together pay for a branch if any of them takes it, so they wait to take it together.
        """
        return False

    def accepts(self, observation: Observation, task: Task) -> Bool[Array, ""]:
        """Whether `tell` learns from this outcome. It serves only to count the informative probes."""
        return (observation.interior & observation.valid).all()

    def check(self, box: Box) -> None:
        """Raise `InputError` if the settings don't fit the box. The box's arrays are NumPy's."""

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        """The values of each setting that `compare` should try, to give this policy a fair chance."""
        return {}

    def for_noisy_responses(self, box: Box) -> Self:
        """The form that it takes where there is endogenous noise."""
        return self

    @batchable(1)
    def limit(self, incentive: Float[Array, " n"]) -> Float[Array, " n"]:
        """The nearest incentive that may be issued."""
        for bound, clip in ((self.min_incentive, jnp.maximum), (self.max_incentive, jnp.minimum)):
            if bound is not None:
                incentive = clip(incentive, bound)
        return incentive

    def request(self, state: State, t: Array, key: Array, task: Task) -> tuple[State, Request]:
        """`ask`, with the limits applied and every default filled in. Engines and the live planner call this."""
        state, (incentive, probing, hold, learns) = self.ask(state, t, key, task)
        if jnp.shape(incentive) != (task.box.n,):
            raise InputError(
                f"{self.label} asked for an incentive of shape {jnp.shape(incentive)}, not {(task.box.n,)}"
            )
        probing, hold = jnp.asarray(probing, bool), jnp.clip(jnp.asarray(hold, int), 1, forever())
        learns = probing if learns is None else jnp.asarray(learns, bool)
        hold = hold if self.aggregates else jnp.where(learns, 1, hold)
        return state, Request(self.limit(jnp.asarray(incentive)).astype(task.target.dtype), probing, hold, learns)

    def check_shapes(self, **shapes: list[tuple[int, ...]]) -> None:
        """Raise `InputError` unless each of these settings is a number or has one of its shapes."""
        for key, allowed in shapes.items():
            if (shape := np.shape(getattr(self, key))) not in [(), *allowed]:
                raise InputError(
                    f"policy.{key} must be a number or have shape {' or '.join(map(str, allowed))}; got {shape}"
                )


def check_limits(policy: Policy, n: int) -> None:
    """Raise `InputError` unless a policy's limits fit a game of n coordinates, and leave room between them."""
    policy.check_shapes(min_incentive=[(n,)], max_incentive=[(n,)])
    low = -np.inf if policy.min_incentive is None else policy.min_incentive
    high = np.inf if policy.max_incentive is None else policy.max_incentive
    if not traced((low, high)) and np.any(low >= high):
        raise InputError("policy.min_incentive must be below policy.max_incentive")
