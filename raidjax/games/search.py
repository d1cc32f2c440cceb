"""The iteration behind `solve_nash`: Newton in every lane, then the safeguard where it is needed."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Float

from raidjax.games import newton, smoothing
from raidjax.games.conditions import residual
from raidjax.games.game import Game
from raidjax.numerics.lanes import every
from raidjax.numerics.settings import traced

NEWTON_STEPS = 16
"""Newton's share of the steps. With no more than this allowed, the safeguard is not even compiled."""

_CACHED_NUMBERS = 2**15


def search(
    game: Game, incentive: Float[Array, "n *lanes"], start: Float[Array, "n *lanes"], tolerance: Array, max_steps: int
) -> tuple[Float[Array, "n *lanes"], Float[Array, "*lanes"]]:
    """The best point found in each lane, and its residual. Not differentiable.

    Under `vmap` the mapped axis becomes one more lane axis, which is far quicker than mapping loops.
    """
    plain = functools.partial(_in_chunks, max_steps=max_steps)
    if traced(jax.make_jaxpr(Game.pseudo_gradient)(game, game.box.centre).consts):
        # The rule below runs later, when a tracer that a cost closes over may be out of scope.
        return plain(game, incentive, start, tolerance)
    folding = custom_vmap(plain)

    @folding.def_vmap
    def fold(size: int, mapped: list[Any], *arguments: Any) -> tuple[Any, tuple[bool, bool]]:
        game, incentive, start, tolerance = arguments
        if any(jax.tree.leaves((mapped[0], mapped[3]))):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(mapped))
            return jax.vmap(plain, axes)(*arguments), (True, True)
        incentive, start = (
            jnp.moveaxis(array if flag else lax.broadcast(array, (size,)), 0, -1)
            for array, flag in zip((incentive, start), mapped[1:3], strict=True)
        )
        found = folding(game, incentive, start, tolerance)
        return tuple(jnp.moveaxis(array, -1, 0) for array in found), (True, True)

    return folding(game, incentive, start, tolerance)


def _in_chunks(game: Game, incentive: Array, start: Array, tolerance: Array, max_steps: int) -> tuple[Array, Array]:
    """Flatten the lanes, and on a CPU take only as many at a time as fit in the cache."""
    n, lanes = game.n, incentive.shape[1:]
    count = math.prod(lanes)
    chunks = math.ceil(count * n * n / _CACHED_NUMBERS) if jax.default_backend() == "cpu" else min(count, 1)
    if chunks == 0:
        return start, jnp.zeros(lanes, start.dtype)
    width = math.ceil(count / chunks)

    def solve(incentive: Array, start: Array) -> tuple[Array, Array]:
        # By default a GPU keeps three digits in a float32 matrix product, with which no residual would pass.
        with jax.default_matmul_precision("highest"):
            return _newton_then_safeguard(game, incentive, start, tolerance, max_steps)

    def split(array: Array) -> Array:
        padded = jnp.pad(array.reshape(n, count), ((0, 0), (0, chunks * width - count)), mode="edge")
        return padded.reshape(n, chunks, width).swapaxes(0, 1)

    if chunks == 1:
        x, miss = solve(incentive.reshape(n, count), start.reshape(n, count))
    else:
        x, miss = lax.map(lambda chunk: solve(*chunk), (split(incentive), split(start)))
        x, miss = x.swapaxes(0, 1).reshape(n, -1)[:, :count], miss.reshape(-1)[:count]
    return x.reshape(n, *lanes), miss.reshape(lanes)


@functools.partial(jax.jit, static_argnames="max_steps")
def _newton_then_safeguard(
    game: Game, incentive: Float[Array, "n lanes"], start: Float[Array, "n lanes"], tolerance: Array, max_steps: int
) -> tuple[Array, Array]:
    x, steps = newton.iterate(game, incentive, start, tolerance**0.75, min(max_steps, NEWTON_STEPS))
    miss = residual(game, incentive, x)
    if max_steps <= NEWTON_STEPS:
        return x, miss

    def rescue(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, miss, pending = carry
        lane = pending.argmax()
        found, reached = smoothing.follow(game, incentive[:, lane], tolerance, max_steps - steps)
        better = ~(miss[lane] <= reached) & jnp.isfinite(reached)
        x = x.at[:, lane].set(jnp.where(better, found, x[:, lane]))
        return x, miss.at[lane].set(jnp.where(better, reached, miss[lane])), pending.at[lane].set(False)

    # Newton that was cut short may have scraped past the tolerance without reaching rounding level.
    wanted = jnp.where(steps < NEWTON_STEPS, tolerance, jnp.maximum(tolerance / 1e4, 8 * jnp.finfo(x.dtype).eps))
    pending = ~(miss <= wanted) & every(jnp.isfinite(incentive))
    return lax.while_loop(lambda carry: carry[2].any(), rescue, (x, miss, pending))[:2]
