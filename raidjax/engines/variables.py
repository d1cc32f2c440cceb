"""The variables of a result. Each is declared here and nowhere else: its shape, its meaning and how it is computed."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from raidjax.errors import InputError
from raidjax.planner.policy import Policy
from raidjax.planner.protocol import Report
from raidjax.problem.task import Task
from raidjax.world.agents import Agents
from raidjax.world.environment import Environment
from raidjax.world.scoring import Tally

Arrays = dict[str, np.ndarray]
"""Result variables by name, with the runs first."""

CURVE = ("run", "t")
_RUN, _ACTIONS, _TRACE = ("run",), ("run", "action"), ("run", "round", "action")


def root(square: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def _norm(vector: Array) -> Array:
    return root((vector**2).sum())


@dataclasses.dataclass
class Moment:
    """A run at the end of round `t`, with the environment of that round."""

    policy: Policy
    environment: Environment
    report: Report
    t: Int[Array, ""]
    probes: Int[Array, ""]
    tally: Tally
    first_exploitation: Int[Array, ""]
    agents: Agents | None = None
    known_response: Float[Array, " n"] | None = None

    def value(self, name: str) -> Array:
        """That of a variable."""
        return jnp.asarray(VARIABLES[name].value(self), self.tally.regret.dtype)

    @functools.cached_property
    def theta(self) -> Float[Array, "n D"]:
        """The reported estimate."""
        shape = self.environment.theta.shape
        try:
            return jnp.broadcast_to(jnp.asarray(self.report.theta, self.tally.regret.dtype), shape)
        except ValueError:
            raise InputError(
                f"{self.policy.label} reported a Report.theta of shape {jnp.shape(self.report.theta)}; a row for each "
                f"coordinate and a column for each feature of its degree make {shape}"
            ) from None

    @functools.cached_property
    def incentive(self) -> Float[Array, " prices"]:
        """The best guess, within the range of the prices."""
        return self.environment.task.price_range.clip(jnp.asarray(self.report.incentive, self.tally.regret.dtype))

    @functools.cached_property
    def response(self) -> Float[Array, " n"]:
        """The equilibrium under that guess, or NaN if its solve failed."""
        if self.known_response is not None:
            return self.known_response
        return self.environment.outcome(self.incentive).or_nan()


class Variable(NamedTuple):
    """One over `t` is kept at every recorded time, and any other at the horizon."""

    dims: tuple[str, ...]
    meaning: str
    value: Any = None
    """A function of a `Moment`. None if the variable is traced or `derived`."""
    dtype: type = float
    solves: bool = False
    """Whether that takes a Nash solve, in which case `rollout` leaves it out."""
    posted: bool = False
    """Whether it runs over `price` in place of `action`, where prices are not personal."""
    applies: Callable[[Environment], bool] | None = None
    """Whether a study has it, unless all do."""
    derived: Callable[[Task, Arrays], np.ndarray] | None = None
    """How it follows, on the host, from the variables before it. A study has it if its game's `Domain` names it."""
    since: int = 1
    """The format of results that brought it. It is NaN in older results and checkpoints."""

    @property
    def always(self) -> bool:
        """Whether every result has it."""
        return self.value is not None and self.applies is None

    def dims_where(self, personal: bool) -> tuple[str, ...]:
        """Its dimensions where the prices are personal, or are not."""
        return tuple("price" if dim == "action" and self.posted and not personal else dim for dim in self.dims)


def _incentive_error(now: Moment) -> Array:
    return _norm(now.environment.task.effective(now.report.incentive - now.environment.optimal_incentive))


