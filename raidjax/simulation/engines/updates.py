"""The estimator's path through a chunk of probes, for the skipping engine."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from raidjax.numerics.lanes import running, total
from raidjax.planner.estimator import Estimator
from raidjax.planner.policy import State
from raidjax.simulation.records import choose


def shift(first: Array, rows: Array) -> Array:
    """Put `first` in front of `rows` along the second last axis, and drop the last row."""
    return jnp.concatenate([first[..., None, :], rows[..., :-1, :]], -2)


class History(NamedTuple):
    """The states of a chunk. State j is the one that probe j of the chunk finds."""

    first: State
    after: State
    """The state after each probe, as `(step, ..., stretch·run)`."""

    def of(self, quantity: Callable[[State], Array]) -> Array:
        """A quantity of every state, as `(..., state, run)`."""
        first, values = quantity(self.first), jax.vmap(quantity, out_axes=-2)(self.after)
        *shape, runs = first.shape
        in_order = values.reshape(*values.shape[:-1], -1, runs).swapaxes(-3, -2)
        return shift(first, in_order.reshape(*shape, -1, runs))

    def pick(self, j: Int[Array, " runs"]) -> State:
        """State j of each run."""
        runs, steps = len(j), len(self.after.information)
        stretch, step = jnp.divmod(jnp.maximum(j - 1, 0), steps)
        lane = stretch * runs + jnp.arange(runs)
        picked = jax.tree.map(lambda array: jnp.moveaxis(array[step, ..., lane], 0, -1), self.after)
        return choose(j == 0, self.first, picked)


def arrange(rows: Int[Array, "probe run"], stretches: int) -> Int[Array, "step lane"]:
    """Cut each run's sequence into stretches, and lay those side by side: lane = stretch·runs + run."""
    return rows.reshape(stretches, -1, rows.shape[1]).swapaxes(0, 1).reshape(-1, stretches * rows.shape[1])


def copies(tree: Any, stretches: int) -> Any:
    """Repeat arrays over the runs for every stretch."""
    return jax.tree.map(lambda array: jnp.tile(array, stretches), tree)


def sums(estimator: Estimator, samples: Any, runs: int) -> Any:
    """The statistics of each stretch of samples, as `(stretch, ..., run)`. The samples are `(..., step, lane)`."""
    terms = jax.vmap(estimator.statistics, -2)(samples)
    return jax.tree.map(lambda array: jnp.moveaxis(total(array).reshape(*array.shape[1:-1], -1, runs), -2, 0), terms)


def follow(estimator: Estimator, state: State, samples: Any, sums: Any = None) -> tuple[State, History]:
    """Update on each step of samples in turn. Returns the final state, and the history.

    Too few runs would leave the vector units idle. But the state at the start of every stretch can be
    had first, from the `sums` of those before it, and the stretches then run as lanes.
    """
    runs, (steps, lanes) = len(state.information), jax.tree.leaves(samples)[0].shape[-2:]

    def earlier(sums: Array) -> Array:
        prefixes = running(jnp.add, jnp.concatenate([jnp.zeros_like(sums[:1]), sums[:-1]]))
        return jnp.moveaxis(prefixes, 0, -2).reshape(*sums.shape[1:-1], lanes)

    def update(state: State, step: Array) -> tuple[State, State]:
        state = estimator.update(state, jax.tree.map(lambda array: array[..., step, :], samples))
        return state, state

    starts = state
    if sums is not None:
        starts = estimator.absorb(copies(state, lanes // runs), jax.tree.map(earlier, sums))
    ends, after = lax.scan(update, starts, jnp.arange(steps, dtype=jnp.uint32))
    return jax.tree.map(lambda array: array[..., -runs:], ends), History(state, after)
