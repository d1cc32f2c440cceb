"""Whether the meters show all that the goal depends on."""

import jax
import jax.numpy as jnp
from jax import Array

from raidjax.numerics.compilation import computed
from raidjax.problem.directions import Contact, Free
from raidjax.problem.task import Task
from raidjax.problem.terms import samples

UNSEEN = (
    "the goal depends on more of the actions than the meters show. For the rest a planner can only go by its model's "
    "assumptions, so it need not reach the best prices; put the goal in terms of the readings, or add meters"
)


def goal_is_seen(task: Task) -> bool:
    """Whether any two feasible actions with the same readings are as good as each other, for all that samples show."""
    return not task.box.obscured or bool(computed(_unseen_share, task) < 1e-6)


def _unseen_share(task: Task) -> Array:
    """The most of a slope of the goal, along the directions that can be free, that no mix of the meters makes."""
    box, points = task.box, samples(task.box, 3)
    prices = jax.vmap(task.prices.posting)(points[::-1] / box.side[None])

    def measures(x: Array, incentive: Array) -> Array:
        excess = task.excess(x, incentive)
        return jnp.stack([task.cost(x, incentive), excess @ jnp.cos(jnp.arange(len(excess), dtype=x.dtype))])

    if box.domain.explicit:
        slopes, contact = jax.vmap(jax.jacrev(measures))(points, prices).reshape(-1, box.n), Contact.always(box)
    else:  # its own social cost depends on every action
        slopes, contact = points, Contact.at(box, box.centre, box.side, jnp.asarray(box.domain.widest_support()))
    free, whole = Free.of(box, contact), jnp.nan_to_num(slopes).T
    wanted, shown = free(whole), free(jax.vmap(box.meters.transposed.force, out_axes=1)(jnp.eye(box.reading_count)))
    left = wanted - shown @ jnp.linalg.lstsq(shown, wanted, rcond=1e-9)[0]
    return (jnp.linalg.norm(left, axis=0) / (jnp.linalg.norm(whole, axis=0) + 1e-300)).max()
