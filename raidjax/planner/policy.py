"""The interface of policies."""

import abc
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int, Key

from raidjax.config.checks import reals, traced, wholes
from raidjax.config.settings import Variant, setting
from raidjax.errors import InputError
from raidjax.numerics.loops import batchable, when
from raidjax.planner.cures import Cures
from raidjax.planner.parts import Parts
from raidjax.planner.protocol import Observation, Report, Request, State, forever
from raidjax.problem.feasible import Box
from raidjax.problem.features import Features, Monomials
from raidjax.problem.goal import Task
from raidjax.problem.prices import Prices
from raidjax.problem.terms import Terms


class Policy(Variant):
    """A rule for posting incentives, as pure steps over a state.

    A subclass that sets `kind` can be named in a spec, with its fields as the keys of `[policy]`.

    Attributes:
        min_incentive: The least price that may be issued: a number, or one for each coordinate.
        max_incentive: The greatest. Whatever the policy asks for is clipped to these.
    """

    table = "policy"
    default_kind = "raid"
    places = ("policy",)

    min_incentive: Array | None = setting(reals(0, 1, infinite=True), None)
    max_incentive: Array | None = setting(reals(0, 1, infinite=True), None)

    _behaviour: str = eqx.field(default="", init=False, static=True, repr=False)
    """For a policy with a user's code in it, a digest of what its steps were last seen to compute."""

    degree = 1
    """The degree of the monomials in which it reports its estimate. A policy that has none can leave this alone."""
    skips: ClassVar[bool] = False
    """Whether its holds are long, so that the skipping engine is the quicker."""
    clairvoyant: ClassVar[bool] = False
    """Whether it is handed p*, which no real planner could be."""
    reads_externality: ClassVar[bool] = False
    """Whether it is handed the `externality` with each observation, which takes the private costs to know."""
    _deterministic: ClassVar[bool] = False
    """Whether it draws nothing and never reads the observed price. A subclass does not inherit the promise."""
    general: ClassVar[bool] = False
    """Whether it can do without the paper's setting: personal prices, no constraints, and an interior target."""

    def __post_init__(self) -> None:
        super().__post_init__()
        # A network such as `eqx.nn.MLP` has functions among its leaves, and compiled code takes only arrays.
        for field in dataclasses.fields(self):
            if not field.metadata.get("static") and any(map(callable, jax.tree.leaves(getattr(self, field.name)))):
                value = jax.tree.map(lambda leaf: Partial(leaf) if callable(leaf) else leaf, getattr(self, field.name))
                object.__setattr__(self, field.name, value)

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

    @property
    def limits(self) -> tuple[Any, Any]:
        """The least and the greatest incentive, which may be infinite."""
        return (
            -np.inf if self.min_incentive is None else self.min_incentive,
            np.inf if self.max_incentive is None else self.max_incentive,
        )

    @property
    def names_used(self) -> set[str]:
        """The words in its terms. The planner knows any parameter or type among them."""
        return set()

    @property
    def cures(self) -> Cures:
        """What it does about lag and drift."""
        return Cures()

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

    def parts(self, box: Box) -> Parts:
        """Its estimator, its source of probes and its schedule, so far as it has them."""
        return Parts()

    def switches(self, box: Box) -> bool:
        """Whether it does nothing but switch, as its schedule says, between independent probes and exploiting."""
        return False

    def reported_features(self, box: Box) -> Features:
        """The features in which its `Report` gives Θ̂."""
        return Terms.of(box, ["1"]) if box.scope.crowd or box.scope.roads else Monomials(box, self.degree)

    def metrics(self) -> dict[str, Callable[[Any], Array]]:
        """More variables for a result to record, each a function from a `Snapshot` to a number."""
        return {}

    def replans(self, state: State, t: Int[Array, ""], key: Key[Array, ""], task: Task) -> Any:
        """Whether `ask` would now take a rare and costly branch. It is a hint, which can change only the speed.

        Runs that are played together pay for a branch if any of them takes it, so they wait to take it together.
        """
        return False

    def accepts(self, observation: Observation, task: Task) -> Bool[Array, ""]:
        """Whether `tell` learns from this outcome. It serves only to count the informative probes."""
        return (observation.interior & observation.valid).all()

    def fade(self, state: State, weight: Float[Array, ""], task: Task) -> State:
        """For a policy with a `memory`, the state with all its observations' weights multiplied by this one."""
        raise NotImplementedError

    def wary(self, observation: Observation, task: Task) -> Observation:
        """An observation as it is to be told it."""
        return observation

    def check(self, box: Box) -> None:
        """Raise `InputError` if the settings don't fit the box. The box's arrays are NumPy's."""

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        """The values of each setting that `compare` should try, to give this policy a fair chance."""
        return {}

    def for_noisy_responses(self, box: Box) -> Self:
        """The form that it takes where there is endogenous noise, or noise on the responses."""
        return self

    def for_problem(self, box: Box, prices: Prices) -> "Policy":
        """The form that it takes where it posts these prices on these actions."""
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
        if jnp.shape(incentive) != (shape := task.unpriced.shape):
            raise InputError(f"{self.label} asked for an incentive of shape {jnp.shape(incentive)}, not {shape}")
        probing, hold = jnp.asarray(probing, bool), jnp.clip(jnp.asarray(hold, int), 1, forever())
        learns = probing if learns is None else jnp.asarray(learns, bool)
        hold = hold if self.aggregates else jnp.where(learns, 1, hold)
        request = Request(self.limit(jnp.asarray(incentive)).astype(task.target.dtype), probing, hold, learns)
        if self.cures.memory is None:
            return state, request
        request, weight = self.cures.fading(request, t)
        return when(weight < 1, lambda: self.fade(state, weight, task), state), request

    @classmethod
    def _redefines(cls, *methods: str) -> bool:
        """Whether a user's subclass has its own version of any of these, so that the stock parts don't describe it."""
        theirs = (base for base in cls.__mro__ if not base.__module__.startswith("raidjax."))
        return any(method in {*vars(base), *inspect.get_annotations(base)} for base in theirs for method in methods)

    def check_shapes(self, **shapes: list[tuple[int, ...]]) -> None:
        """Raise `InputError` unless each of these settings is a number or has one of its shapes."""
        for key, allowed in shapes.items():
            if (shape := np.shape(getattr(self, key))) not in [(), *allowed]:
                raise InputError(
                    f"policy.{key} must be a number or have shape {' or '.join(map(str, allowed))}; got {shape}"
                )


