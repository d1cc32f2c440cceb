"""The simulated agents: they answer an incentive, and the answer is scored."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Key

from raidjax.games.benchmark import Guess
from raidjax.games.equilibrium import Equilibrium
from raidjax.games.game import Game
from raidjax.games.solver import Solver
from raidjax.games.types import type_matrix
from raidjax.numerics.compilation import jit
from raidjax.numerics.derivatives import without_derivatives
from raidjax.numerics.linalg import inverse
from raidjax.numerics.loops import fusing, map_rows
from raidjax.planner.policy import Policy
from raidjax.problem.meters import Meters
from raidjax.problem.task import Task
from raidjax.world.agents import Agents, as_seen
from raidjax.world.design import Design, Solution
from raidjax.world.dynamics import AtOnce, Dynamics, Situation
from raidjax.world.noise import Distribution, Noise
from raidjax.world.scoring import Score
from raidjax.world.timeline import Epoch, Timeline

_CHEAP_NEWTON = 10
"""With more coordinates, a Newton step costs many times a step that reuses a Jacobian."""

_pseudo_gradient = jit(Game.pseudo_gradient)  # so that its formulas are traced once


class Posed(NamedTuple):
    """A round's incentive, and all that follows from it whatever the agents then do."""

    incentive: Float[Array, " prices"]
    price: Float[Array, " n"]
    """What they face on each coordinate, with any endogenous noise."""
    equilibrium: Equilibrium
    reference: Float[Array, ""]
    """The social cost under an oracle who posts p*, with the same noise, to agents who don't lag."""
    failed: Any = False
    """Whether the solve for that failed."""


