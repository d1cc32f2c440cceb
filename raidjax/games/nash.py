"""The agents' response to an incentive: the Nash equilibrium x*(p)."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from raidjax.errors import InputError
from raidjax.fusion import unrolled
from raidjax.games import newton, smoothing
from raidjax.games.conditions import Miss
from raidjax.games.game import Game
from raidjax.numerics import linalg
from raidjax.numerics.loops import fusing, on_accelerator, seldom
from raidjax.numerics.precision import cast, full_products
from raidjax.numerics.settings import reals, wholes

MAX_STEPS = 2000
NEWTON_STEPS = 16
"""Newton's share of the steps. With no more than this allowed, the safeguard is not even compiled."""

_CACHED_NUMBERS = 2**15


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
    batch, count = incentive.shape[:-1], math.prod(incentive.shape[:-1])
    if not batch:
        return respond(game, incentive, start, tolerance, max_steps)
    # A CPU takes only as many problems at a time as fit in its cache. The last few are solved twice to fill a part.
    parts = math.ceil(count * game.n**2 / _CACHED_NUMBERS) if count and not on_accelerator() else 1
    order = jnp.minimum(jnp.arange(parts * math.ceil(count / parts)), count - 1).reshape(parts, -1 if count else 0)
    problems = jax.tree.map(lambda array: array.reshape(count, game.n)[order], (incentive, start))
    solved = lax.map(jax.vmap(lambda problem: respond(game, problem[0], problem[1], tolerance, max_steps)), problems)
    return jax.tree.map(lambda array: lax.collapse(array, 0, 2)[:count].reshape(batch + array.shape[2:]), solved)


def respond(
    game: Game,
    incentive: Float[Array, " n"],
    start: Float[Array, " n"] | None = None,
    tolerance: ArrayLike | None = None,
    max_steps: int = MAX_STEPS,
    far: bool = True,
) -> Equilibrium:
    """`solve_nash` for one incentive, with no checks of its arguments. The start may be known not to be `far` off."""
    dtype = incentive.dtype
    game = cast(game, dtype)
    tolerance = jnp.asarray(float(jnp.finfo(dtype).eps) ** (2 / 3) if tolerance is None else tolerance, dtype)
    box = game.box
    start = box.centre if start is None else jnp.where(jnp.isfinite(start), start.astype(dtype), box.centre)

    def conditions(x: Array) -> Array:
        at_lower, at_upper = x <= box.lower, x >= box.upper
        force = game.pseudo_gradient(x) + incentive
        return jnp.where(at_lower | at_upper, x - jnp.where(at_lower, box.lower, box.upper), force)

    def search(_: Any, start: Array) -> Array:
        if far and fusing.value and dtype == jnp.float64 and max_steps <= NEWTON_STEPS:
            return newton.iterate_in_two_precisions(game, incentive, start, max_steps)
        usual = (5 if far else 2) if on_accelerator() else 0
        return _newton_then_safeguard(game, incentive, start, tolerance, max_steps, usual)

    def solve_tangent(linear: Callable[[Array], Array], rhs: Array) -> Array:
        return linalg.inverse(jax.vmap(linear, out_axes=1)(jnp.eye(len(rhs), dtype=dtype))) @ rhs

    with full_products():
        start = newton.project(start, box)
        # A fused kernel is never differentiated, and traces sooner without the rule for that.
        x = search(None, start) if fusing.value else lax.custom_root(conditions, start, search, solve_tangent)
        converged, residual = _check(game, incentive, x, tolerance)
    at_lower, at_upper = x <= box.lower, x >= box.upper
    active = at_upper.astype(jnp.int8) - at_lower.astype(jnp.int8)
    return Equilibrium(x, active, converged & ~(at_lower | at_upper).any(), converged, residual)


def _check(game: Game, incentive: Array, x: Array, tolerance: Array) -> tuple[Array, Array]:
    """Whether x is an equilibrium to within the tolerance, and its residual."""

    def check() -> tuple[Array, Array]:
        miss = Miss.at(game, incentive, x)
        return miss.within(tolerance), miss.residual

    return unrolled(check)


def _newton_then_safeguard(
    game: Game, incentive: Array, start: Array, tolerance: Array, max_steps: int, usual: int
) -> Array:
    """The best point found. It has no derivative."""
    x, steps = newton.iterate(game, incentive, start, tolerance**0.75, min(max_steps, NEWTON_STEPS), usual)
    if max_steps <= NEWTON_STEPS:
        return x
    _, residual = _check(game, incentive, x, tolerance)

    def rescue() -> Array:
        found, reached = smoothing.follow(game, incentive, tolerance, max_steps - steps)
        return jnp.where(~(residual <= reached) & jnp.isfinite(reached), found, x)

    # Newton that was cut short may have scraped past the tolerance without reaching rounding level.
    wanted = jnp.where(steps < NEWTON_STEPS, tolerance, jnp.maximum(tolerance / 1e4, 8 * jnp.finfo(x.dtype).eps))
    return seldom(~(residual <= wanted) & jnp.isfinite(incentive).all(), rescue, x)
