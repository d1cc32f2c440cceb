"""Many observations at once, as an estimator sees them: those of a log, or of a campaign so far."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from raidjax.numerics.compilation import kernel
from raidjax.numerics.precision import float64
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.protocol import Observation, State
from raidjax.problem.circumstances import Circumstances
from raidjax.problem.context_features import in_place_of
from raidjax.problem.directions import Free
from raidjax.problem.features import Features
from raidjax.problem.task import Task

TESTED = 0.1
"""The least share of a coordinate along the free directions for its residual to be tested."""
_CHUNK, _CHUNK_ROWS = 2**22, 2**15
"""About how many numbers are worked on at a time, and at most how many rows."""


class Evidence(NamedTuple):
    """Rounds of one or more trials, and what decides along which directions each is learned from."""

    estimator: Estimator
    task: Task
    responses: Float[Any, "rows trials n"]
    incentives: Float[Any, "rows prices"]
    jitter: Any
    """As `jitter_of` finds it."""
    settling: Any = None
    """The policy's, if it waits for agents who lag."""
    circumstances: Circumstances | None = None
    """Stacked, where there is a context. That of the `task` is the one that prices are wanted for."""
    strength_errors: Any = None
    """Those of the `FirstStage`, where a log has instruments."""

    def only(self, rows: Any) -> "Evidence":
        """Some of the rounds, or one."""
        own = {name: getattr(self, name) for name in ("responses", "incentives", "circumstances", "strength_errors")}
        return self._replace(**jax.tree.map(lambda each: each[rows], own))

    def with_features(self, plain: Features) -> "Evidence":
        """The same rounds, for an estimator with other features of the actions and the same ones of any context."""
        features = in_place_of(self.estimator.features, plain)
        return self._replace(estimator=dataclasses.replace(self.estimator, features=features))

    @property
    def contexts(self) -> Float[Any, "rows series"]:
        """The context of each round."""
        return self.incentives[:, :0] if self.circumstances is None else self.circumstances.context

    def directions(self) -> tuple[Free, Float[Array, " n"]]:
        """For one round, those that the estimator learns along, and the force of the prices on each coordinate."""
        interior = jax.vmap(self.task.box.clearance)(self.responses) > 0
        seen = Observation(self.responses, self.incentives[None], interior, jnp.ones_like(interior))
        seen = seen.with_directions(self.task, self.settling is not None)
        return self.estimator.directions(seen, self.jitter), self.task.prices.force(self.incentives)

    def in_chunks(self, function: Callable[..., Any], extra: Any = None, size: int = 0) -> Iterator[Any]:
        """`function(one, extra)` of each round, stacked a chunk at a time. Each gives about `size` numbers.

        A chunk is filled up with repeats, so that a longer log seldom compiles again.
        """
        rows, size = len(self.responses), size + math.prod(self.responses.shape[1:])
        length = min(max(64, 2 ** (rows - 1).bit_length()), _CHUNK_ROWS, max(1, _CHUNK // size))
        mapped = kernel(_over_rounds(function), optimised=rows * size > _CHUNK / 16)
        for first in range(0, rows, length):
            with float64():
                found = jax.device_get(mapped(self.only(np.arange(first, first + length) % rows), extra))
            yield jax.tree.map(lambda each, kept=rows - first: each[:kept], found)

    def informative(self) -> Bool[np.ndarray, " rows"]:
        """Which rounds the estimator learns anything from."""
        return np.concatenate([np.zeros(0, bool), *self.in_chunks(_informative)])

    def surprises(self, learned: State) -> Float[np.ndarray, "rows n"]:
        """The residuals under a state of the estimator. They are NaN where a coordinate was not free."""
        return np.concatenate(list(self.in_chunks(_surprise, learned)))


def jitter_of(responses: Float[Any, "rows trials n"]) -> Any:
    """The mean square difference between two responses to one price, if there are several trials."""
    if responses.shape[1] == 1:
        return None
    return ((responses[:, 0] - responses[:, 1]) ** 2).sum(0) / max(len(responses), 1)


def forces(task: Task, prices: Float[np.ndarray, "rows prices"]) -> Float[np.ndarray, "rows n"]:
    """Bp, for each row."""
    if task.prices.personal:
        return prices
    with float64():
        return prices @ np.asarray(jax.vmap(task.prices.force)(jnp.eye(prices.shape[1])))


@functools.cache
def _over_rounds(function: Callable[..., Any]) -> Callable[..., Any]:
    def as_then(one: Evidence, extra: Any) -> Any:
        return function(*Circumstances.applied(one.circumstances, (one, extra)))

    return jax.vmap(as_then, (Evidence(None, None, 0, 0, None, None, 0, 0), None))  # type: ignore[arg-type]


def _informative(one: Evidence, _: None) -> Array:
    return one.directions()[0].shares.sum() > 0.5


def _surprise(one: Evidence, learned: State) -> Array:
    free, force = one.directions()
    return jnp.where(
        free.shares > TESTED, one.estimator.predict(learned, one.responses[0], free) + free(force), jnp.nan
    )
