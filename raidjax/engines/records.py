"""What the engines write down at the recorded times."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from raidjax.engines.metrics import Metric
from raidjax.errors import InputError
from raidjax.numerics.loops import select_tree
from raidjax.planner.policy import Policy
from raidjax.planner.protocol import Report
from raidjax.world.environment import Environment
from raidjax.world.scoring import Tally

NEVER = 2**62
"""A round that no run reaches."""

_SLOTS = 128

Arrays = dict[str, np.ndarray]
"""Result variables by name, with the runs first."""


class Curves(NamedTuple):
    """The result's variables that are kept at every recorded time."""

    estimation_error: Array
    incentive_error: Array
    regret: Array
    regret_standard_error: Array
    cost_gap: Array
    cost_gap_standard_error: Array
    probes: Array
    trials: Array
    informative_probes: Array
    information: Array
    min_eigenvalue: Array


class Outcome(NamedTuple):
    """More curves, of the equilibrium under the policy's best guess. They are NaN if its solve failed."""

    tracking_error: Array
    excess_cost: Array


class Finals(NamedTuple):
    """The result's variables that are kept only at the horizon."""

    theta: Array
    first_exploitation: Array
    boundary_contacts: Array
    solver_failures: Array
    final_incentive: Any = None
    final_response: Any = None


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
        limited, lagging = self.environment.task.limits is not None, self.environment.dynamics.lags
        return (*Curves._fields, *Outcome._fields, *["violation"] * limited, *["lag"] * lagging, *self.metrics)

    @property
    def recorded(self) -> np.ndarray:
        """The rounds to record, on the host and without the padding."""
        times = np.asarray(self.times)
        return times[times < NEVER]


def pad_times(times: np.ndarray) -> np.ndarray:
    """`times` as `Study` wants them."""
    return np.pad(times, (0, _SLOTS - len(times) % _SLOTS), constant_values=NEVER)


def measure(
    study: Study, report: Report, t: Array, probes: Array, tally: Tally, first_exploitation: Array
) -> tuple[Curves, Finals]:
    """Score a policy's report at the end of round `t`."""
    environment, dtype = study.environment.at(t), tally.regret.dtype
    try:
        theta = jnp.broadcast_to(jnp.asarray(report.theta, dtype), environment.theta.shape)
    except ValueError:
        raise InputError(
            f"{study.policy.label} reported a Report.theta of shape {jnp.shape(report.theta)}; a row for each "
            f"coordinate and a column for each feature of its degree make {environment.theta.shape}"
        ) from None
    settle = study.policy.cures.settle  # only the last round of a probe has all its trials
    curves = Curves(
        estimation_error=environment.estimation_error(theta),
        incentive_error=root((environment.task.effective(report.incentive - environment.optimal_incentive) ** 2).sum()),
        regret=tally.regret,
        regret_standard_error=root(tally.regret_variance),
        cost_gap=tally.cost_gap,
        cost_gap_standard_error=root(tally.cost_gap_variance),
        probes=probes,
        trials=t + (study.policy.trials - 1) * (probes if settle is None else probes // settle),
        informative_probes=tally.informative_probes,
        information=report.information,
        min_eigenvalue=report.min_eigenvalue,
    )
    exploited = (first_exploitation > 0) & (first_exploitation <= t)
    first = jnp.where(exploited, first_exploitation.astype(dtype), jnp.nan)
    finals = Finals(theta, first, tally.boundary_contacts, jnp.ceil(tally.solver_failures))
    return jax.tree.map(lambda value: jnp.asarray(value, dtype), (curves, finals))


def root(square: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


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
        environment = study.environment
        theta, incentive, response = (
            zero + np.zeros(each.shape)
            for each in (environment.theta, environment.optimal_incentive, environment.task.target)
        )
        finals = Finals(theta, zero, zero, zero, incentive, response)
        return cls(zero + np.zeros((len(study.times), len(study.curves))), finals, zero.astype(np.int64))

    def next_time(self, study: Study) -> Int[Array, ""]:
        """The round that it must record next, or `NEVER`."""
        return jnp.asarray(study.times)[self.filled]

    def write(self, row: Float[Array, " curves"], finals: Finals, ready: Bool[Array, ""]) -> "Records":
        """Add a record, if it is `ready`."""
        written = self.curves.at[jnp.where(ready, self.filled, len(self.curves))].set(row, mode="drop")
        return Records(written, select_tree(ready, finals, self.finals), self.filled + ready.astype(int))
