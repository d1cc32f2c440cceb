"""The agents' response to an incentive: the Nash equilibrium x*(p)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from raidjax.errors import InputError
from raidjax.games.game import Game, gradients
from raidjax.games.search import search
from raidjax.numerics.lanes import every, fill
from raidjax.numerics.linalg import inverse
from raidjax.numerics.precision import cast
from raidjax.numerics.settings import reals, wholes

MAX_STEPS = 2000


class Equilibrium(NamedTuple):
    """A solve and its status. Trust `x` only where `converged` is true."""

    x: Float[Array, "... n"]
    """The actions. A coordinate on a bound equals that bound exactly."""
    active: Int[Array, "... n"]
    """-1 on the lower bound, 1 on the upper bound, and 0 between them."""
    interior: Bool[Array, "..."]
    """The solve converged and no bound is active: the paper's δ."""
    converged: Bool[Array, "..."]
    """The residual is within the tolerance."""
    residual: Float[Array, "..."]
    """The worst miss of an equilibrium condition, relative to the size of its terms."""


def solve_nash(
    game: Game, incentive: Any, start: Any = None, *, tolerance: float | None = None, max_steps: int = MAX_STEPS
) -> Equilibrium:
    """Find the Nash equilibrium of `game` under each incentive.

    Semismooth Newton with projection solves most problems in a few steps. The rest go to a smoothing
    method that converges on any strongly monotone game. Costs are never evaluated outside the box.

    It works in the caller's precision, under `jit` and `vmap`. Derivatives of `x`, in either mode and of
    any order, come from the implicit function theorem with the active bounds held.

    Args:
        game: The game. Its bounds may be infinite.
        incentive: Prices p of shape `(..., n)`. A positive price is a tax.
        start: A first guess, which is moved into the box. The box's centre by default.
        tolerance: The largest residual that counts as converged. By default 4e-11 in float64 and
            2e-5 in float32, though the answer is then usually right to rounding.
        max_steps: The most iterations, of both methods together.

    Examples:
        >>> game = Game.from_costs(["x1*(x1 + x2 - 16)", "x2*(x1 + x2 - 16)"], lower=0, upper=10)
        >>> equilibrium = solve_nash(game, [20.0, 0.0])
        >>> equilibrium.x.tolist(), equilibrium.active.tolist()
        ([0.0, 8.0], [-1, 0])
    """
    incentive = jnp.asarray(incentive)
    if incentive.shape[-1:] != (game.n,):
        raise InputError(
            f"incentive must have shape (..., {game.n}), a price for each coordinate; got {incentive.shape}"
        )
    incentive = incentive.astype(jnp.result_type(incentive, 1.0))
    if start is not None:
        start = jnp.asarray(start, incentive.dtype)
        try:
            start = jnp.broadcast_to(start, incentive.shape)
        except (TypeError, ValueError):
            raise InputError(f"start has shape {start.shape}, which does not fit {incentive.shape}") from None
    if tolerance is not None:
        tolerance = reals(gt=0, lt=1)(tolerance, "tolerance")
    max_steps = wholes(0, 2**31 - 1)(max_steps, "max_steps")
    return _solve(game, incentive, start, tolerance, max_steps)


@functools.partial(jax.jit, static_argnames="max_steps")
def _solve(game: Game, incentive: Array, start: Array | None, tolerance: Array | None, max_steps: int) -> Equilibrium:
    incentive, start = jax.tree.map(jnp.transpose, (incentive, start))
    return jax.tree.map(jnp.transpose, respond(game, incentive, start, tolerance, max_steps))


def respond(
    game: Game,
    incentive: Float[Array, "n *lanes"],
    start: Array | None = None,
    tolerance: ArrayLike | None = None,
    max_steps: int = MAX_STEPS,
) -> Equilibrium:
    """`solve_nash` with the lanes last, in the arguments and in the result."""
    dtype, lanes = incentive.dtype, incentive.shape[1:]
    game = cast(game, dtype)
    tolerance = jnp.asarray(float(jnp.finfo(dtype).eps) ** (2 / 3) if tolerance is None else tolerance, dtype)
    lower, upper = game.box.bounds(len(lanes))
    start = game.box.centre if start is None else start.astype(dtype)
    start = start if start.shape == incentive.shape else fill(start, lanes)

    def conditions(x: Array) -> Array:
        at_lower, at_upper = x <= lower, x >= upper
        force = gradients(game, x) + incentive
        return jnp.where(at_lower | at_upper, x - jnp.where(at_lower, lower, upper), force)

    def find(_: Any, start: Array) -> tuple[Array, Array]:
        return search(game, incentive, start, tolerance, max_steps)

    start = jnp.clip(jnp.where(jnp.isfinite(start), start, fill(game.box.centre, lanes)), lower, upper)
    x, miss = lax.custom_root(conditions, start, find, _solve_tangent, has_aux=True)
    active = (x >= upper).astype(jnp.int8) - (x <= lower).astype(jnp.int8)
    converged = miss <= tolerance
    return Equilibrium(x, active, converged & every(active == 0), converged, miss)


def _solve_tangent(linear: Callable[[Array], Array], rhs: Array) -> Array:
    """Invert a linear map that acts on each lane by itself."""
    units = fill(jnp.eye(len(rhs), dtype=rhs.dtype), rhs.shape[1:])
    matrix = jax.vmap(linear, out_axes=1)(units)
    return (inverse(matrix) * rhs[None]).sum(1)
