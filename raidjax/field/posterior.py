"""What a fit of the readings says of the costs and of the best prices, for a log or for a live planner."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import stats

from raidjax.field import steps
from raidjax.field.findings import Findings
from raidjax.field.intervals import Interval
from raidjax.numerics import random
from raidjax.planner.estimators.readings import ReadingsFit, ReadingsState, precision
from raidjax.planner.protocol import Observation
from raidjax.planner.scale import Scale
from raidjax.problem.circumstances import Circumstances
from raidjax.problem.identification import UNSEEN, goal_is_seen
from raidjax.problem.task import Task
from raidjax.solvers.multistart import Effort

_DRAWS, _SHARE = 32, 0.1
"""Errors are judged from so many draws of the posterior, each shrunk to this share so that they stay linear."""

_MOST_ROWS = 1024
"""So many of a log's rows are fitted together. Any later ones are then added as many at a time."""


def fit_readings(
    estimator: ReadingsFit, task: Task, logged: Observation, circumstances: Circumstances | None, scale: Scale
) -> tuple[ReadingsFit, ReadingsState, np.ndarray]:
    """An estimator that suits some stacked observations, its state once it has fitted them, and their residuals."""
    count = len(logged.response)
    length = min(max(32, 2 ** (count - 1).bit_length()), _MOST_ROWS)
    estimator = dataclasses.replace(estimator, rows=2 * length, recency=0)
    state, residuals = steps.on_host(ReadingsFit.init, estimator), []
    for first in range(0, count, length):
        rows = np.arange(first, first + length)
        seen, then = jax.tree.map(lambda each, rows=rows: each[rows % count], (logged, circumstances))
        seen = seen._replace(valid=seen.valid & (rows < count)[:, None])
        state = steps.on_host(_fitted, estimator, state, seen, then, scale, task)
        residuals.append(state.residuals[rows[rows < count] % estimator.rows])
    return estimator, state, np.concatenate(residuals)


def _fitted(
    estimator: ReadingsFit, state: ReadingsState, seen: Any, then: Any, scale: Scale, task: Task
) -> ReadingsState:
    def add(state: ReadingsState, row: Any) -> tuple[ReadingsState, None]:
        return Circumstances.applied(row[1], estimator).update(state, row[0]), None

    return estimator.refit(lax.scan(add, state, (seen, then))[0], scale, task)


def readings_findings(
    estimator: ReadingsFit, state: ReadingsState, scale: Scale, task: Task, guess: np.ndarray | None = None
) -> Findings:
    """The interval is about any `guess` of a planner's. It takes the model to be right, and its rows independent."""
    theta, errors, incentive, error, told = steps.on_host(_drawn, estimator, state, scale, task)
    incentive, reach = incentive if guess is None else guess, stats.t.ppf(0.975, _DRAWS) * error
    known = errors < abs(theta) / 4  # one that is less sure rests on the prior
    words = f"the readings identify about {told:,.0f} combinations of the model's {len(state.unknowns):,} unknowns"
    words += "" if goal_is_seen(task) else f"; {UNSEEN}"
    theta, errors = (np.where(known, each, np.nan) for each in (theta, errors))
    return Findings(theta, errors, incentive, error, Interval(incentive - reach, incentive + reach), words)


def _drawn(estimator: ReadingsFit, state: ReadingsState, scale: Scale, task: Task) -> tuple[Array, ...]:
    """Θ and the best prices, each with its standard error, and how many combinations the data determine."""
    game, prior = estimator.game, estimator.game.prior(scale, task)
    values, axes = jnp.linalg.eigh(precision(state.whole, prior))
    told, readings = (1 - 1 / values).sum(), (state.stored * task.box.reading_count).astype(values.dtype)
    # The fit has taken up a part of the noise that its residuals were meant to show.
    variances = 1 / (1 + (values - 1) * jnp.maximum(1 - told / readings, 0.01))
    draws = random.normal(random.run_keys(0, 0), _DRAWS * len(values), values.dtype).reshape(_DRAWS, -1)
    moves = _SHARE * prior.deviation[None] * ((draws * jnp.sqrt(variances)[None]) @ axes.T)

    def best(start: Array, turn: tuple[Array, Array]) -> tuple[Array, Array]:
        """The first two turns find the best prices, and each of the others goes on from those."""
        (number, move), offset = turn, 0 * state.residuals[0]
        found = game.best(state.unknowns + move, state.frame, offset, start, scale, task, Effort(jumps=number == 0))[0]
        return jnp.where(number < 2, found, start), found

    incentive, others = lax.scan(best, scale.centre, (jnp.arange(_DRAWS + 2), jnp.pad(moves, ((2, 0), (0, 0)))))
    misses = jax.vmap(task.effective)(others[2:] - incentive[None])
    theta = game.theta(state.unknowns)
    changes = jax.vmap(game.theta)(state.unknowns[None] + moves) - theta[None]
    errors, error = (jnp.sqrt((each**2).mean(0)) / _SHARE for each in (changes, misses))
    return theta, errors, incentive, error, told
