"""From settings to what an engine or a live planner works with, in float64 and with clear refusals."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.config.expressions import Expression
from raidjax.errors import InputError, format_vector
from raidjax.games.benchmark import Guess
from raidjax.games.optimum import complete
from raidjax.numerics.compilation import computed, remembered
from raidjax.planner.policy import Policy
from raidjax.problem.feasibility import check_feasible
from raidjax.problem.feasible import Box, check_target
from raidjax.problem.goal import Goal
from raidjax.problem.prices import Pricing
from raidjax.problem.task import Task
from raidjax.progress import announce
from raidjax.solvers.multistart import Effort
from raidjax.studies.experiment import Experiment, Run, require_experiment
from raidjax.world.design import Design, Solution
from raidjax.world.environment import Environment

_USUAL = Effort()


def solve_design(design: Design, guess: Guess | None, effort: Effort) -> Solution:
    """A design's solution, in NumPy's arrays. Personal prices are searched for only if their limits do bind."""
    design = dataclasses.replace(design, differentiable=False)
    solution: Solution = remembered(
        Design.solve, dataclasses.replace(design, binding=False), guess, effort, optimised=design.costly
    )
    best, (low, high) = solution.benchmark.incentive, design.limits.bounds
    if design.binding and solution.benchmark.response is None and ((best < low) | (best > high)).any():
        return remembered(Design.solve, design, guess, effort)
    return solution


def prepare(experiment: Experiment, guess: Guess | None = None, effort: Effort = _USUAL) -> Environment:
    """Build the environment, and refuse a goal or a game that can't be simulated. The searches try any `guess` too."""
    experiment = require_experiment(experiment)
    _warn_of_long_formulas(experiment)
    (design, timeline), noise, policy = experiment._design(), experiment.noise, experiment.acting_policy
    solution = solve_design(design, guess, effort)
    rest = experiment.dynamics, timeline, experiment._box.meters
    environment: Environment = computed(Environment.of, design, solution, noise, policy, *rest)
    for when, later in _versions(experiment, environment):
        try:
            if (box := later.task.box).context and box.constraints is not None:
                check_feasible(box.constraints, box.lower, box.upper)
            _checked(later.task, experiment.run)
            _check_optimum(later)
            if when and (experiment.game.constraints or not box.domain.explicit):
                check_target(np.asarray(later.task.target), box, "goal.target")
        except InputError as error:
            raise InputError(f"{when}{error}") from None
    task = _checked(environment.task, experiment.run)
    if environment.start is not None and np.isnan(environment.start).any():
        raise InputError(
            "no equilibrium was found under no prices, for the agents to start from; is the game monotone?"
        )
    task.box.domain.check_task(task)
    return dataclasses.replace(environment, task=task)


def _versions(experiment: Experiment, environment: Environment) -> Iterator[tuple[str, Environment]]:
    """Those that have to be checked, each with the words that say when it holds."""
    if (timeline := environment.timeline) is not None and experiment.context:
        index = int(computed(_most_suspect, environment))
        values = (later := environment.during(index)).task.context.named  # type: ignore[union-attr]
        named = ", ".join(f"{name} = {value:g}" for name, value in values.items())
        yield f"in round {timeline.first_round(index):,}, with {named}, ", later
        return
    yield "", environment
    for change in experiment.game.changes or ():
        yield f"after game.changes at {change.at:,}, ", environment.at(change.at)


def _most_suspect(environment: Environment) -> Array:
    """The first epoch whose benchmark was not found, or else the one whose target is furthest from feasible."""
    assert environment.timeline is not None

    def fault(index: Array) -> Array:
        now = environment.during(index)
        rows, target = now.task.box.rows, now.task.target
        excess = rows.times(target) - rows.bound
        excess = jnp.where(rows.equal, abs(excess), excess) / rows.entrywise(abs).times(now.task.box.side)
        found = jnp.isfinite(jnp.concatenate([target, now.optimal_incentive, now.reached])).all()
        return jnp.where(found, jnp.nanmax(excess, initial=0), jnp.inf)

    return jax.lax.map(fault, jnp.arange(environment.timeline.count)).argmax()


def _check_optimum(environment: Environment) -> None:
    if not np.isfinite(environment.optimal_incentive).all():
        raise InputError(
            f"the game's costs have no finite derivative at the target {format_vector(environment.task.target)}; "
            "check game.lower and game.upper"
        )
    if environment.optimal_response is not None and np.isnan(environment.optimal_response).any():
        raise InputError("no equilibrium was found under any prices that were tried; check that the game is monotone")
    if environment.task.values_revenue and computed(_runs_away, environment):
        raise InputError(
            "the revenue can lower goal.social_cost without end, since some actions stay on a bound at any price; "
            "give policy.min_incentive and policy.max_incentive"
        )


def _runs_away(environment: Environment) -> Array:
    """Whether the search ended at prices that dwarf the marginal costs, with nothing to keep them from going on."""
    task, x, best = environment.task, environment.reached, environment.optimal_incentive
    marginal = jax.vmap(environment.game.pseudo_gradient)(jnp.stack([x, task.box.centre]))
    huge = abs(task.prices.force(best)).max() > 1e6 * abs(marginal).max()
    return huge & (task.cost(x, task.price_range.clip(2 * best)) < task.cost(x, 1.5 * best))


def _warn_of_long_formulas(experiment: Experiment) -> None:
    formulas = experiment.game, experiment.goal.formula(experiment.game.agent_sizes, experiment.game.scope())
    leaves = jax.tree.leaves(formulas, lambda node: isinstance(node, Expression))
    size = sum(leaf.size for leaf in leaves if isinstance(leaf, Expression))
    cure = "Agents who share one formula are far quicker as a population"
    announce(f"compiling the {size:,} operations of the formulas", size / 25, cure)


def prepare_task(box: Box, goal: Goal, run: Run, policy: Policy, pricing: Pricing) -> Task:
    """Only the part of that which needs no game. The box's arrays are NumPy's."""
    problem = dataclasses.replace(goal, changes=None), box, pricing.on(box), pricing, policy.price_range
    if goal.target is not None and not goal.constraints and not pricing.constraints and box.constraints is None:
        task = _checked(Task.of(*problem), run)
    else:
        task = _checked(computed(_completed, *problem), run)
    return task.narrowed() if policy.adapts else task


def _completed(goal: Goal, *problem: Any) -> Task:
    return complete(Task.of(goal, *problem), goal, None, _USUAL, False)[0]


def _checked(task: Task, run: Run) -> Task:
    if np.isnan(task.target).any():
        raise InputError(
            "no minimiser of goal.social_cost was found; check that it is smooth, and that payments can't lower it "
            "without end, or give goal.target"
        )
    return dataclasses.replace(task, precision="float32") if run.precision == "float32" else task
