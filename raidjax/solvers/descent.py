"""A descent to locally best prices, by a bundle method with Gauss and Newton's curvature.

The social cost is smooth in the prices but for kinks, where an action leaves a bound or a route opens, and the best
prices often lie on one. So the model of a step keeps what the last few trials showed, as cuts, and is the greatest
of those and of the cost along the linearised response. The goal's constraints enter through an exact penalty. Steps
are damped as in Levenberg and Marquardt's method, and never leave the range of the prices.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from raidjax.numerics import linalg
from raidjax.numerics.blocks import apply
from raidjax.numerics.loops import select_tree
from raidjax.numerics.polyhedra import project
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task
from raidjax.solvers.multistart import Optimum

Respond = Callable[[Posted], tuple[Float[Array, " n"], Bool[Array, ""]]]
"""The equilibrium under some prices, which has derivatives, and whether it was found."""

_MOST_CUTS = 24
_FIRST_DAMPING, _LEAST_DAMPING = 1e-3, 1e-7
_STALENESS = 0.1
"""A cut is lowered by at least this times the curvature between its prices and the present ones."""
_HOPELESS = 0.01
"""A descent is given up when a step promises less than this share of what it has yet to make up."""
_STRETCH = 30
"""See `_minimax`."""


class Descent(NamedTuple):
    """A problem of choosing prices, and how accurately to solve it."""

    respond: Respond
    task: Task
    scale: Posted
    """A change in each price that would move the responses a good deal. Steps are in these units."""
    tolerance: float
    """It ends when a step promises less than this share of the gain, and constraints are met to about this share."""
    steps: int


class _Trial(NamedTuple):
    """Prices, and the outcome near them. The `values` are the cost, and then the excess of each constraint."""

    prices: Posted
    response: Float[Array, " n"]
    values: Float[Array, " values"]
    slopes: Float[Array, "values prices"]
    curvature: Float[Array, "prices prices"]
    """Of the Lagrangian, were the response linear."""

    @property
    def excess(self) -> Float[Array, ""]:
        return jnp.max(self.values[1:], initial=0)


class _Cuts(NamedTuple):
    """Earlier trials, each with its cost and its greatest excess."""

    prices: Float[Array, "cuts prices"]
    values: Float[Array, "cuts 2"]
    slopes: Float[Array, "cuts 2 prices"]

    def with_trial(self, trial: _Trial) -> "_Cuts":
        worst, broken = trial.values.at[0].set(0).argmax(), trial.excess > 0
        values = jnp.stack([trial.values[0], trial.excess])
        slopes = jnp.stack([trial.slopes[0], jnp.where(broken, trial.slopes[worst], 0)])
        rows = zip((trial.prices, values, slopes), self, strict=True)
        return _Cuts(*(jnp.concatenate([new[None], old[:-1]]) for new, old in rows))


class _State(NamedTuple):
    best: _Trial
    cuts: _Cuts
    proposal: Posted
    promise: Float[Array, ""]
    """What the model says that the proposal will gain."""
    largest_promise: Float[Array, ""]
    multipliers: Float[Array, " constraints"]
    penalty: Float[Array, ""]
    """On the greatest excess. It has to outweigh the multipliers."""
    damping: Float[Array, ""]
    steps: Int[Array, ""]
    done: Bool[Array, ""]
    finished: Bool[Array, ""]

    def merit(self, trial: _Trial) -> Float[Array, ""]:
        return trial.values[0] + self.penalty * trial.excess


def descend(problem: Descent, start: Posted, to_beat: Float[Array, ""]) -> Optimum:
    """Descend from the allowed prices that are nearest to `start`, as a `Landscape` asks. It has no derivative."""
    task, eps = problem.task, float(jnp.finfo(start.dtype).eps)
    sizes, usual_penalty = task.constraint_sizes(problem.scale), 10 * task.cost_range(problem.scale)
    slack = max(10 * problem.tolerance, eps**0.7)

    def advance(state: _State) -> _State:
        prices = jnp.where(to_beat > -jnp.inf, _allowed(state.proposal, problem), state.proposal)
        state = _after_trial(state, _try(problem, sizes, prices, state.multipliers))
        state, expected_excess = _with_proposal(problem, state)
        merit, largest = state.merit(state.best), jnp.maximum(state.largest_promise, state.promise)
        settled = ~(state.promise > problem.tolerance * largest + 8 * eps * abs(merit))
        hopeless = (merit >= to_beat) & (state.promise <= _HOPELESS * (merit - to_beat) + 1e-6 * largest)
        state = state._replace(largest_promise=largest, done=settled | hopeless, finished=settled | ~hopeless)
        return _with_penalty(state, expected_excess > slack, usual_penalty) if len(sizes) else state

    def going(state: _State) -> Array:
        return ~state.done & (state.steps < problem.steps)

    end = lax.while_loop(going, advance, _first(task, start, len(sizes), usual_penalty))
    best = end.best
    return Optimum(
        best.prices, best.response, best.values[0], jnp.where(best.excess > slack, best.excess, 0), end.finished
    )


def _first(task: Task, start: Posted, constraints: int, penalty: Array) -> _State:
    count, cuts, zero = len(start), min(len(start) + 2, _MOST_CUTS), jnp.zeros((), start.dtype)

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, start.dtype)

    values = zeros(1 + constraints).at[0].set(jnp.inf)
    return _State(
        best=_Trial(start, jnp.asarray(task.target), values, zeros(1 + constraints, count), zeros(count, count)),
        cuts=_Cuts(zeros(cuts, count), zeros(cuts, 2) + jnp.inf, zeros(cuts, 2, count)),
        proposal=start,
        promise=zero,
        largest_promise=zero,
        multipliers=zeros(constraints),
        penalty=penalty,
        damping=zero + _FIRST_DAMPING,
        steps=jnp.int32(0),
        done=jnp.bool_(False),
        finished=jnp.bool_(True),
    )


def _try(problem: Descent, sizes: Array, prices: Posted, multipliers: Array) -> _Trial:
    """If no equilibrium was found, its response is NaN and its cost is infinite."""
    respond, task, scale, *_ = problem

    def response(move: Posted) -> tuple[Array, tuple[Array, Array]]:
        x, found = respond(prices + scale * move)
        return x, (x, found)

    def values(move: Posted) -> Array:
        outcome = x + move @ reaction.T, prices + scale * move
        return jnp.append(task.cost(*outcome), task.excess(*outcome) / sizes)

    def gradient(move: Posted) -> tuple[tuple[Array, Array], Array]:
        value, pull = jax.vjp(values, move)
        return (value, pull(jnp.append(1, multipliers))[0]), value

    reaction, (x, found) = jax.jacfwd(response, has_aux=True)(jnp.zeros_like(prices))
    (slopes, curvature), value = jax.jacfwd(gradient, has_aux=True)(jnp.zeros_like(prices))
    value = value.at[0].set(jnp.where(found & jnp.isfinite(value).all(), value[0], jnp.inf))
    # A slope may be infinite on a bound, as that of a square root is. The action then stays there.
    slopes, curvature = (jnp.where(jnp.isfinite(each), each, 0) for each in (slopes, curvature))
    return _Trial(prices, jnp.where(found, x, jnp.nan), value, slopes, curvature)


def _after_trial(state: _State, trial: _Trial) -> _State:
    """The better of the trial and the best so far becomes the best, and the other a cut."""
    gain = state.merit(state.best) - state.merit(trial)
    best, other = select_tree((gain > 0) | (state.steps == 0), (trial, state.best), (state.best, trial))
    eased = jnp.maximum(state.damping / jnp.where(gain > state.promise / 2, 8, 1), _LEAST_DAMPING)
    damping = jnp.where(gain > 0, eased, jnp.maximum(4 * state.damping, _FIRST_DAMPING))
    return state._replace(best=best, cuts=state.cuts.with_trial(other), damping=damping, steps=state.steps + 1)


def _with_proposal(problem: Descent, state: _State) -> tuple[_State, Array]:
    """The state with the prices that are best in its model, and the excess that the model gives those."""
    best, cuts, scale, allowed = state.best, state.cuts, problem.scale, problem.task.price_range
    metric, weights = _metric(best, state.damping), jnp.stack([jnp.ones_like(state.penalty), state.penalty])

    # The pieces that meet here: the cost alone, and the cost with the penalty on each constraint.
    own_slopes = best.slopes[:1] + state.penalty * best.slopes.at[0].set(0)
    own_depths = state.penalty * (best.excess - best.values.at[0].set(0))
    # The cuts, carried here along the present curvature.
    way, slopes = (best.prices[None] - cuts.prices) / scale[None], apply(cuts.slopes.mT, weights[None])
    bend = way @ best.curvature
    errors = state.merit(best) - cuts.values @ weights - ((slopes + bend / 2) * way).sum(1)
    depths = jnp.maximum(abs(errors), _STALENESS * (way @ metric * way).sum(1))

    rows, bounds = allowed.inequalities(best.prices)
    limits = rows * scale[None], jnp.maximum(bounds - apply(rows, best.prices), 0)
    pieces = jnp.concatenate([own_slopes, slopes + bend]), jnp.append(own_depths, depths)
    move, shares, promise = _minimax(metric, *pieces, *limits)

    expected = jnp.max((best.values + apply(best.slopes, move))[1:], initial=0)
    multipliers = state.penalty * shares[1 : len(best.values)]
    return state._replace(proposal=best.prices + scale * move, promise=promise, multipliers=multipliers), expected


def _metric(trial: _Trial, damping: Array) -> Float[Array, "prices prices"]:
    """The curvature, with the damping, and with as much more as it takes to make it positive."""
    identity = jnp.eye(len(trial.prices), dtype=damping.dtype)
    size = abs(linalg.diagonal(trial.curvature)).mean() + abs(trial.slopes[0]).max()
    size = jnp.where(size > 0, size, 1)

    def too_little(shift: Array) -> Array:
        return ~linalg.is_definite(trial.curvature + shift / 2 * identity) & jnp.isfinite(shift)

    return trial.curvature + lax.while_loop(too_little, lambda shift: 4 * shift, damping * size) * identity


def _minimax(metric: Array, slopes: Array, depths: Array, rows: Array, bounds: Array) -> tuple[Array, Array, Array]:
    """Minimise max(slopes·d - depths) + ½·d·metric·d, with rows·d ≤ bounds.

    It returns d, each piece's multiplier, and the gain. Where the metric is the identity, the task is to find the
    point of the pieces' epigraph that is nearest to one far below it. From `_STRETCH` slopes below, the step is too
    short by one over the square of that.
    """
    whitening = linalg.inverse(linalg.square_root(metric))
    whitened = jnp.concatenate([slopes, rows]) @ whitening.T
    below = _STRETCH * jnp.linalg.norm(whitened[depths.argmin()]) + jnp.finfo(metric.dtype).tiny ** 0.25
    heights = jnp.append(jnp.full_like(depths, -below), jnp.zeros_like(bounds))
    point = jnp.append(jnp.zeros_like(metric[0]), -below)
    nearest, multipliers = project(point, jnp.column_stack([whitened, heights]), jnp.append(depths, bounds))
    move = apply(whitening.T, nearest[:-1])
    return move, multipliers[: len(depths)], -(apply(slopes, move) - depths).max() - nearest[:-1] @ nearest[:-1] / 2


def _allowed(prices: Posted, problem: Descent) -> Posted:
    """The nearest such prices. One that only rounding keeps off a limit is put on it."""
    prices = problem.task.price_range.clip(prices)
    for limit in problem.task.price_range.bounds:
        near = abs(prices - limit) <= jnp.finfo(prices.dtype).eps ** 0.8 * (abs(prices) + problem.scale)
        prices = jnp.where(near, limit, prices).astype(prices.dtype)
    return prices


def _with_penalty(state: _State, too_weak: Array, usual: Array) -> _State:
    """Raise the penalty while steps leave a constraint broken. One far above the multipliers would keep steps short."""
    pull = state.multipliers.sum()
    eased = jnp.where(pull > 0, jnp.clip(3 * pull, state.penalty / 4, state.penalty), state.penalty)
    raising = too_weak & (state.penalty < 1e8 * usual)
    penalty = jnp.where(raising, 8 * state.penalty, jnp.maximum(eased, 1e-6 * usual))
    stuck = ~(abs(state.best.slopes[1:]).max() > 0)
    return state._replace(penalty=penalty, done=state.done & (~raising | stuck | ~state.finished))
