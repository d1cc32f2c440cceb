"""The moves that agents make on their way to an equilibrium. Each is the equilibrium of a simpler game."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from raidjax.numerics.blocks import Jacobian
from raidjax.problem.feasible import Box


class _Decoupled(eqx.Module):
    """A game on another's feasible set, in which no agent's cost depends on the others. A `Solver` can take it."""

    game: Any

    @property
    def box(self) -> Box:
        return self.game.box

    @abc.abstractmethod
    def pseudo_gradient(self, x: Float[Array, " n"]) -> Float[Array, " n"]: ...

    @abc.abstractmethod
    def jacobian(self, x: Float[Array, " n"]) -> Jacobian: ...

    def linearise(self, x: Float[Array, " n"]) -> tuple[Array, Array]:
        return self.pseudo_gradient(x), self.jacobian(x).dense()


class Nearest(_Decoupled):
    """Under the incentive -y, its equilibrium is the feasible point that is nearest to y."""

    def pseudo_gradient(self, x: Array) -> Array:
        return x

    def jacobian(self, x: Array) -> Jacobian:
        return Jacobian(jnp.ones_like(x).reshape(self.box.rows.shape))


class Alone(_Decoupled):
    """Its equilibrium is each agent's best response to what the `others` did."""

    others: Float[Array, " n"]

    def pseudo_gradient(self, x: Array) -> Array:
        return self.game.against(x, self.others)

    def jacobian(self, x: Array) -> Jacobian:
        # Moving the k-th coordinate of every agent at once shows the k-th column of every agent's block.
        sizes = self.game.agent_sizes
        owner = np.repeat(np.arange(len(sizes)), sizes)
        place = np.arange(len(x)) - (np.cumsum(sizes) - sizes)[owner]
        moves = jnp.asarray(np.arange(max(sizes))[:, None] == place[None], x.dtype)
        columns = jax.vmap(lambda move: jax.jvp(self.pseudo_gradient, (x,), (move,))[1], out_axes=1)(moves)
        columns = jnp.where(jnp.isfinite(columns), columns, 0)
        if self.game.agents:
            return Jacobian(columns.reshape(len(sizes), sizes[0], sizes[0]))
        return Jacobian(jnp.where(owner[:, None] == owner[None], columns[:, place], 0)[None])
