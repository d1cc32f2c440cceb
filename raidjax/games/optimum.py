"""Completing a goal: the social optimum, where no target is given."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from raidjax.numerics.blocks import Jacobian
from raidjax.numerics.derivatives import without_derivatives
from raidjax.problem.feasible import Box
from raidjax.problem.goal import Goal
from raidjax.problem.network import Network
from raidjax.problem.task import Task
from raidjax.solvers import interior
from raidjax.solvers.inequality import Inequality
from raidjax.solvers.minimum import Objective, minimise
from raidjax.solvers.multistart import Effort, Optimum


def complete(
    task: Task, goal: Goal, guess: Array | None, effort: Effort, differentiable: bool
) -> tuple[Task, Optimum | None]:
    """Fill in what `goal` leaves out of its task. A target that can't be found is NaN. Traceable.

    A `guess` is of actions that may cost society less than those that would be found without it. Where the target
    is sought, the local minima that were met are returned too.
    """
    box = task.box
    task = dataclasses.replace(task, inside=_inside(box))
    if box.domain.social_cost or not goal.seeks_target(box.scope):
        return task, None
    feasible = box if task.limits is None else dataclasses.replace(box, constraints=box.rows + task.limits)
    if box.scope.population:
        target, minima = minimise(_in_population(task, feasible), box.start, guess, effort, differentiable)
        return dataclasses.replace(task, target=target), minima._replace(point=None)
    start = jnp.append(box.start, task.payment)
    objective = _with_payments(task, feasible, start, goal.payment is not None or goal.target is not None)
    guess = None if guess is None else jnp.append(guess, task.payment)
    point, minima = minimise(objective, start, guess, effort, differentiable)
    task = dataclasses.replace(task, target=point[: box.n], payment=point[box.n :])
    return task, minima._replace(point=None, response=minima.response[:, : box.n])


def _inside(box: Box) -> Array | None:
    """With no forces at all, an interior point method ends in the middle of the feasible set."""
    if box.constraints is None:
        return None
    zero = jnp.zeros(box.n, box.lower.dtype)
    still = Inequality(jnp.zeros_like, lambda _: Jacobian(zero.reshape(box.rows.shape)), zero, box)
    return without_derivatives(lambda: interior.follow(still, interior.begin(still), 1e-7, 200).x)


def _with_payments(task: Task, box: Box, start: Array, fixed: bool) -> Objective:
    """Ψ of the actions and the payments together. Payments that are `fixed`, or that Ψ ignores, stay put."""

    def social_cost(point: Array) -> Array:
        return task.social_cost(point[: box.n], point[box.n :])

    ignored = (jax.grad(social_cost)(start) == 0) & (jax.hessian(social_cost)(start) == 0).all(0)
    held = (jnp.arange(len(start)) >= box.n) & (ignored | fixed)

    def cost(point: Array) -> Array:
        return social_cost(jnp.where(held, start, point)) + jnp.where(held, (point - start) ** 2 / 2, 0).sum()

    def hessian(point: Array) -> Jacobian:
        matrix = jax.hessian(cost)(point)
        return Jacobian(jnp.where(jnp.isfinite(matrix), matrix, 0)[None])

    far, rows = jnp.full_like(task.payment, jnp.inf), None
    if box.constraints is not None:
        own, shared = jnp.pad(box.rows.own, ((0, 0), (0, 0), (0, len(far)))), jnp.zeros((0, len(start)), start.dtype)
        rows = dataclasses.replace(box.rows, own=own, shared=shared)
    return Objective(
        cost,
        hessian,
        Box(jnp.append(box.lower, -far), jnp.append(box.upper, far), (len(start),), rows, has_fixed=box.has_fixed),
    )


def _in_population(task: Task, box: Box) -> Objective:
    apart = task
    if box.scope.population and box.scope.population.network is not None:
        apart = eqx.tree_at(lambda task: task.box.scope.network, task, replace_fn=Network.unlinked)
    whole, rough = (functools.partial(each.social_cost, u=task.payment) for each in (task, apart))
    return Objective(whole, functools.partial(_hessian, jax.grad(whole), jax.grad(rough), box.rows.shape), box)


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
