"""Keeping compiled code current with users' own: each function and policy is keyed on what it computes now."""

import copy
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import raidjax
from raidjax.config.functions import as_now, behaviour, functions_in
from raidjax.engines.records import Study
from raidjax.games.game import Game
from raidjax.numerics.precision import float64
from raidjax.numerics.random import run_keys
from raidjax.planner.policy import Policy
from raidjax.planner.protocol import Observation, Report, Request, State
from raidjax.problem.feasible import Box
from raidjax.problem.features import FEATURES, Features
from raidjax.problem.goal import Goal
from raidjax.problem.prices import Pricing
from raidjax.problem.task import Task
from raidjax.storage.sealed import digest
from raidjax.world.dynamics import Dynamics, Situation
from raidjax.world.noise import Noise


def has_own_code(*parts: Policy | Dynamics) -> bool:
    """Whether any of the code of a policy, or of some dynamics, is a user's."""
    classes = *map(type, parts), *(FEATURES.get(str(getattr(part, "features", "")), Features) for part in parts)
    return not all(each.__module__.startswith("raidjax.") for each in classes)


def first_steps(policy: Policy, task: Task, t: Array, valid: Array) -> tuple[list[State], Request, list[Report]]:
    """Each step of a policy once, on an observation at the box's centre. The reports are from before and after it."""
    first = policy.init(task)
    asked, request = policy.request(first, t, jax.random.key(0, impl="threefry2x32"), task)
    rows, yes = jnp.ones((policy.trials, 1)), jnp.ones(policy.trials, bool)
    rounds = t if policy.aggregates else None
    x = rows * task.box.centre[None]
    seen = Observation(x, rows + request.incentive[None], yes, yes & valid, rounds, request.incentive)
    seen = seen._replace(externality=x if policy.reads_externality else None)
    if policy.reads_social_cost and task.hidden:
        seen = seen._replace(social_cost=x[0, 0], social_slope=x[0])
    support = None if task.box.obscured else jax.tree.map(jnp.asarray, task.box.domain.widest_support())
    told = policy.tell(asked, seen.with_directions(task, False, support), task)
    return [first, asked, told], request, [policy.report(state, task) for state in (asked, told)]


def problem_as_now(box: Box, goal: Goal, policy: Policy, pricing: Pricing) -> tuple[Goal, Policy]:
    """A goal and a policy, with what their code computes now."""
    actions, payments = np.zeros(box.n), np.zeros(len(box.sizes))
    goal = as_now(goal, actions, payments, *[np.zeros(())] * goal.values_revenue(box.scope))
    if has_own_code(policy):
        with float64(), jax.core.eval_context():
            task = Task.of(goal, box, pricing.on(box), pricing, policy.price_range)
        zeros: Any = dict(target=actions, payment=payments, optimal_incentive=np.zeros(box.price_count))
        task = dataclasses.replace(task, **zeros)
        seen, _ = behaviour(first_steps, policy, task, np.int64(1), np.True_)
        object.__setattr__(policy := copy.copy(policy), "_behaviour", seen)
    return goal, policy


def noise_as_now(noise: Noise, prices: int, readings: int) -> Noise:
    """The noise, with what its samplers compute now."""
    if not functions_in(noise):
        return noise
    key, sizes = jax.eval_shape(lambda: run_keys(0, 0)), noise.sizes(prices, readings)
    return Noise(**{source: as_now(getattr(noise, source), key, (size,)) for source, size in sizes.items()})


def _first_move(dynamics: Dynamics, game: Game, x: Array) -> Any:
    return dynamics.respond(x, dynamics.init(x), Situation(game, x, x, game.solver.newton_only()))


def dynamics_as_now(dynamics: Dynamics, game: Game) -> Dynamics:
    """The dynamics, with what their code computes now."""
    if has_own_code(dynamics):
        seen, _ = behaviour(_first_move, dynamics, game.with_values({}), np.zeros(game.n))
        object.__setattr__(dynamics := copy.copy(dynamics), "_behaviour", seen)
    return dynamics


def code_record(studies: Sequence[Study]) -> dict[str, str] | None:
    """What a checkpoint notes of the users' code in some studies, if they have any.

    A trace also depends on JAX and on raidjax, so two records can be compared only if their `tracer` is the same.
    """
    digests = [function.digest for study in studies for function in functions_in(study)]
    for part in filter(
        has_own_code, (each for study in studies for each in (study.policy, study.environment.dynamics))
    ):
        digests += [part._behaviour, *(np.asarray(leaf).tobytes().hex() for leaf in jax.tree.leaves(part))]
    digests += [study.metrics_digest for study in studies if study.metrics]
    if not digests:
        return None
    sources = (file.read_text("utf-8") for file in sorted(Path(raidjax.__file__).parent.rglob("*.py")))
    return {"tracer": digest([jax.__version__, *sources]), "digest": digest(digests)}
