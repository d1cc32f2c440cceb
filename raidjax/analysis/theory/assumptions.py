"""Which of the paper's assumptions an experiment meets. The checks sample, so they can refute but not prove."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.errors import format_vector
from raidjax.games.monotonicity import Monotonicity
from raidjax.numerics.compilation import kernel
from raidjax.numerics.loops import over_columns
from raidjax.numerics.precision import float64
from raidjax.numerics.sampling import cube_points
from raidjax.problem.task import Task
from raidjax.studies.diagnostics import better_point, least_margin
from raidjax.studies.experiment import Experiment, parts_of
from raidjax.world.environment import Environment


class Finding(NamedTuple):
    """Whether an assumption holds, and why."""

    holds: bool
    reason: str


def check_assumptions(
    experiment: Experiment, environment: Environment, monotonicity: Monotonicity
) -> dict[str, Finding]:
    """The assumptions of the theorem about this experiment's algorithm."""
    parts, noise = parts_of(experiment), experiment.noise
    represented = bool(np.isfinite(environment.theta).all())
    findings = {
        "social_cost": _social_cost(environment.task),
        "monotone": Finding(
            monotonicity.holds,
            f"Assumption 2: m = {monotonicity.m:.4g}"
            + ("" if monotonicity.holds else f" at x = {format_vector(monotonicity.point)}"),
        ),
        "features": Finding(
            represented,
            f"features of degree {parts.estimator.features.degree} can{'' if represented else 'not'} represent the "
            "game",
        ),
    }
    reach = 0.0 if noise.endogenous is None else noise.endogenous.reach
    if parts.estimator.trials > 1:
        least = least_margin(experiment, monotonicity)
        margin, bounded = float(parts.estimator.least_clearance), bool(np.isfinite(reach))
        findings["noise"] = Finding(
            bounded, f"Assumption 4: the endogenous noise has {'a' if bounded else 'no known'} bound"
        )
        findings["margin"] = Finding(margin > least, f"Assumption 5: η = {margin:g} against the bound {least:.3g}")
    else:
        findings["noise"] = Finding(reach == 0, f"Assumption 3: there is {'no ' * (reach == 0)}endogenous noise")
    if parts.threshold:
        findings["gamma"] = Finding(
            bool(parts.threshold.gamma >= 0.5), f"γ = {parts.threshold.gamma:g}, and the theorems start at 0.5"
        )
    return findings


def _hessians(task: Task, unit: Array) -> Array:
    def cost(point: Array) -> Array:
        return task.social_cost(point[: task.box.n], point[task.box.n :])

    actions = over_columns(task.box.from_unit)(0.01 + 0.98 * unit[: task.box.n])
    payments = task.payment[:, None] + (2 * unit[task.box.n :] - 1) * (1 + abs(task.payment[:, None]))
    return jax.vmap(jax.hessian(cost), 1)(jnp.concatenate([actions, payments]))


def _social_cost(task: Task) -> Finding:
    if task.formula is None:
        return Finding(True, "Assumption 1: the default social cost, with a target inside the box")
    if better_point(task) is not None:
        return Finding(False, "Assumption 1: the target does not minimise the social cost")
    with float64():
        hessians = np.asarray(kernel(_hessians)(task, cube_points(task.box.n + len(task.payment), 64)))
    convex = bool(np.isfinite(hessians).all() and (np.linalg.eigvalsh(hessians)[:, 0] > 0).all())
    return Finding(convex, f"Assumption 1: the social cost is {'' if convex else 'not '}strictly convex in x and u")
