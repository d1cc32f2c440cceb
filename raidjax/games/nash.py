"""The agents' response to an incentive: the Nash equilibrium x*(p)."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from raidjax.config.checks import reals, wholes
from raidjax.errors import InputError
from raidjax.games.equilibrium import Equilibrium
from raidjax.games.game import Game
from raidjax.games.solver import MAX_STEPS
from raidjax.numerics.compilation import jit
from raidjax.numerics.loops import on_accelerator
from raidjax.numerics.precision import as_float
from raidjax.progress import progress_bar

_CACHED_NUMBERS = 2**15


def solve_nash(
    game: Game,
    incentive: Any,
    start: Any = None,
    *,
    tolerance: float | None = None,
    max_steps: int = MAX_STEPS,
    progress: bool = False,
) -> Equilibrium:
    """Find the Nash equilibrium of `game` under each incentive.

    Semismooth Newton with projection solves most problems in a few steps. The rest go to a smoothing
    method that converges on any strongly monotone game. Costs are never evaluated outside the box.
    Constraints and populations take an interior point method in place of that, which needs only a monotone game.
    On roads it gives the link flows, and the residual is the relative gap to the shortest paths.

    It works in the caller's precision, under `jit` and `vmap`. Derivatives of `x`, in either mode and of
    any order, come from the implicit function theorem with the active bounds and constraints held.

    Args:
        game: The game. Its bounds may be infinite.
        incentive: Prices p of shape `(..., n)`. A positive price is a tax.
        start: An earlier `Equilibrium`, or a first guess, which is moved into the box. The box's centre by default.
            On roads only an `Equilibrium` is of use, since link flows don't say whose trips they are.
        tolerance: The largest residual that counts as converged. By default 4e-11 in float64 and
            2e-5 in float32, though the answer is then usually right to rounding.
        max_steps: The most iterations, of both methods together.
        progress: Wait for the answer, and meanwhile show a progress bar on standard error.

    Examples:
        >>> game = Game.from_costs(["x1*(x1 + x2 - 16)", "x2*(x1 + x2 - 16)"], lower=0, upper=10)
        >>> equilibrium = solve_nash(game, [20.0, 0.0])
        >>> equilibrium.x.tolist(), equilibrium.active.tolist()
        ([0.0, 8.0], [-1, 0])
    """
    incentive = as_float(incentive)
    if incentive.shape[-1:] != (game.n,):
        raise InputError(
            f"incentive must have shape (..., {game.n}), a price for each coordinate; got {incentive.shape}"
        )
    if start is not None:
        own: tuple[int, ...] = ()
        if isinstance(earlier := start, Equilibrium):
            start = game.solver.start_from(earlier)
            own = start.shape[earlier.x.ndim - 1 : -1]
        start = jnp.asarray(start, incentive.dtype)
        try:
            start = jnp.broadcast_to(start, (*incentive.shape[:-1], *own, game.n))
        except (TypeError, ValueError):
            raise InputError(f"start has shape {start.shape}, which does not fit {incentive.shape}") from None
    if tolerance is not None:
        tolerance = reals(gt=0, lt=1)(tolerance, "tolerance")
    max_steps = wholes(0, 2**31 - 1)(max_steps, "max_steps")
    with progress_bar(progress, "Solving"):
        found = _solve(game.as_now(), incentive, start, tolerance, max_steps=max_steps)
        return jax.block_until_ready(found) if progress else found


@jit
def _solve(game: Game, incentive: Array, start: Array | None, tolerance: Array | None, max_steps: int) -> Equilibrium:
    batch, count = incentive.shape[:-1], math.prod(incentive.shape[:-1])
    solve = functools.partial(dataclasses.replace(game.solver, tolerance=tolerance, max_steps=max_steps).solve, game)
    if not batch:
        return solve(incentive, start)
    # A CPU takes only as many problems at a time as fit in its cache. The last few are solved twice to fill a part.
    numbers = game.n * (game.size or 1 if game.agents else game.n)
    parts = min(count, math.ceil(count * numbers / _CACHED_NUMBERS)) if count and not on_accelerator() else 1
    order = jnp.minimum(jnp.arange(parts * math.ceil(count / parts)), count - 1).reshape(parts, -1 if count else 0)
    problems = jax.tree.map(lambda array: array.reshape(count, *array.shape[len(batch) :])[order], (incentive, start))
    solved = lax.map(jax.vmap(lambda problem: solve(*problem)), problems)
    return jax.tree.map(lambda array: lax.collapse(array, 0, 2)[:count].reshape(batch + array.shape[2:]), solved)
