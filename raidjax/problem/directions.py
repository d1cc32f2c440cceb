"""The directions that the active bounds and constraints leave free. Along those, the forces on the agents balance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.numerics.blocks import orthonormalise, product
from raidjax.problem.feasible import Box

_DEPENDENT = 1e-6


class Contact(NamedTuple):
    """Which bounds and which rows of the constraints a point touches."""

    bounds: Bool[Array, " n"]
    rows: Bool[Array, " rows"]
    support: Any = None
    """Where the feasible set is not explicit, what the game's solver gives in place of the rows."""

    @classmethod
    def at(cls, box: Box, x: Float[Array, " n"], margin: Float[Array, " n"], support: Any = None) -> "Contact":
        """Those that a move of `margin` in each coordinate could reach."""
        if support is not None:
            return cls(box.domain.on_bounds(support), box.rows.equal, support)
        bounds = jnp.minimum(x - box.lower, box.upper - x) <= margin
        if (rows := box.constraints) is None:
            return cls(bounds, bounds[:0])
        reach = jnp.sqrt(rows.entrywise(jnp.square).times(margin**2))
        return cls(bounds, rows.equal | (rows.bound - rows.times(x) <= reach))

    @classmethod
    def always(cls, box: Box) -> "Contact":
        """The equations and the fixed coordinates alone."""
        return cls(jnp.asarray(box.fixed), box.rows.equal)

    def __or__(self, other: Any) -> "Contact":
        return self._replace(bounds=self.bounds | other.bounds, rows=self.rows | other.rows)


class Free(NamedTuple):
    """The orthogonal projector P on the free directions."""

    moving: Float[Array, " n"]
    """One where a coordinate is off its bounds, and else zero."""
    own: Float[Array, "blocks m k"]
    """For each block, orthonormal columns that span the normals of its active rows."""
    shared: Float[Array, "n r"]
    """The same for what that leaves of the shared rows. Their projector does as well, since only its square is used."""
    contact: Contact
    """What holds the other directions."""

    @classmethod
    def of(cls, box: Box, contact: Contact) -> "Free":
        """Under these contacts."""
        moving = (~contact.bounds).astype(jnp.result_type(box.lower))
        free = cls(moving, jnp.zeros((1, box.n, 0), moving.dtype), jnp.zeros((box.n, 0), moving.dtype), contact)
        if contact.support is not None:
            return free._replace(moving=jnp.ones_like(moving), shared=box.domain.fixed_directions(contact.support))
        if (rows := box.constraints) is None:
            return free
        own_on, shared_on = rows.split(contact.rows.astype(moving.dtype))
        normals = (rows.own * own_on[..., None] * moving.reshape(rows.shape)[:, None]).mT
        free = free._replace(own=jax.vmap(lambda columns: orthonormalise(columns, _DEPENDENT)[0])(normals))
        whole = rows.shared.T * shared_on[None]
        left = free(whole)
        left = jnp.where(((left**2).sum(0) > _DEPENDENT**2 * (whole**2).sum(0))[None], left, 0)
        return free._replace(shared=orthonormalise(left, _DEPENDENT)[0])

    def __call__(self, columns: Float[Array, "n *c"]) -> Float[Array, "n *c"]:
        """P times a vector, or times each of some columns."""
        if columns.ndim == 1:
            return self(columns[:, None])[:, 0]
        columns = columns * self.moving[:, None]
        for normals in (self.own, self.shared[None]):
            if normals.size:
                stacked = columns.reshape(*normals.shape[:2], columns.shape[1])
                columns = columns - product(normals, product(normals.mT, stacked)).reshape(columns.shape)
        return columns

    @property
    def shares(self) -> Float[Array, " n"]:
        """The diagonal of P: how free each coordinate is, from zero to one."""
        return jnp.maximum(self.moving - (self.own**2).sum(2).ravel() - (self.shared**2).sum(1), 0)
