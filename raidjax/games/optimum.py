"""Completing a goal: the social optimum, where no target is given."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from raidjax.games.game import Game
from raidjax.numerics.blocks import Jacobian
from raidjax.numerics.precision import namespace
from raidjax.problem.feasible import Box
from raidjax.problem.goal import Distance, Goal, Task
from raidjax.problem.prices import PriceRange, Prices
from raidjax.solvers.inequality import Inequality
from raidjax.solvers.solve import solve


def complete(goal: Goal, box: Box, prices: Prices, price_range: PriceRange) -> Task:
    """Fill in what `goal` leaves out. A target that can't be found is NaN. Traceable and differentiable."""
    xp, formula, limits = namespace(goal, box), goal.formula(box.sizes, box.scope), goal.limits(box)
    payment = xp.broadcast_to(xp.asarray(0 if goal.payment is None else goal.payment, box.lower.dtype), len(box.sizes))
    target = box.centre if goal.target is None else box.filled(goal.target)
    task = Task(
        box, target, payment, formula, prices=prices, limits=limits, inside=_inside(box), price_range=price_range
    )
    if box.domain.social_cost:  # it takes the private costs to find the optimum
        return dataclasses.replace(task, hidden=goal.target is None)
    if goal.target is not None:
        if limits is None or formula is not None:
            return task
        task = dataclasses.replace(task, formula=Distance(target, payment))  # and the target moves to meet the limits
    feasible = box if limits is None else dataclasses.replace(box, constraints=box.rows + limits)
    if box.scope.population:
        return dataclasses.replace(task, target=_in_population(task, feasible))
    point = _with_payments(task, feasible, goal.payment is not None or goal.target is not None)
    return dataclasses.replace(task, target=point[: box.n], payment=point[box.n :])


def _inside(box: Box) -> Array | None:
    """With no forces at all, an interior point method ends in the middle of the feasible set."""
    if box.constraints is None:
        return None
    zero = jnp.zeros(box.n, box.lower.dtype)
    still = Inequality(
        jnp.zeros_like, lambda _: Jacobian(zero.reshape(box.rows.shape)), zero, jax.lax.stop_gradient(box)
    )
    return solve(still).x


def _or_nan(x: Array, converged: Array) -> Array:
    return x + jnp.where(converged, 0, jnp.nan)


def _with_payments(task: Task, box: Box, fixed: bool) -> Array:
    """Minimising Ψ is a game with one player. Payments that are `fixed`, or that Ψ ignores, stay put."""

    def cost(point: Array) -> Array:
        return task.social_cost(point[: box.n], point[box.n :])

    start = jnp.concatenate([box.centre, task.payment])
    ignored = (jax.grad(cost)(start) == 0) & (jax.hessian(cost)(start) == 0).all(0)
    held = (jnp.arange(len(start)) >= box.n) & (ignored | fixed)

    def slope(point: Array) -> Array:
        return jnp.where(held, point - start, jax.grad(cost)(point))

    far = jnp.full_like(task.payment, jnp.inf)
    game = Game.from_pseudo_gradient(slope, jnp.concatenate([box.lower, -far]), jnp.concatenate([box.upper, far]))
    if box.constraints is None:
        return game.solver.solve(game, jnp.zeros_like(start), start).or_nan()
    own, shared = jnp.pad(box.rows.own, ((0, 0), (0, 0), (0, len(far)))), jnp.zeros((0, len(start)), start.dtype)
    wider = dataclasses.replace(game.box, constraints=dataclasses.replace(box.rows, own=own, shared=shared))
    solution = solve(Inequality(slope, game.jacobian, jnp.zeros_like(start), wider))
    return _or_nan(solution.x, solution.converged)


def _in_population(task: Task, box: Box) -> Array:
    def slope(task: Task, x: Array) -> Array:
        return jax.grad(task.social_cost)(x, task.payment)

    apart = task
    if box.scope.population and box.scope.population.network is not None:
        apart = eqx.tree_at(lambda task: task.box.scope.network.weights, task, replace_fn=jnp.zeros_like)
    whole, rough = (functools.partial(slope, each) for each in (task, apart))
    found = solve(
        Inequality(whole, functools.partial(_hessian, whole, rough, box.rows.shape), jnp.zeros_like(box.lower), box)
    )
    return _or_nan(found.x, found.converged)


def _hessian(
    whole: Callable[[Array], Array], rough: Callable[[Array], Array], shape: tuple[int, int], x: Array
) -> Jacobian:
    """The derivative of a gradient, whose blocks are read off a `rough` one in which agents meet only in the total.

    Moving all agents alike shows own + agents·total. Moving every other one the opposite way shows own alone.
    """
    (agents, size), dtype = shape, x.dtype
    signs = jnp.where(jnp.arange(agents) % 2 == 0, 1, -1).astype(dtype)

    def along(gradient: Callable[[Array], Array], move: Array) -> Array:
        return jax.jvp(gradient, (x,), (move.ravel(),))[1].reshape(shape)

    alike, opposed = (
        jax.vmap(lambda unit, each=each: each[:, None] * along(rough, jnp.outer(each, unit)), out_axes=2)(
            jnp.eye(size, dtype=dtype)
        )
        for each in (jnp.ones(agents, dtype), signs)
    )
    total = (alike - opposed) / jnp.maximum(agents - signs * signs.sum(), 1)[:, None, None]
    known = Jacobian(alike - agents * total, total)
    return known._replace(rest=lambda move: along(whole, move) - known(move))
