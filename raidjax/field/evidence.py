"""Many observations at once, as an estimator sees them: those of a log, or of a campaign so far."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from raidjax.numerics.precision import float64, kernel
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.protocol import Observation, State
from raidjax.problem.directions import Free
from raidjax.problem.goal import Task

TESTED = 0.1
"""The least share of a coordinate along the free directions for its residual to be tested."""
_CHUNK = 2**22
"""About how many numbers are worked on at a time."""


class Reader(NamedTuple):
    """What decides along which directions a row is learned from."""

    estimator: Estimator
    task: Task
    settling: Any = None
    """The policy's, if it waits for agents who lag."""
    jitter: Any = None
    """With several trials, the mean square difference between two responses to one price."""

    def read(self, x: Float[Array, "trials n"], prices: Float[Array, " prices"]) -> tuple[Free, Float[Array, " n"]]:
        """Those directions, and the force of the prices on each coordinate."""
        interior = jax.vmap(self.task.box.clearance)(x) > 0
        seen = Observation(x, prices[None], interior, jnp.ones_like(interior))
        seen = seen.with_directions(self.task, self.settling is not None)
        return self.estimator.directions(seen, self.jitter), self.task.prices.force(prices)


class Evidence(NamedTuple):
    """Rounds of one or more trials, in NumPy's arrays."""

    reader: Reader
    responses: Float[np.ndarray, "rows trials n"]
    incentives: Float[np.ndarray, "rows prices"]

    @classmethod
    def of(
        cls, estimator: Estimator, task: Task, x: np.ndarray, prices: np.ndarray, settling: Any = None
    ) -> "Evidence":
        """Some rounds, whose jitter is judged from themselves."""
        return cls(Reader(estimator, task, settling, jitter_of(x)), x, prices)

    def only(self, rows: Any) -> "Evidence":
        """Some of the rounds."""
        return self._replace(responses=self.responses[rows], incentives=self.incentives[rows])

    def in_chunks(self, function: Callable[..., Any], extra: Any = None, size: int = 0) -> Iterator[Any]:
        """`function(reader, extra, responses, prices)` for each row, stacked a chunk at a time.

        A row's results hold about `size` numbers. A chunk is filled up with repeats, so that more rows seldom compile.
        """
        rows, size = len(self.responses), size + math.prod(self.responses.shape[1:])
        length = min(max(64, 2 ** (rows - 1).bit_length()), max(1, _CHUNK // size))
        mapped = kernel(_over_rows(function), optimised=length * size > _CHUNK / 16)
        for first in range(0, rows, length):
            order = np.arange(first, first + length) % rows
            with float64():
                found = jax.device_get(mapped(self.reader, extra, self.responses[order], self.incentives[order]))
            yield jax.tree.map(lambda each, kept=rows - first: each[:kept], found)

    def informative(self) -> Bool[np.ndarray, " rows"]:
        """Which rounds the estimator learns anything from."""
        return np.concatenate(list(self.in_chunks(_informative)))

    def surprises(self, learned: State) -> Float[np.ndarray, "rows n"]:
        """The residuals under a state of the estimator. They are NaN where a coordinate was not free."""
        return np.concatenate(list(self.in_chunks(_surprise, learned)))


def jitter_of(responses: Float[Any, "rows trials n"]) -> Any:
    """As in `Reader`."""
    if responses.shape[1] == 1:
        return None
    return ((responses[:, 0] - responses[:, 1]) ** 2).sum(0) / max(len(responses), 1)


def forces(task: Task, prices: Float[np.ndarray, "rows prices"]) -> Float[np.ndarray, "rows n"]:
    """Bp, for each row."""
    with float64():
        return (
            prices
            if task.prices.personal
            else prices @ np.asarray(jax.vmap(task.prices.force)(jnp.eye(prices.shape[1])))
        )


@functools.cache
def _over_rows(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.vmap(function, (None, None, 0, 0))


def _informative(reader: Reader, _: None, x: Array, prices: Array) -> Array:
    return reader.read(x, prices)[0].shares.sum() > 0.5


def _surprise(reader: Reader, learned: State, x: Array, prices: Array) -> Array:
    free, force = reader.read(x, prices)
    return jnp.where(free.shares > TESTED, reader.estimator.predict(learned, x[0], free) + free(force), jnp.nan)
