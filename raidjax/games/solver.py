"""The interface of Nash solvers, and the one for each kind of game."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from raidjax.fusion import unrolled
from raidjax.games import newton, smoothing
from raidjax.games.conditions import Miss, Solvable
from raidjax.games.equilibrium import Equilibrium, SolverStatus
from raidjax.numerics import linalg
from raidjax.numerics.loops import fusing, on_accelerator, rare_cond, when
from raidjax.numerics.precision import cast, full_products
from raidjax.problem.feasible import Box
from raidjax.solvers.inequality import NEWTON_STEPS, Inequality
from raidjax.solvers.solve import find, newton_suits, solve, usual_tolerance

MAX_STEPS = 2000


class Solver(eqx.Module):
    """Finds one equilibrium, in the precision of the incentive.

    Attributes:
        tolerance: The largest residual that counts as converged. By default ε to the power of 2/3.
        max_steps: The most iterations.
        differentiable: Whether its equilibria need derivatives, which take time to trace.
    """

    tolerance: ArrayLike | None = None
    max_steps: int = eqx.field(default=MAX_STEPS, static=True)
    differentiable: bool = eqx.field(default=True, static=True)

    advice: ClassVar[str] = "Check that the costs are smooth on the box"
    """For a study in which some solves failed."""
    on_host: ClassVar[bool] = False
    """Whether it works outside XLA, one problem at a time, so that mapping over runs gains nothing."""

    @abc.abstractmethod
    def solve(
        self, game: Solvable, incentive: Float[Array, " n"], start: Float[Array, " n"] | None = None, far: bool = True
    ) -> Equilibrium:
        """The equilibrium, which has derivatives. The start may be known not to be `far` off."""

    def start_from(self, found: Equilibrium) -> Array:
        """The `start` with which a solve takes up from an earlier one."""
        return found.x

    def near(self, game: Solvable, incentive: Float[Array, " n"]) -> Self:
        """A copy for many solves at about this incentive, which may keep more of a start than the actions."""
        return self

    def sizes(self, box: Box) -> tuple[int, int]:
        """How many numbers the matrices of a step hold, and their order."""
        if (population := box.scope.population) is None:
            return box.n**2, box.n
        size, edges = population.shape[1], 0 if population.network is None else population.network.weights.size
        return box.n * (size + 20) + 4 * edges * size, 30

    def newton_only(self) -> Self:
        """A copy with no safeguard. Newton alone solves most games, and compiles in half the time."""
        return dataclasses.replace(self, max_steps=min(NEWTON_STEPS, self.max_steps))


class _Polished(NamedTuple):
    x: Float[Array, " n"]
    converged: Array
    residual: Array
    attempts: Array


class BoxSolver(Solver):
    """Projected Newton, and then a smoothing method for the few problems on which that fails."""

    @full_products()
    def solve(self, game: Solvable, incentive: Array, start: Array | None = None, far: bool = True) -> Equilibrium:
        dtype = incentive.dtype
        game, usual = cast(game, dtype), usual_tolerance(dtype)
        box, tolerance = game.box, jnp.asarray(usual if self.tolerance is None else self.tolerance, dtype)
        start = box.start if start is None else jnp.where(jnp.isfinite(start), start.astype(dtype), box.start)

        def conditions(x: Array) -> Array:
            active = box.active(x)
            bound = jnp.where(active < 0, box.lower, box.upper)
            return jnp.where(active == 0, game.pseudo_gradient(x) + incentive, x - bound)

        def search(_: Any, start: Array) -> tuple[Array, Array]:
            x, stalled = self._search(game, incentive, start, tolerance, far)
            return x, stalled.astype(dtype)

        def solve_tangent(linear: Callable[[Array], Array], rhs: Array) -> Array:
            return linalg.inverse(jax.vmap(linear, out_axes=1)(jnp.eye(len(rhs), dtype=dtype))) @ rhs

        if fusing.value and far and dtype == jnp.float64:
            x, converged, residual, stalled = self._in_two_precisions(game, incentive, box.project(start), tolerance)
        else:
            root = functools.partial(
                lax.custom_root, conditions, solve=search, tangent_solve=solve_tangent, has_aux=True
            )
            plain = fusing.value or not self.differentiable
            x, stalled = search(None, box.project(start)) if plain else root(box.project(start))
            converged, residual = _check(game, incentive, x, tolerance)
        return as_equilibrium(box, x, converged, residual, stalled.astype(bool))

    def _in_two_precisions(self, game: Solvable, incentive: Array, start: Array, tolerance: Array) -> tuple[Array, ...]:
        """The point, its check and whether the search stalled. A step in float32 costs a fused kernel half as much.

        One step in float64 then usually moves x by float32's rounding error, and leaves an error of about its square.
        """
        limit = min(self.max_steps, NEWTON_STEPS)

        def polish(last: _Polished) -> _Polished:
            x, _ = newton.iterate(game, incentive, last.x, newton.SINGLE_ROUNDING, limit)
            return _Polished(x, *_check(game, incentive, x, tolerance), last.attempts + 1)

        # Where even so small a move reaches or leaves a bound, it takes a second.
        first = _Polished(
            newton.approach(game, incentive, start, limit // 2), jnp.bool_(False), tolerance, jnp.int32(0)
        )
        end = lax.while_loop(lambda last: ~last.converged & (last.attempts < 2), polish, first)
        found = end.x, end.converged, end.residual, jnp.bool_(False)

        def rescue() -> tuple[Array, ...]:
            x, reached, stalled = smoothing.follow(game, incentive, tolerance, self.max_steps - limit)
            return x, reached <= tolerance, reached, stalled

        return (
            found
            if self.max_steps <= NEWTON_STEPS
            else when(~end.converged & jnp.isfinite(incentive).all(), rescue, found)
        )

    def _search(
        self, game: Solvable, incentive: Array, start: Array, tolerance: Array, far: bool
    ) -> tuple[Array, Array]:
        """The best point found, which has no derivative, and whether the search stalled."""
        no, safeguarded = jnp.bool_(False), self.max_steps > NEWTON_STEPS
        usual = (5 if far else 2) if on_accelerator() else 0
        x, steps = newton.iterate(game, incentive, start, tolerance**0.75, min(self.max_steps, NEWTON_STEPS), usual)
        if not safeguarded:
            return x, no
        _, residual = _check(game, incentive, x, tolerance)

        def rescue() -> tuple[Array, Array]:
            found, reached, stalled = smoothing.follow(game, incentive, tolerance, self.max_steps - steps)
            return jnp.where(~(residual <= reached) & jnp.isfinite(reached), found, x), stalled

        # Newton that was cut short may have scraped past the tolerance without reaching rounding level.
        rounding = jnp.maximum(tolerance / 1e4, 8 * jnp.finfo(x.dtype).eps)
        wanted = jnp.where(steps < NEWTON_STEPS, tolerance, rounding)
        return rare_cond(~(residual <= wanted) & jnp.isfinite(incentive).all(), rescue, (x, no))


class StructuredSolver(Solver):
    """For populations and for constraints: Newton's method on the active set, and an interior point method."""

    first_try: bool = eqx.field(default=False, static=True)
    """Whether it is without its safeguard only where Newton's method is likely to do."""

    def newton_only(self) -> Self:
        return dataclasses.replace(super().newton_only(), first_try=True)

    def solve(self, game: Solvable, incentive: Array, start: Array | None = None, far: bool = True) -> Equilibrium:
        game = cast(game, incentive.dtype)
        box, start = game.box, None if start is None else start.astype(incentive.dtype)
        problem = Inequality(game.pseudo_gradient, game.jacobian, incentive, box)
        steps = self.max_steps
        if self.first_try and not newton_suits(box, game.jacobian(box.start)):
            steps = MAX_STEPS
        found = (solve if self.differentiable else find)(problem, start, self.tolerance, steps)
        equilibrium = as_equilibrium(box, found.x, found.converged, found.residual, self.max_steps >= MAX_STEPS)
        if box.constraints is None:
            return equilibrium
        multipliers = jnp.concatenate([each.ravel() for each in box.constraints.as_written(found.multipliers)])
        interior = equilibrium.interior & ~(box.constraints.equal | (found.multipliers != 0)).any()
        return equilibrium._replace(interior=interior, multipliers=multipliers)


def as_equilibrium(box: Box, x: Array, converged: Array, residual: Array, stalled: Any) -> Equilibrium:
    """The end of a search, with its status."""
    active = box.active(x)
    status = jnp.where(stalled, SolverStatus.STALLED.value, SolverStatus.OUT_OF_STEPS.value)
    status = jnp.where(converged, 0, jnp.where(jnp.isfinite(residual), status, SolverStatus.NOT_FINITE.value))
    return Equilibrium(x, active, converged & (active == 0).all(), converged, residual, status.astype(jnp.int8))


def _check(game: Solvable, incentive: Array, x: Array, tolerance: Array) -> tuple[Array, Array]:
    """Whether x is an equilibrium to within the tolerance, and its residual."""

    def check() -> tuple[Array, Array]:
        miss = Miss.at(game, incentive, x)
        return miss.within(tolerance), miss.residual

    return unrolled(check)
