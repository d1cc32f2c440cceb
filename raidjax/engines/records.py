"""What the engines write down at the recorded times."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from raidjax.engines.metrics import Metric
from raidjax.engines.variables import CURVE, recorded
from raidjax.numerics.loops import select_tree
from raidjax.planner.policy import Policy
from raidjax.world.environment import Environment

NEVER = 2**62
"""A round that no run reaches."""

_SLOTS = 128

Finals = dict[str, Any]
"""The variables that are kept only at the horizon, by name."""


class Study(eqx.Module):
    """Everything that an engine needs besides the keys of its runs."""

    environment: Environment
    policy: Policy
    times: Int[Array | np.ndarray, " slots"]
    """The rounds to record, padded with `NEVER` so that their number seldom changes a shape."""
    eigenvalue: bool = eqx.field(default=False, static=True)
    trace: bool = eqx.field(default=False, static=True)
    own_metrics: tuple[tuple[str, Metric], ...] = eqx.field(default=(), static=True)
    """The user's, by name."""
    metrics_digest: str = eqx.field(default="", static=True)
    """Of what all the metrics compute."""

    @property
    def metrics(self) -> dict[str, Metric]:
        """The policy's and the user's."""
        return self.policy.metrics() | dict(self.own_metrics)

    @property
    def curves(self) -> tuple[str, ...]:
        """The names of the columns of the records."""
        return (*(name for name, each in recorded(self.environment).items() if each.dims == CURVE), *self.metrics)

    @property
    def finals(self) -> dict[str, tuple[int, ...]]:
        """The shapes, for one run, of the variables that are kept only at the horizon."""
        (n, features), prices = self.environment.theta.shape, len(self.environment.optimal_incentive)
        context = self.environment.task.context
        sizes = {"action": n, "feature": features, "price": prices, "series": len(context.names) if context else 0}
        kept = {name: each for name, each in recorded(self.environment).items() if each.dims != CURVE}
        return {name: tuple(sizes[dim] for dim in each.dims_where(personal=False)[1:]) for name, each in kept.items()}

    @property
    def recorded(self) -> np.ndarray:
        """The rounds to record, on the host and without the padding."""
        times = np.asarray(self.times)
        return times[times < NEVER]


def pad_times(times: np.ndarray) -> np.ndarray:
    """`times` as `Study` wants them."""
    return np.pad(times, (0, _SLOTS - len(times) % _SLOTS), constant_values=NEVER)


class Records(NamedTuple):
    """The records of one run."""

    curves: Float[Array, "slots curves"]
    finals: Finals
    """As of its latest record."""
    filled: Int[Array, ""]

    @classmethod
    def empty(cls, study: Study) -> "Records":
        """Records with nothing in them, in NumPy's arrays."""
        zero: Any = np.zeros(())
        finals = {name: zero + np.zeros(shape) for name, shape in study.finals.items()}
        return cls(zero + np.zeros((len(study.times), len(study.curves))), finals, zero.astype(np.int64))

    def next_time(self, study: Study) -> Int[Array, ""]:
        """The round that it must record next, or `NEVER`."""
        return jnp.asarray(study.times)[self.filled]

    def write(self, row: Float[Array, " curves"], finals: Finals, ready: Bool[Array, ""]) -> "Records":
        """Add a record, if it is `ready`."""
        written = self.curves.at[jnp.where(ready, self.filled, len(self.curves))].set(row, mode="drop")
        return Records(written, select_tree(ready, finals, self.finals), self.filled + ready.astype(int))
