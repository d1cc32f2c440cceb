"""The rules that every policy must keep, as a test that its author can call."""

from typing import Any

import jax
import numpy as np

from raidjax.errors import quietly
from raidjax.games.game import Game
from raidjax.numerics.precision import float64
from raidjax.planner.policy import Policy
from raidjax.problem.task import Task
from raidjax.studies.experiment import Experiment, require_experiment
from raidjax.studies.own_code import first_steps
from raidjax.studies.preparation import prepare
from raidjax.studies.simulate import simulate

_RUNS, _HORIZON = 2, 400


def check_policy(policy: Any, experiment: Experiment | None = None) -> None:
    """Raise `AssertionError`, naming the rule, unless a policy keeps the contract of `Policy`.

    Its steps must keep the state's structure, shapes and types. It must ignore an observation that is
    not valid. Its incentives must be finite. And both engines must give it the same path, which they
    do only if it is pure and means what it says by `hold`.

    Args:
        policy: A policy, or its `[policy]` table.
        experiment: The problem to try it on. By default one agent on [-1, 1], with measurement noise.
    """
    if experiment is None:
        game = Game.from_theta([[0.5, 4.0]], -1, 1)
        experiment = Experiment.from_table(
            {"game": game, "goal": {"target": 0.3}, "noise": {"measurement": {"variance": 0.1}}}
        )
    experiment = require_experiment(experiment).replace({"policy": policy})
    with float64():
        _check_steps(experiment.acting_policy, prepare(experiment).task)
    with quietly():
        stepwise = simulate(experiment, _RUNS, _HORIZON, engine="stepwise", trace=True)
        _require(np.isfinite(stepwise["incentive"]).all(), "every incentive must be finite")
        skipping = simulate(experiment, _RUNS, _HORIZON, engine="skipping")
    exact = ["probes", "trials", "informative_probes", "first_exploitation", "theta", "incentive_error", "information"]
    for name in exact + ["regret", "cost_gap"] * (experiment.noise.endogenous is None):
        _require(
            np.allclose(skipping[name], stepwise[name], rtol=1e-6, atol=1e-9, equal_nan=True),
            f"the engines must agree, and they differ in {name}; does it ask for the same throughout each hold?",
        )


def _require(condition: Any, rule: str) -> None:
    if not condition:
        raise AssertionError(rule)


def _check_steps(policy: Policy, task: Task) -> None:
    def layout(state: Any) -> Any:
        return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", state)

    (first, *later), _, (before, after) = jax.jit(first_steps)(policy, task, 1, False)
    for step, state in zip(("ask", "tell"), later, strict=True):
        _require(
            layout(state) == layout(first), f"{step} must return {layout(first)} as init does, not {layout(state)}"
        )
    _require(before.incentive.shape == task.unpriced.shape, "report must give an incentive for each price")
    _require(
        all(np.allclose(a, b, equal_nan=True) for a, b in zip(before, after, strict=True)),
        "tell must learn nothing from an observation that is not valid",
    )