def _trials(now: Moment) -> Array:
    settling = now.policy.settling  # only the last round of a probe has all its trials
    return now.t + (now.policy.trials - 1) * (now.probes if settling is None else now.probes // settling)


def _excess_cost(now: Moment) -> Array:
    return now.environment.task.cost(now.response, now.incentive) - now.environment.optimal_social_cost


def _lag(now: Moment) -> Array:
    assert now.agents is not None
    return _norm(now.agents.x - now.environment.equilibrium(now.agents.price).or_nan())


def _first_exploitation(now: Moment) -> Array:
    first = now.first_exploitation
    return jnp.where((first > 0) & (first <= now.t), first.astype(now.tally.regret.dtype), jnp.nan)


def _toll(task: Task, arrays: Arrays) -> np.ndarray:
    tolls = np.zeros_like(arrays["final_response"])
    tolls[:, task.prices.gather(np.arange(task.box.n))] = arrays["final_incentive"]  # type: ignore[arg-type]
    return tolls


VARIABLES = {
    "estimation_error": Variable(
        CURVE,
        "squared Frobenius error of the estimate, as in theta",
        lambda now: now.environment.estimation_error(now.theta),
    ),
    "incentive_error": Variable(CURVE, "distance from the estimate's incentive to the optimal one", _incentive_error),
    "regret": Variable(CURVE, "sum over rounds of the squared gap in social cost", lambda now: now.tally.regret),
    "regret_standard_error": Variable(
        CURVE,
        "standard error of regret from sampling the exploiting rounds",
        lambda now: root(now.tally.regret_variance),
    ),
    "cost_gap": Variable(CURVE, "sum over rounds of the gap in social cost", lambda now: now.tally.cost_gap),
    "cost_gap_standard_error": Variable(
        CURVE,
        "standard error of cost_gap from sampling the exploiting rounds",
        lambda now: root(now.tally.cost_gap_variance),
    ),
    "probes": Variable(CURVE, "probing rounds", lambda now: now.probes, np.int64),
    "trials": Variable(CURVE, "incentives issued, counting every trial", _trials, np.int64),
    "informative_probes": Variable(
        CURVE, "probes that the estimator accepted", lambda now: now.tally.informative_probes, np.int64
    ),
    "information": Variable(CURVE, "what the switch compares with the threshold", lambda now: now.report.information),
    "min_eigenvalue": Variable(CURVE, "least eigenvalue of the Gram matrix", lambda now: now.report.min_eigenvalue),
    "tracking_error": Variable(
        CURVE,
        "distance from the target of the equilibrium under the best guess",
        lambda now: _norm(now.response - now.environment.aim),
        solves=True,
        since=2,
    ),
    "excess_cost": Variable(
        CURVE,
        "social cost under the best guess, less the least that these prices can reach",
        _excess_cost,
        solves=True,
        since=2,
    ),
    "violation": Variable(
        CURVE,
        "the most by which the equilibrium under the best guess breaks goal.constraints",
        lambda now: now.environment.task.violation(now.response, now.incentive),
        solves=True,
        applies=lambda environment: environment.task.constrained,
    ),
    "lag": Variable(
        CURVE,
        "distance of the agents' actions from the equilibrium under that round's price",
        _lag,
        solves=True,
        applies=lambda environment: environment.dynamics.lags,
    ),
    "theta": Variable(
        (*_ACTIONS, "feature"), "final estimate, in monomials or in the policy's terms", lambda now: now.theta
    ),
    "first_exploitation": Variable(_RUN, "first exploiting round after the first probe", _first_exploitation),
    "boundary_contacts": Variable(
        _RUN, "accepted probes with a trial on the boundary", lambda now: now.tally.boundary_contacts, np.int64
    ),
    "solver_failures": Variable(
        _RUN, "Nash solves that did not converge", lambda now: jnp.ceil(now.tally.solver_failures), np.int64
    ),
    "final_incentive": Variable(
        _ACTIONS, "best guess at the optimal incentive, at the horizon", lambda now: now.incentive, posted=True, since=2
    ),
    "final_response": Variable(
        _ACTIONS, "equilibrium under that guess", lambda now: now.response, solves=True, since=2
    ),
    "final_context": Variable(
        ("run", "series"),
        "context of the last round, which that guess is for",
        lambda now: now.environment.task.context.values,
        applies=lambda environment: environment.task.context is not None,
    ),
    "toll": Variable(_ACTIONS, "that guess, as a toll on every link", derived=_toll),
    "revenue": Variable(
        _RUN,
        "sum over the links of that toll times the flow",
        derived=lambda _, arrays: (arrays["toll"] * arrays["final_response"]).sum(1),
    ),
    "incentive": Variable(_TRACE, "incentive issued", posted=True),
    "response": Variable(_TRACE, "the agents' response, in the first trial"),
    "probing": Variable(_TRACE[:2], "whether the round was a probe", dtype=bool),
    "context": Variable((*_TRACE[:2], "series"), "context of the round"),
}

_UNSOLVED = [name for name, each in VARIABLES.items() if each.dims == CURVE and each.always and not each.solves]
Curves = cast(Any, collections.namedtuple("Curves", _UNSOLVED))
"""What `rollout` returns."""

RESERVED = {*VARIABLES, "run", "t", "round", "action", "feature", "statistic", "point", "member", "policy", "measure"}
RESERVED |= {"target", "optimal_incentive", "spec", "fingerprint", "mean", "lower", "upper", "worst", "tuned"}
RESERVED |= {"optimal_response", "unpriced_response", "series"}
RESERVED |= {"price", "optimal_social_cost", "personal_social_cost", "unpriced_social_cost", "price_of_anarchy"}
"""The names that results, sweeps and comparisons use, and that a metric therefore can't."""


def recorded(environment: Environment) -> dict[str, Variable]:
    """The variables that an engine computes in a study."""
    return {
        name: each for name, each in VARIABLES.items() if each.always or (each.applies and each.applies(environment))
    }


def with_derived(task: Task, arrays: Arrays) -> Arrays:
    """An engine's arrays, and the variables that follow from them."""
    for name, variable in VARIABLES.items():
        if variable.derived and name in task.box.domain.variables:
            arrays = arrays | {name: variable.derived(task, arrays)}
    return arrays


def describe(name: str) -> Variable:
    """An entry of `VARIABLES`, or the like for a metric of a policy's or a user's own."""
    return VARIABLES.get(name, Variable(CURVE, name.replace("_", " ")))
