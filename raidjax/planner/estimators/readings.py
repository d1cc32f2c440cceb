"""A fit of the readings that the model's own equilibria predict, for meters that don't show every action.

It minimises Σ‖M·x*(p; θ) - y‖² under a wide prior, by Levenberg and Marquardt's method. The planner knows p exactly, so
noise in the readings y biases nothing. Only the latest observations are solved again at each step. Earlier ones are
kept as the quadratic that they came to, which is the *arrival cost* of moving horizon estimation.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Bool, Float, Int, Key

from raidjax.errors import InputError
from raidjax.numerics import linalg, random
from raidjax.numerics.loops import select_tree
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.estimators.fitted_games import FittedGame, Prior, Unknowns, fitted_game
from raidjax.planner.protocol import Observation
from raidjax.planner.scale import Scale
from raidjax.problem.circumstances import Circumstances
from raidjax.problem.directions import Free
from raidjax.problem.feasible import Box
from raidjax.problem.task import Task

MAX_UNKNOWNS = 2000

_FIRST_MISFIT, _POOR_MISFIT, _LEAST_MISFIT = 0.05, 0.02, 1e-4

_STEPS, _PASSES = 8, 4
"""The most steps of a descent, and the descents of a fit that is made afresh."""


class Rows(NamedTuple):
    """Observations. Each field has a row for each."""

    posted: Float[Array, "rows prices"]
    reading: Float[Array, "rows readings"]
    error: Float[Array, "rows readings"]
    """The standard error of that, where it is known, and else zero."""
    weight: Float[Array, " rows"]
    circumstances: Circumstances | None


class Quadratic(NamedTuple):
    """½·θᵀHθ - gᵀθ: a sum of squares, linearised."""

    curvature: Float[Array, "unknowns unknowns"]
    moment: Unknowns

    def scaled(self, weight: Any) -> "Quadratic":
        return Quadratic(weight * self.curvature, weight * self.moment)

    def plus(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.curvature + other.curvature, self.moment + other.moment)


class ReadingsState(NamedTuple):
    """Observation k is in row k, modulo the number of rows."""

    unknowns: Unknowns
    frame: Any
    rows: Rows
    residuals: Float[Array, "rows readings"]
    """The readings less their predictions, at the last fit."""
    stored: Int[Array, ""]
    """The observations so far."""
    oldest: Int[Array, ""]
    """The first that is not in the `arrival` cost."""
    fitted: Int[Array, ""]
    """How many there were at the last fit."""
    restarted: Int[Array, ""]
    """The same for the last that was made afresh."""
    arrival: Quadratic
    whole: Quadratic
    """That of all the observations, at the last fit."""
    misfit: Float[Array, ""]
    """The size of the residuals beyond their known errors, as a share of the readings' `sizes`."""
    damping: Float[Array, ""]
    version: Float[Array, ""]


class _Trial(NamedTuple):
    """The sum of squares at some unknowns."""

    unknowns: Unknowns
    loss: Float[Array, ""]
    leaving: Quadratic
    """The part of the rows that are about to join the arrival cost."""
    staying: Quadratic
    residuals: Float[Array, "rows readings"]


class _Descent(NamedTuple):
    best: _Trial
    proposal: Unknowns
    damping: Float[Array, ""]
    steps: Int[Array, ""]
    done: Bool[Array, ""]


