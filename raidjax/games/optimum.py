"""Completing a goal: the social optimum, where no target is given."""

import jax
import jax.numpy as jnp
from jax import Array

from raidjax.games.game import Game
from raidjax.numerics.precision import namespace
from raidjax.problem.feasible import Box
from raidjax.problem.goal import Goal, Task


def complete(goal: Goal, box: Box) -> Task:
    """Fill in what `goal` leaves out. A target that can't be found is NaN. Traceable and differentiable."""
    agents, dtype = len(box.sizes), box.lower.dtype
    xp = namespace(goal, box)
    payment = xp.broadcast_to(xp.asarray(0 if goal.payment is None else goal.payment, dtype), agents)
    formula = goal.formula(box.sizes)
    if goal.target is not None:
        return Task(box, xp.broadcast_to(xp.asarray(goal.target, dtype), box.n), payment, formula)

    def cost(point: Array) -> Array:
        return Task(box, box.centre, payment, formula).social_cost(point[: box.n], point[box.n :])

    # Minimising Ψ is a game with one player. Payments that are given, or that Ψ ignores, stay put.
    start = jnp.concatenate([box.centre, payment])
    ignored = (jax.grad(cost)(start) == 0) & (jax.hessian(cost)(start) == 0).all(0)
    held = (jnp.arange(len(start)) >= box.n) & (ignored | (goal.payment is not None))

    def slope(point: Array) -> Array:
        return jnp.where(held, point - start, jax.grad(cost)(point))

    far = jnp.full(agents, jnp.inf, dtype)
    game = Game.from_pseudo_gradient(slope, jnp.concatenate([box.lower, -far]), jnp.concatenate([box.upper, far]))
    found = game.solver.solve(game, jnp.zeros_like(start), start)
    point = found.x + jnp.where(found.converged, 0, jnp.nan)
    return Task(box, point[: box.n], point[box.n :], formula)
