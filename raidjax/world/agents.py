"""Agents who lag: what they carry from round to round, and when they have settled."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.errors import InputError
from raidjax.games.equilibrium import Equilibrium
from raidjax.numerics.loops import select_tree
from raidjax.problem.directions import Contact
from raidjax.problem.feasible import Box
from raidjax.problem.task import Task
from raidjax.world.dynamics import Dynamics, Situation

_ROUNDING = 8
"""A move of so many spacings of the floats is no move."""
_CREEP = 1e-6
"""Unless it is this share of the distance to a bound, since reaching that changes what the planner learns."""
_TOUCHING = 1e-9
"""As a share of the box, how near to a constraint counts as on it."""


class Agents(NamedTuple):
    """Where they stand at the end of a round."""

    x: Float[Array, " n"]
    memory: Any
    """Whatever else their dynamics keep."""
    price: Float[Array, " n"]
    """The one that they last faced."""

    @classmethod
    def at(cls, x: Float[Array, " n"], dynamics: Dynamics) -> "Agents":
        """Before round 1."""
        x = jnp.asarray(x)
        return cls(x, jax.tree.map(jnp.asarray, dynamics.init(x)), jnp.zeros_like(x))

    def move(self, dynamics: Dynamics, situation: Situation, task: Task) -> tuple["Agents", Bool[Array, ""]]:
        """The agents a round later, and whether their step could be taken. If not, they stay where they were."""
        moved = dynamics.respond(self.x, self.memory, situation)
        if not isinstance(moved, tuple) or _layout(moved) != _layout(self[:2]):
            raise InputError(
                f"{type(dynamics).__name__}.respond must return the actions and the memory, as it was given them: "
                f"{_layout(self[:2])}; it returned {_layout(moved)}"
            )
        taken = jnp.isfinite(moved[0]).all()
        x, memory = select_tree(taken, (_within(task, moved[0]), moved[1]), self[:2])
        return Agents(x, memory, situation.price), taken

    def settled(self, before: "Agents", box: Box) -> Bool[Array, ""]:
        """Whether their last move changed nothing but for rounding."""
        eps, room = _ROUNDING * float(jnp.finfo(self.x.dtype).eps), jnp.minimum(self.x - box.lower, box.upper - self.x)
        still = (abs(self.x - before.x) <= jnp.minimum(eps * (abs(self.x) + box.floor), _CREEP * room)).all()
        for new, old in zip(*map(jax.tree.leaves, (self.memory, before.memory)), strict=True):
            inexact = jnp.issubdtype(new.dtype, jnp.floating)
            still &= (abs(new - old) <= eps * abs(new) if inexact else new == old).all()
        return still


def _layout(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}", tree)


def _within(task: Task, x: Float[Array, " n"]) -> Float[Array, " n"]:
    """An action that is beyond a bound, or short of it only by rounding, is put on it."""
    box, eps = task.box, float(jnp.finfo(task.precision or x.dtype).eps)
    for bound, side in ((box.lower, -1), (box.upper, 1)):
        x = jnp.where(side * (bound - x) <= eps * (abs(bound) + box.floor), bound, x)
    return x


def as_seen(response: Equilibrium, x: Float[Array, " n"], box: Box) -> Equilibrium:
    """A response with other actions, which alone decide whether it is interior."""
    active = box.active(x)
    interior = response.converged & (active == 0).all()
    if box.constraints is not None:
        interior &= ~Contact.at(box, x, _TOUCHING * box.side).rows.any()
    return response._replace(x=x, active=active, interior=interior)