class ReadingsFit(Estimator):
    """The form that the stock estimators take where the meters hide something.

    An observation is only stored. The fit is made when prices are planned.

    Attributes:
        features: As for `BlockLeastSquares`.
        rows: The most observations that are kept as they are.
        recency: Where the model may be wrong, observation k has a weight of k to this power. Early ones, which were at
            prices far from the best, then give way.
    """

    initial: Any = None
    rows: int = eqx.field(default=128, static=True, kw_only=True)
    recency: int = eqx.field(default=2, static=True, kw_only=True)

    dense = False
    fits_readings = True

    @property
    def game(self) -> FittedGame:
        """The family that it fits."""
        return fitted_game(self.features.box, self.features)

    def check(self, box: Box) -> None:
        if box.meters is None:
            raise InputError("ReadingsFit goes by the table [meters], and this experiment has none")
        if (count := self.game.count) > MAX_UNKNOWNS:
            raise InputError(
                f"a fit of the readings may have {MAX_UNKNOWNS:,} unknowns, and this one has {count:,}; give fewer "
                'policy.terms, or in a population meters.kind = "total"'
            )

    def init(self) -> ReadingsState:
        box, game, count = self.features.box, self.game, jnp.zeros((), int)
        zero = jnp.zeros((), box.lower.dtype)
        reading, unknowns = zero + jnp.zeros(box.reading_count, zero.dtype), jnp.zeros(game.count, zero.dtype)
        row = Rows(jnp.zeros(box.price_count, zero.dtype), reading, reading, zero, Circumstances.of(box))
        rows = jax.tree.map(lambda each: lax.broadcast(jnp.asarray(each), (self.rows,)), row)
        nothing = Quadratic(jnp.outer(unknowns, unknowns), unknowns)
        counts, numbers = (count,) * 4, (zero + _FIRST_MISFIT, zero + 1, zero + game.version)
        return ReadingsState(unknowns, game.frame(), rows, rows.reading, *counts, nothing, nothing, *numbers)

    def accepts(self, observation: Observation) -> Array:
        return observation.valid.all()

    def sample(self, observation: Observation) -> Observation:
        return observation

    def update(self, state: ReadingsState, sample: Observation) -> ReadingsState:
        box, version = self.features.box, jnp.asarray(self.game.version, state.version.dtype)
        # The rows so far can't be solved again in a game that has changed.
        changed = state._replace(arrival=state.whole, oldest=state.stored, version=version)
        told, reading = select_tree(version != state.version, changed, state), box.meters(sample.response.mean(0))
        error = 0 * reading if sample.error is None else box.meters.sizes(sample.error)
        row = Rows(sample.posted, reading, error, jnp.ones_like(state.misfit), Circumstances.of(box))
        told = told._replace(
            rows=jax.tree.map(lambda rows, new: rows.at[state.stored % self.rows].set(new), state.rows, row),
            stored=state.stored + 1,
            oldest=jnp.maximum(told.oldest, state.stored + 1 - self.rows),
        )
        return select_tree(sample.valid.all(), told, state)

    def fade(self, state: ReadingsState, weight: Array, spared: int = 0) -> ReadingsState:
        """So many of the latest observations may be `spared`."""
        weights = state.rows.weight * jnp.where(self._numbers(state) < state.stored - spared, weight, 1)
        arrival, whole = state.arrival.scaled(weight), state.whole.scaled(weight)
        return state._replace(rows=state.rows._replace(weight=weights), arrival=arrival, whole=whole)

    def draw(self, state: ReadingsState, key: Key[Array, ""]) -> ReadingsState:
        """The state that other noise would have left, so that its next fit is like a draw from the posterior."""
        curvature, moment = state.whole
        units = jnp.sqrt(jnp.where(curvature.diagonal() > 0, curvature.diagonal(), 1))
        root = linalg.square_root(curvature / jnp.outer(units, units))
        noise = Quadratic(0 * curvature, units * (root @ random.normal(key, len(moment), moment.dtype)))
        return state._replace(arrival=state.arrival.plus(noise))

    def is_full(self, state: ReadingsState) -> Bool[Array, ""]:
        """Whether another observation would push one out that has not been fitted for good."""
        return state.stored - state.oldest >= self.rows

    def estimate(self, state: ReadingsState) -> Array:
        return jnp.where(state.fitted > 0, self.game.theta(state.unknowns), jnp.nan)

    def information(self, state: ReadingsState, x: Array, free: Free) -> Array:
        """Its observations, over those that it takes to learn every unknown once, with two to spare."""
        return state.stored.astype(x.dtype) / self.needed

    @property
    def needed(self) -> float:
        """About how many observations it takes to learn every unknown once."""
        return 2 + self.game.count / self.features.box.reading_count / 2

    def _numbers(self, state: ReadingsState) -> Int[Array, " rows"]:
        """That of the observation in each row."""
        return state.stored - 1 - (state.stored - 1 - jnp.arange(self.rows)) % self.rows

    def _recency(self, number: Array, state: ReadingsState) -> Array:
        share = number.astype(state.misfit.dtype) / jnp.maximum(state.stored, 1).astype(state.misfit.dtype)
        return share ** (0 if self.game.exact else self.recency)

    def refit(self, state: ReadingsState, scale: Scale, task: Task) -> ReadingsState:
        """Take a few steps towards the best fit, and move the older rows into the arrival cost if there are many.

        The sum of squares has local minima, and no slope where the model's actions are all on bounds. So a fit that is
        poor is made afresh too, each time that the observations have grown by half, and the better one is kept.
        """
        prior, first = self.game.prior(scale, task), state.fitted == 0
        afresh = first | ((state.misfit > _POOR_MISFIT) & (2 * state.stored >= 3 * state.restarted))
        state = state._replace(
            frame=select_tree(first, self.game.frame(task), state.frame),
            arrival=state.arrival.scaled(self._recency(state.fitted, state)),
            restarted=jnp.where(afresh, state.stored, state.restarted),
        )
        blank = state._replace(
            unknowns=prior.mean, arrival=state.arrival.scaled(0), misfit=0 * state.misfit + _FIRST_MISFIT
        )

        def advance(left: Array, fit: ReadingsState) -> ReadingsState:
            worse = (left == 0) & ~first & (fit.misfit > state.misfit)
            return self._pass(select_tree(worse, state, fit), prior, task, left == 0)

        return lax.fori_loop(jnp.where(afresh, -_PASSES, 0), 1, advance, select_tree(afresh, blank, state))

    def _pass(self, state: ReadingsState, prior: Prior, task: Task, last: Array) -> ReadingsState:
        """One descent, after which the misfit is judged again."""
        crowded = last & (state.stored - state.oldest > 3 * self.rows // 4)
        oldest = jnp.where(crowded, state.stored - self.rows // 2, state.oldest)
        best, _, damping, *_ = self._descend(state, prior, oldest, task)
        arrival = state.arrival.plus(best.leaving)
        return state._replace(
            unknowns=best.unknowns,
            residuals=best.residuals,
            oldest=oldest,
            fitted=state.stored,
            arrival=arrival,
            whole=arrival.plus(best.staying),
            misfit=jnp.maximum(self._misfit(state, best.residuals), jnp.maximum(state.misfit / 4, _LEAST_MISFIT)),
            damping=damping,
        )

    def _misfit(self, state: ReadingsState, residuals: Array) -> Float[Array, ""]:
        numbers, sizes = self._numbers(state), jax.vmap(self.game.sizes)(state.rows.reading)
        weights = jnp.where(numbers >= state.oldest, state.rows.weight * self._recency(numbers + 1, state), 0)
        excess = ((residuals**2 - state.rows.error**2) / sizes**2).mean(1)
        return jnp.sqrt(jnp.maximum(weights @ excess / jnp.maximum(weights.sum(), 1e-30), 0))

    def _descend(self, state: ReadingsState, prior: Prior, staying: Array, task: Task) -> _Descent:
        def advance(last: _Descent) -> _Descent:
            trial = self._try(state, last.proposal, prior, staying, task)
            better = (trial.loss < last.best.loss) | (last.steps == 0)
            best, change = select_tree(better, trial, last.best), jnp.where(better, 1 / 6, 10)
            damping = jnp.clip(jnp.where(last.steps > 0, change, 1) * last.damping, 0.01, 1e12)
            step, promise = _step(state.arrival.plus(best.leaving).plus(best.staying), prior, best.unknowns, damping)
            # A sum of squares that falls by less than one is no better, as far as the noise can tell.
            return _Descent(best, best.unknowns + step, damping, last.steps + 1, ~(promise > 0.5))

        state = state._replace(damping=jnp.minimum(state.damping, 100))
        blank = _Trial(state.unknowns, state.misfit, state.arrival, state.arrival, state.residuals)
        first = _Descent(blank, state.unknowns, state.damping, jnp.zeros((), int), jnp.bool_(False))
        return lax.while_loop(lambda last: ~last.done & (last.steps < _STEPS), advance, first)

    def _try(self, state: ReadingsState, unknowns: Unknowns, prior: Prior, staying: Array, task: Task) -> _Trial:
        """Solve the game for each row. The rows from the number `staying` on are summed apart from the others."""

        def add(number: Array, carry: tuple[_Trial, Array]) -> tuple[_Trial, Array]:
            (_, loss, leaving, kept, residuals), start = carry
            row = jax.tree.map(lambda rows: rows[number % self.rows], state.rows)
            game = dataclasses.replace(self, features=Circumstances.applied(row.circumstances, self.features)).game
            found = game.predict(unknowns, state.frame, task.prices.force(row.posted), start)
            usable = found.converged & jnp.isfinite(found.jacobian).all()
            residual = jnp.where(usable, row.reading - found.reading, game.sizes(row.reading))
            variance = row.error**2 + game.redundancy * (state.misfit * game.sizes(row.reading)) ** 2
            root = jnp.sqrt(row.weight * self._recency(number + 1, state) / variance)
            jacobian = jnp.where(usable, root[:, None] * found.jacobian, 0)
            own = Quadratic(jacobian.T @ jacobian, (root * residual + jacobian @ unknowns) @ jacobian)
            leaving, kept = select_tree(number < staying, (leaving.plus(own), kept), (leaving, kept.plus(own)))
            residuals, loss = residuals.at[number % self.rows].set(residual), loss + ((root * residual) ** 2).sum()
            return _Trial(unknowns, loss, leaving, kept, residuals), jnp.where(usable, found.start, start)

        (curvature, moment), move, nothing = state.arrival, unknowns - state.unknowns, state.arrival.scaled(0)
        earlier = move @ (curvature @ (unknowns + state.unknowns) - 2 * moment)
        loss = earlier + (((unknowns - prior.mean) / prior.deviation) ** 2).sum()
        first = _Trial(unknowns, loss, nothing, nothing, state.residuals), self.game.first_start()
        return lax.fori_loop(state.oldest, state.stored, add, first)[0]


def precision(total: Quadratic, prior: Prior) -> Float[Array, "unknowns unknowns"]:
    """That of the posterior, with each unknown in units of its prior's deviation."""
    units = prior.deviation
    return units[:, None] * total.curvature * units[None] + jnp.eye(len(units), dtype=units.dtype)


def _step(total: Quadratic, prior: Prior, unknowns: Unknowns, damping: Array) -> tuple[Unknowns, Float[Array, ""]]:
    """A damped step that is no longer than the prior's deviations, and the fall in the loss that it promises."""
    units, matrix = prior.deviation, precision(total, prior)
    push = units * (total.moment - total.curvature @ unknowns) - (unknowns - prior.mean) / units
    step = cho_solve(cho_factor(matrix + damping * jnp.eye(len(units), dtype=units.dtype)), push)
    step = jnp.nan_to_num(step) / jnp.fmax(abs(step).max(), 1)
    return units * step, step @ (2 * push - matrix @ step)
