"""What the engines write down at the recorded times."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from raidjax.numerics.lanes import spread
from raidjax.planner.policy import Policy, Report
from raidjax.simulation.environment import Environment
from raidjax.simulation.tally import Tally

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


class Finals(NamedTuple):
    """The result's variables that are kept only at the horizon."""

    theta: Array
    first_exploitation: Array
    boundary_contacts: Array
    solver_failures: Array


class Study(eqx.Module):
    """Everything that an engine needs besides the keys of its runs."""

    environment: Environment
    policy: Policy
    times: Int[Array | np.ndarray, " slots"]
    """The rounds to record, padded with `NEVER` so that their number seldom changes a shape."""
    eigenvalue: bool = eqx.field(default=False, static=True)
    trace: bool = eqx.field(default=False, static=True)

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
    environment, lanes, dtype = study.environment, probes.ndim, tally.regret.dtype
    zero = jnp.zeros(probes.shape, dtype)
    theta = report.theta + jnp.zeros(environment.theta.shape + probes.shape, dtype)
    miss = ((report.incentive - spread(environment.at(t).optimal_incentive, lanes)) ** 2).sum(0)
    curves = Curves(
        estimation_error=environment.estimation_error(theta),
        incentive_error=root(miss),
        regret=tally.regret,
        regret_standard_error=root(tally.regret_variance),
        cost_gap=tally.cost_gap,
        cost_gap_standard_error=root(tally.cost_gap_variance),
        probes=probes.astype(dtype),
        trials=(t + (study.policy.trials - 1) * probes).astype(dtype),
        informative_probes=tally.informative_probes,
        information=report.information + zero,
        min_eigenvalue=report.min_eigenvalue + zero,
    )
    exploited = (first_exploitation > 0) & (first_exploitation <= t)
    first = jnp.where(exploited, first_exploitation.astype(dtype), jnp.nan)
    return curves, Finals(theta, first, tally.boundary_contacts, jnp.ceil(tally.solver_failures))


def root(square: Array) -> Array:
    """A square root whose derivative at zero is zero."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


class Records(NamedTuple):
    """The records of a tile of runs, which reach each recorded time at their own pace."""

    curves: Float[Array, "runs slots curves"]
    finals: Finals
    """As of each run's latest record, with the runs last."""
    filled: Int[Array, " runs"]

    @classmethod
    def empty(cls, study: Study, runs: int) -> "Records":
        """Records with nothing in them."""
        zero = jnp.zeros(runs)
        finals = Finals(jnp.zeros((*study.environment.theta.shape, runs)), zero, zero, zero)
        return cls(jnp.zeros((runs, len(study.times), len(Curves._fields))), finals, jnp.zeros(runs, int))

    def next_time(self, study: Study) -> Int[Array, " runs"]:
        """The round that each run must record next."""
        return jnp.asarray(study.times)[self.filled]

    def write(self, curves: Curves, finals: Finals, ready: Bool[Array, " runs"]) -> "Records":
        """Add a record for the runs that are `ready`."""
        runs, slots, _ = self.curves.shape
        rows = jnp.stack(curves, -1).astype(self.curves.dtype)
        written = self.curves.at[jnp.arange(runs), jnp.where(ready, self.filled, slots)].set(rows, mode="drop")
        return Records(written, choose(ready, finals, self.finals), self.filled + ready)


def choose(flag: Bool[Array, " runs"], chosen: Any, otherwise: Any) -> Any:
    """Select between two trees of arrays whose last axis is the runs."""
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(flag, a.shape), a, b), chosen, otherwise)
