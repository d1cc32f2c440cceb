"""How each price bears on a response, which is all that a search with no model goes by."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.problem.directions import Contact, Free
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task


def signal(x: Float[Array, " n"], task: Task) -> Posted:
    """For each price, the sum of the actions that it bears on, as a share of their range."""
    return task.prices.gather(x) / task.prices.unsigned.gather(task.box.side)


def aimed(task: Task, room: Any = 0) -> Posted:
    """The signal that is sought. A target is taken to lie at least this share of the box inside of it."""
    box = task.box
    if box.searched:
        aim = 0.8 * task.target + 0.2 * (box.centre if task.inside is None else task.inside)
    else:
        aim = jnp.clip(task.target, box.lower + room * box.side, box.upper - room * box.side)
    return signal(task.imputed(task.read(aim)) if box.obscured else aim, task)


def visible_shares(task: Task) -> Any:
    """For each price, the share of its own effect that the meters show."""
    meters, prices, dtype = task.box.meters, task.prices, task.target.dtype
    if not task.box.obscured:
        return 1
    if prices.personal:
        return meters.shares(task.box.n).astype(dtype)
    forces = jax.vmap(prices.force)(jnp.eye(task.box.price_count, dtype=dtype))
    return (jax.vmap(meters.visible)(forces) * forces).sum(1) / (forces**2).sum(1)


def effective_shares(task: Task) -> Posted:
    """The same, less whatever the agents' equations keep from moving."""
    return visible_shares(task) * task.prices.average(Free.of(task.box, Contact.always(task.box)).shares)


class Logged(NamedTuple):
    """The change in each price that moves its signal by one, from how much the two vary in a log."""

    slope: Posted
    known: Bool[Array, " prices"]

    @classmethod
    def of(cls, prices: Float[Array, "rows prices"], responses: Float[Array, "rows n"], task: Task) -> "Logged":
        """It is not known where either never varied."""
        slope = prices.std(0) / jax.vmap(lambda x: signal(x, task))(responses).std(0)
        return cls(slope, (slope > 0) & jnp.isfinite(slope))
