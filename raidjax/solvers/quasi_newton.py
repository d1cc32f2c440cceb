"""A descent to locally best prices where they are too many for a model with their curvature: L-BFGS within limits.

A trial takes one equilibrium and one derivative of it, however many the prices are. The goal has no constraints here.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import Float

from raidjax.numerics.loops import select_tree
from raidjax.problem.price_range import Posted
from raidjax.solvers.descent import Descent
from raidjax.solvers.multistart import Optimum

_CURVATURE = optax.scale_by_lbfgs(memory_size=30)
_TRIALS = 5
"""For each of the problem's `steps`, since one gains less here."""
_SHORTEST = 1e-7


class _State(NamedTuple):
    best: Optimum
    memory: Any
    direction: Posted
    length: Float[Array, ""]
    fresh: Array
    """Whether the memory is empty, so that the direction is the steepest."""
    slope: Posted
    trials: Array


def descend(problem: Descent, start: Posted, to_beat: Float[Array, ""]) -> Optimum:
    """As `descent.descend`."""
    (respond, task, scale, tolerance, steps), evaluating = problem, to_beat == -jnp.inf
    (low, high), blank, zero = task.price_range.bounds, _CURVATURE.init(start), jnp.zeros_like(to_beat)

    def cost(prices: Posted) -> tuple[Array, Array]:
        x, found = respond(prices)
        return jnp.where(found, task.cost(x, prices), jnp.inf), jnp.where(found, x, jnp.nan)

    def aimed(state: _State, memory: Any) -> _State:
        prices, slope = state.best.point, state.slope
        held = jnp.where(slope > 0, prices <= low, prices >= high)
        with jax.numpy_dtype_promotion("standard"):  # Optax adds integers of two widths
            direction, memory = _CURVATURE.update(jnp.where(held, 0, slope), memory, prices / scale)
        return state._replace(memory=memory, direction=jnp.where(held, 0, direction), length=zero + 1)

    def advance(state: _State) -> _State:
        prices = state.best.point - state.length * scale * state.direction
        prices = jnp.where(evaluating, prices, task.price_range.clip(prices))
        (value, x), slope = jax.value_and_grad(cost, has_aux=True)(prices)
        better = (value < state.best.cost - tolerance * abs(value) / 100) | (state.trials == 0)
        moved = state._replace(best=state.best._replace(point=prices, response=x, cost=value), slope=scale * slope)
        moved = aimed(moved._replace(fresh=state.trials == 0), state.memory)
        state = select_tree(better, moved, state._replace(length=state.length / 3))._replace(trials=state.trials + 1)
        # What it remembers of the curvature misleads it beyond a kink, where a route opens or closes.
        misled = ~state.fresh & ((state.length < _SHORTEST**0.5) | ~(state.direction @ state.slope > 0))
        return select_tree(misled, aimed(state._replace(fresh=misled), blank), state)

    def going(state: _State) -> Array:
        promising = (state.length > _SHORTEST) & (state.direction @ state.slope > 0) & ~evaluating
        return (state.trials == 0) | (promising & (state.trials < _TRIALS * steps))

    best = Optimum(start, jnp.asarray(task.target), zero + jnp.inf, zero, jnp.bool_(True))
    return lax.while_loop(
        going, advance, _State(best, blank, 0 * start, zero, jnp.bool_(True), 0 * start, jnp.int32(0))
    ).best