class Environment(eqx.Module):
    """A game and its noise, with what is needed to score a planner."""

    game: Game
    noise: Noise
    task: Task
    optimal_incentive: Float[Array, " prices"]
    theta: Float[Array, "n D"]
    """Θ* in the features that the policy reports in, or NaN if they can't represent the game."""
    response_slope: Float[Array, "n n"] | None
    """∂x*/∂p at the first target, which gives the solver its first step for nothing. Only a small box has it."""
    solver: Solver
    optimal_response: Float[Array, " n"] | None = None
    """The response to p*, where p* had to be searched for."""
    unpriced_response: Float[Array, " n"] | None = None
    """In that case, the response to no prices."""
    infeasible: Bool[Array, ""] | None = None
    """In that case too, and where the goal has constraints, whether no prices were found that meet them."""
    timeline: Timeline | None = None
    dynamics: Dynamics = eqx.field(default_factory=AtOnce)
    start: Float[Array, " n"] | None = None
    """Where agents who lag begin: the equilibrium under no prices."""

    @classmethod
    def of(
        cls,
        design: Design,
        solution: Solution,
        noise: Noise,
        policy: Policy,
        dynamics: Dynamics,
        timeline: Timeline | None,
        meters: Meters | None,
    ) -> Self:
        """With the target and p* of a design's solution, and Θ*, in every epoch. Traceable and differentiable."""

        def during(epoch: Epoch | None, solution: Solution) -> Any:
            game, task = design.during(epoch, policy.names_used, solution)
            _, optimal, reached, unpriced, optima = solution.benchmark
            task = dataclasses.replace(task, optimal_incentive=optimal if policy.clairvoyant else None)
            task = dataclasses.replace(task, box=dataclasses.replace(task.box, meters=meters))
            task = task.narrowed() if policy.adapts and task.box.domain.explicit else task
            features = policy.reported_features(task.box)
            if task.box.has_equations:  # each hides whatever part of the costs lies along its normal
                theta = jnp.full((game.n, features.count), jnp.nan, optimal.dtype)
            else:
                theta = type_matrix(game, features)
            infeasible = None if optima is None or not task.constrained else optima.violation[0] > 0
            return cls(game, noise, task, optimal, theta, None, game.solver, reached, unpriced, infeasible)

        if timeline is None:
            first = during(None, solution)
        else:
            stacked = lax.map(lambda each: during(*each), (timeline.epochs, solution))
            first, timeline = jax.tree.map(operator.itemgetter(0), stacked), timeline.filled(stacked)
        solver = first.solver.near(first.game, first.task.prices.force(first.optimal_incentive))
        first, slope = dataclasses.replace(first, solver=solver), None
        if first.game.plain and not first.task.box.searched:
            slope = -inverse(lax.stop_gradient(first.game.linearise(first.task.target)[1]))
            slope = jnp.where(jnp.isfinite(slope).all(), slope, 0)
        start = first.unpriced() if dynamics.lags else None
        return dataclasses.replace(first, response_slope=slope, timeline=timeline, dynamics=dynamics, start=start)

    def at(self, t: Any) -> Self:
        """The environment with the game, the context and the target of round `t`."""
        return self if self.timeline is None else self.during(self.timeline.index(t))

    def during(self, epoch: Any) -> Self:
        """The same for an epoch, by its index. With a slice, its moving arrays have a row for each of those."""
        return self if self.timeline is None else self.timeline.during(epoch, self)

    def of_run(self, key: Key[Array, ""]) -> Self:
        """The environment of the run that has this key, which draws its own contexts."""
        return self if self.timeline is None else dataclasses.replace(self, timeline=self.timeline.of_run(key))

    @property
    def varies(self) -> bool:
        """Whether the responses to one price can differ with no noise at all: the agents lag, or the game changes."""
        return self.dynamics.lags or (self.timeline is not None and self.timeline.drifts)

    def agents(self) -> Agents | None:
        """The agents before round 1, if they lag."""
        return None if self.start is None else Agents.at(self.start, self.dynamics)

    @property
    def reached(self) -> Float[Array, " n"]:
        """The response to p*."""
        return self.task.target if self.optimal_response is None else self.optimal_response

    @property
    def optimal_social_cost(self) -> Float[Array, ""]:
        """The least that these prices can reach."""
        task, x = self.task, self.optimal_response
        if x is None:
            return task.social_cost(task.target, task.payment)
        return task.cost(x, self.optimal_incentive)

    def best_guess(self) -> Guess:
        """p* and the response to it, with a row for each of any epochs. It is for the host."""
        every = self.during(slice(None))
        return Guess(every.optimal_incentive, every.reached)

    def outcome(self, incentive: Float[Array, " prices"]) -> Equilibrium:
        """The equilibrium under some prices, with no noise."""
        return self.equilibrium(self.task.prices.force(incentive))

    def unpriced(self) -> Float[Array, " n"]:
        """The equilibrium under no prices, or NaN."""
        return self.outcome(self.task.unpriced).or_nan() if self.unpriced_response is None else self.unpriced_response

    def equilibrium(self, price: Float[Array, " n"]) -> Equilibrium:
        """That under a price on each coordinate."""
        return self._solve(price, self._guess(price, False))

    @property
    def aim(self) -> Float[Array, " n"]:
        """x†. Under a social cost of the user's own, it is the best that these prices can reach."""
        return self.task.target if self.task.formula is None else self.reached

    def steady(self, t: Int[Array, ""], rounds: Int[Array, ""], announced: bool = False) -> Int[Array, ""]:
        """As `Timeline.steady`."""
        return rounds if self.timeline is None else self.timeline.steady(t, rounds, announced)

    def pose(self, incentive: Float[Array, " prices"], key: Key[Array, ""], held: bool = False) -> Posed:
        """Post an incentive under the endogenous noise of this key. One that is `held` is likely to be close to p*."""
        task, optimal, felt = self.task, self.optimal_incentive, self.task.prices.force(incentive)
        if self.noise.endogenous is None:
            return Posed(
                incentive, felt, self._solve(felt, self._guess(felt, held), not held), self.optimal_social_cost
            )
        shock = task.prices.force(self.shock(key))
        felt, ideal = felt + shock, task.prices.force(optimal) + shock
        starts = self._guess(felt, held), self._guess(ideal, True)
        if held or not fusing.value:  # one copy of the solver's code serves both
            both = map_rows(functools.partial(self._solve, far=not held), jnp.stack([felt, ideal]), jnp.stack(starts))
            answer, oracle = (jax.tree.map(operator.itemgetter(i), both) for i in (0, 1))
        else:
            answer, oracle = self._solve(felt, starts[0], far=True), self._solve(ideal, starts[1])
        reference = task.cost(oracle.x, optimal)
        return Posed(incentive, felt, answer, reference, ~oracle.converged)

    def answer(
        self, price: Array, equilibrium: Equilibrium, agents: Agents | None
    ) -> tuple[Equilibrium, Agents | None]:
        """What the agents do under a price that has this equilibrium, and where that leaves them."""
        if agents is None:
            return equilibrium, None
        situation = Situation(self.game, price, equilibrium.or_nan(), self.solver)
        agents, taken = agents.move(self.dynamics, situation, self.task)
        # Actions alone don't show a support, so it is that of the equilibrium to which the agents are moving.
        taken = taken if equilibrium.routes is None else taken & equilibrium.converged
        response = Equilibrium(agents.x, agents.x, taken, taken, jnp.zeros_like(price[0]), routes=equilibrium.routes)
        return as_seen(response, agents.x, self.task.box), agents

    def score(self, posed: Posed, response: Equilibrium) -> Score:
        """How a response compares with the oracle's."""
        cost = self.task.cost(response.x, posed.incentive)
        failed = ~response.converged | posed.failed
        return Score(jnp.where(failed, 0, cost - posed.reference), failed)

    def play(self, incentive: Float[Array, " n"], key: Key[Array, ""], held: bool = False) -> tuple[Equilibrium, Score]:
        """A round of agents who don't lag, and its score."""
        posed = self.pose(incentive, key, held)
        return posed.equilibrium, self.score(posed, posed.equilibrium)

    def retry(
        self, incentive: Array, key: Key[Array, ""], near: Array | None = None, agents: Agents | None = None
    ) -> Equilibrium:
        """Another trial of a round that began with these `agents`, under other noise. It may end `near` a point."""
        felt = self.task.prices.force(incentive + self.shock(key))
        start = self._guess(felt, False) if near is None else near
        return self.answer(felt, self._solve(felt, start, far=True), agents)[0]

    def externality(self, x: Float[Array, " n"], incentive: Float[Array, " prices"]) -> Float[Array, " n"]:
        """∇Ψ(x) - G₀(x): what one more unit of each action costs society, beyond what it costs its agent."""
        return self.task.social_slope(x, incentive) - self.game.pseudo_gradient(x)

    def shock(self, key: Key[Array, ""]) -> Float[Array, " prices"]:
        """The endogenous noise v that a key stands for."""
        return self._sample(self.noise.endogenous, key, self.task.unpriced)

    def error(self, key: Key[Array, ""]) -> Float[Array, " prices"]:
        """The measurement noise e that a key stands for."""
        return self._sample(self.noise.measurement, key, self.task.unpriced)

    def misreading(self, x: Float[Array, " n"], key: Key[Array, ""] | None) -> Float[Array, " readings"]:
        """The noise w that a key stands for, in the readings of some actions."""
        noise, exact = self.noise.response, self.task.read(x)
        draw = self._sample(None if key is None else noise, key, exact)
        return draw * exact if noise is not None and noise.relative else draw

    def reading(self, response: Equilibrium, key: Key[Array, ""] | None, share: Any = 1) -> Equilibrium:
        """A response as the planner sees it: through the meters, and under a `share` of the noise."""
        task = self.task
        return as_seen(
            response, task.imputed(task.read(response.x) + share * self.misreading(response.x, key)), task.box
        )

    def estimation_error(self, theta: Float[Array, "n D"]) -> Float[Array, ""]:
        """‖Θ̂ - Θ*‖²_F. Where either is NaN so is this, but no NaN reaches a derivative."""
        miss = theta - self.theta
        known = ~jnp.isnan(miss)
        return (jnp.where(known, miss, 0) ** 2).sum() + jnp.where(known.all(), 0, jnp.nan)

    def newton_only(self) -> Self:
        """A copy without the solver's safeguard."""
        return dataclasses.replace(self, solver=self.solver.newton_only())

    def _sample(self, noise: Distribution | None, key: Any, like: Array) -> Array:
        if noise is None:
            return jnp.zeros_like(like)
        return noise.sample(key, len(like), self.task.precision or like.dtype).astype(like.dtype)

    def _guess(self, incentive: Float[Array, " n"], close: bool) -> Float[Array, " n"]:
        """The response, were the game linear about the target.

        Where the incentive is `close` to p*, or the game is large, cheap steps with the target's Jacobian spare the
        solver most of its own.
        """
        best = jnp.asarray(self.task.target if self.optimal_response is None else self.optimal_response)
        if self.response_slope is None:
            return best
        incentive, box, slope = lax.stop_gradient(incentive), self.task.box, self.response_slope.T
        x = best + (incentive - self.task.prices.force(self.optimal_incentive)) @ slope

        def chord(x: Array) -> Array:
            x = box.project(jnp.where(jnp.isfinite(x), x, self.task.target))
            return x + (_pseudo_gradient(self.game, x) + incentive) @ slope

        if box.n > _CHEAP_NEWTON:
            return without_derivatives(lambda: _contracted(chord, x, self.task.lengths))
        return chord(chord(x)) if close else x

    def _solve(self, incentive: Float[Array, " n"], start: Float[Array, " n"], far: bool = False) -> Equilibrium:
        rounded = incentive.astype(self.task.precision or incentive.dtype)
        solved = self.solver.solve(self.game, rounded, lax.stop_gradient(start), far)
        return solved._replace(x=solved.x.astype(incentive.dtype))


def _contracted(step: Callable[[Array], Array], x: Array, lengths: Array) -> Array:
    """Repeat a step while each move is under half of the last, until one Newton step can finish the work."""

    def advance(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, before, _ = last
        moved = step(x)
        move = (abs(moved - x) / lengths).max()
        return jnp.where(move < before, moved, x), move, (move < before / 2) & (move > enough)

    enough, first = jnp.finfo(x.dtype).eps ** 0.65, (x, jnp.full((), jnp.inf, x.dtype), jnp.bool_(True))
    return lax.while_loop(lambda last: last[2], advance, first)[0]
