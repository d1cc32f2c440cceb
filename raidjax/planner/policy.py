"""The interface of policies."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Int, Key

from raidjax.config.checks import check_shape, reals, traced
from raidjax.config.settings import Variant, setting
from raidjax.errors import InputError
from raidjax.planner.parts import Parts
from raidjax.planner.protocol import Observation, Report, Request, State, forever
from raidjax.problem.feasible import Box
from raidjax.problem.features import Features, Monomials
from raidjax.problem.price_range import PriceRange
from raidjax.problem.task import Task
from raidjax.problem.terms import Terms


class Policy(Variant):
    """A rule for posting incentives, as pure steps over a state.

    A subclass that sets `kind` can be named in a spec, with its fields as the keys of `[policy]`.

    Attributes:
        min_incentive: The least price that may be issued: a number, or one for each coordinate.
        max_incentive: The greatest. Whatever the policy asks for is clipped to these.
    """

    table = "policy"
    default_kind = "raid-auto"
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
    reads_social_cost: ClassVar[bool] = False
    """The same for the `social_cost` and the `social_slope`, where those are made of the private costs."""
    _deterministic: ClassVar[bool] = False
    """Whether it draws nothing and never reads the observed price. A subclass does not inherit the promise."""

    def __post_init__(self) -> None:
        super().__post_init__()
        # A network such as `eqx.nn.MLP` has functions among its leaves, and compiled code takes only arrays.
        for field in dataclasses.fields(self):
            if not field.metadata.get("static") and any(map(callable, jax.tree.leaves(getattr(self, field.name)))):
                value = jax.tree.map(lambda leaf: Partial(leaf) if callable(leaf) else leaf, getattr(self, field.name))
                object.__setattr__(self, field.name, value)

    @classmethod
    def implied_kind(cls, table: Mapping[str, Any]) -> str:
        """Algorithm 1 if the table has a setting that only the paper's policies take."""
        papers = {*cls.kinds["raid"].names(), *cls.kinds["raid-repeated"].names()}
        return "raid" if set(table) & papers - set(cls.kinds[cls.default_kind].names()) else cls.default_kind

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
    def price_range(self) -> PriceRange:
        """Its own limits on the prices. A task's `price_range` has those, and any constraints too."""
        return PriceRange(self.min_incentive, self.max_incentive)

    @property
    def names_used(self) -> set[str]:
        """The words in its terms. The planner knows any parameter or type among them."""
        return set()

    @property
    def settling(self) -> Int[Array, ""] | None:
        """For how many rounds a request that it learns from is held, if it waits for the agents to settle."""
        return None

    @property
    def adapts(self) -> bool:
        """Whether it finds out for itself, from the readings, about lag, noise, drift and a model that is wrong."""
        return False

    @property
    def window(self) -> Float[Array, ""] | None:
        """Over about how many rounds its observations fade, if they do."""
        return None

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

    def assembled(self, box: Box) -> Parts:
        """A `Learner`'s parts as they act. Other policies have none."""
        return Parts()

    def reported_features(self, box: Box) -> Features:
        """The features in which its `Report` gives Θ̂."""
        return Monomials(box, self.degree) if box.domain.explicit and not box.scope.population else Terms.of(box, ["1"])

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

    def check(self, box: Box) -> None:
        """Raise `InputError`, with the reason, if it can't serve these actions. The box's arrays are NumPy's."""

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        """The values of each setting that `compare` should try, to give this policy a fair chance."""
        return {}

    def for_noisy_responses(self, box: Box) -> Self:
        """The form that it takes where there is endogenous noise, or noise on the responses."""
        return self

    def span(self, request: Request) -> Int[Array, ""]:
        """The rounds from a request until the policy is next asked, which are more than one only if it learns."""
        return jnp.where(request.learns, request.hold + (0 if self.settling is None else self.settling - 1), 1)

    def request(self, state: State, t: Array, key: Array, task: Task) -> tuple[State, Request]:
        """`ask`, with the limits applied and every default filled in. Engines and the live planner call this."""
        state, (incentive, probing, hold, learns) = self.ask(state, t, key, task)
        if jnp.shape(incentive) != (shape := task.unpriced.shape):
            raise InputError(f"{self.label} asked for an incentive of shape {jnp.shape(incentive)}, not {shape}")
        probing, hold = jnp.asarray(probing, bool), jnp.clip(jnp.asarray(hold, int), 1, forever())
        learns = probing if learns is None else jnp.asarray(learns, bool)
        hold = hold if self.aggregates else jnp.where(learns, 1, hold)
        return state, Request(task.price_range.clip(jnp.asarray(incentive, task.target.dtype)), probing, hold, learns)

    def check_shapes(self, **shapes: list[tuple[int, ...]]) -> None:
        """Raise `InputError` unless each of these settings is a number or has one of its shapes."""
        for key, allowed in shapes.items():
            check_shape(getattr(self, key), allowed, f"policy.{key}")


def check_limits(policy: Policy, n: int) -> None:
    """Raise `InputError` unless a policy's limits fit so many prices, and leave room between them."""
    policy.check_shapes(min_incentive=[(n,)], max_incentive=[(n,)])
    low, high = policy.price_range.bounds
    if not traced((low, high)) and np.any(low >= high):
        raise InputError("policy.min_incentive must be below policy.max_incentive")