def _settle(value: Any, name: str) -> Any:
    """It is kept as an array, so that a sweep over it compiles once. One round is the same as none."""
    if traced(value):
        return value
    return None if (rounds := wholes(1, 10**9)(value, name)) == 1 else reals()(rounds, name)


class Curable(Policy):
    """A policy that estimates the costs, and so can be misled by agents who lag or by costs that drift.

    Attributes:
        settle: The rounds for which a probe is held. Only the response in the last of them is used.
        memory: Observations fade over about so many rounds, and a threshold stops growing there. By default they
            never do.
    """

    settle: Array | None = setting(_settle, None)
    memory: Array | None = setting(reals(ge=10, le=1e15), None)

    @property
    def cures(self) -> Cures:
        # A subclass may have something of its own by either name.
        settle, memory = (None if self._redefines(name) else getattr(self, name) for name in Cures._fields)
        return Cures(None if settle is None else settle.astype(int), memory)


def check_limits(policy: Policy, n: int) -> None:
    """Raise `InputError` unless a policy's limits fit so many prices, and leave room between them."""
    policy.check_shapes(min_incentive=[(n,)], max_incentive=[(n,)])
    low, high = policy.limits
    if not traced((low, high)) and np.any(low >= high):
        raise InputError("policy.min_incentive must be below policy.max_incentive")
