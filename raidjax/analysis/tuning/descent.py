"""Minimising a predicted objective under a ceiling on the predicted error."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from raidjax.analysis.theory.predictor import Predictor
from raidjax.analysis.tuning.pilot import to_digits
from raidjax.analysis.tuning.space import Free, Space
from raidjax.errors import InputError
from raidjax.numerics.compilation import jit
from raidjax.studies.experiment import Experiment

_NODES = 2**13
_STAGE = 20
"""Steps after which the nodes are chosen afresh, around the settings reached."""
_PENALTY = 10.0
SCALE = "policy.threshold_scale"


class Problem(eqx.Module):
    """What to minimise, as a mean over the members of a family."""

    space: Space
    objective: str = eqx.field(static=True)
    error: str = eqx.field(static=True)
    horizon: Any

    def settings(self, free: Free) -> dict[str, Array]:
        """The policy's settings. The scale's variable is the log of A(horizon), which γ then does not move."""
        settings = self.space.settings(free)
        if "threshold_scale" in free:
            start = self.space.policy
            shift = (start.gamma - settings.get("policy.gamma", start.gamma)) * jnp.log(self.horizon)
            settings[SCALE] = start.threshold_scale * jnp.exp(free["threshold_scale"] + shift)
        return settings


class Step(NamedTuple):
    """The family's predicted means at some settings."""

    objective: float
    error: float


@jit
def _member(problem: Problem, free: Free, member: Experiment, predictor: Predictor) -> tuple[Array, Free]:
    """A member's objective and error, and the gradient of each along a first axis."""

    def both(free: Free) -> Array:
        values = predictor(member.replace(problem.settings(free)))
        return jnp.stack([values[problem.objective][-1], values[problem.error][-1]])

    values, pull_back = jax.vjp(both, free)
    return values, jax.lax.map(lambda row: pull_back(row)[0], jnp.eye(2))


def host_settings(problem: Problem, free: Free) -> dict[str, Any]:
    """The settings as NumPy arrays, to six digits."""
    return {path: to_digits(value, 6) for path, value in jax.jit(Problem.settings)(problem, free).items()}


def descend(
    problem: Problem,
    members: Sequence[Experiment],
    ceiling: float,
    optimizer: optax.GradientTransformation,
    steps: int,
    report: Callable[[float], Any],
) -> tuple[dict[str, Any], list[Step]]:
    """The settings that `optimizer` reaches, and its path. It needs 64-bit mode.

    The loss is the log of the objective, with an augmented Lagrangian for the log of the error.
    """
    free: Any = problem.space.origin()
    state, update, multiplier, history = optimizer.init(free), jax.jit(optimizer.update), 1.0, []
    members = [member.replace({"run": None}) for member in members]
    for step in range(steps):
        if step % _STAGE == 0:
            at = host_settings(problem, free)
            predictors = [
                Predictor(member.replace(at), [int(problem.horizon)], nodes=_NODES, seed=step) for member in members
            ]
        each = jax.device_get(list(map(functools.partial(_member, problem, free), members, predictors)))
        (objective, error), gradients = jax.tree.map(lambda *arrays: np.mean(arrays, 0), *each)
        if (
            not all(np.isfinite(array).all() for array in jax.tree.leaves((gradients, objective, error)))
            or objective <= 0
        ):
            if step:
                break
            raise InputError(
                f"the predicted {problem.objective} and {problem.error} must be positive numbers to be tuned; they are "
                f"{objective:.3g} and {error:.3g}. Start from settings that `predict` shows to work"
            )
        reached, excess = free, np.log(error / ceiling)
        history.append(Step(float(objective), float(error)))
        weights = np.array([1 / objective, max(0, multiplier + _PENALTY * excess) / error])
        multiplier = max(0, multiplier + 0.2 * np.clip(excess, -0.5, 0.5))
        gradient = jax.tree.map(functools.partial(np.tensordot, weights, axes=1), gradients)
        with jax.numpy_dtype_promotion("standard"):  # which Optax relies on
            changes, state = update(gradient, state, free)
        free = jax.tree.map(np.add, free, jax.device_get(changes))
        report((step + 1) / steps)
    return host_settings(problem, reached), history
