"""A policy's constrained settings as functions of free variables, each of order one and zero at the start."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.config.checks import one_of
from raidjax.errors import InputError
from raidjax.problem.feasible import Box

TUNABLE = ("probe_mean", "probe_variance", "threshold_scale", "margin", "gamma")
_GAMMAS = (0.5, 0.95)
"""The theorems hold from 0.5 up to 1."""

Free = dict[str, Any]


def chosen_settings(available: Sequence[str], wrt: str | Sequence[str] | None) -> tuple[str, ...]:
    """The names to tune. By default all, but for γ, which sets the rates."""
    if wrt is None:
        return tuple(name for name in available if name != "gamma")
    paths = [
        one_of([f"policy.{name}" for name in available])(path, "wrt")
        for path in ([wrt] if isinstance(wrt, str) else wrt)
    ]
    if not paths:
        raise InputError("wrt must name at least one setting to tune")
    return tuple(name for name in available if f"policy.{name}" in paths)


def _between(low: Any, high: Any, start: Any, free: Array) -> Array:
    share = jnp.clip((start - low) / (high - low), 0.02, 0.98)
    return low + (high - low) * jax.nn.sigmoid(jax.scipy.special.logit(share) + 2 * free)


class Space(eqx.Module):
    """The settings within reach of a starting policy."""

    policy: Any
    box: Box
    least_margin: Any
    """The paper's bound on η."""
    names: tuple[str, ...] = eqx.field(static=True)

    def origin(self) -> Free:
        """The free variables of the starting policy."""
        shapes = {"probe_mean": (self.box.n,), "probe_variance": (self.box.n,) * 2}
        return {name: np.zeros(shapes.get(name, ())) for name in self.names}

    def settings(self, free: Free) -> dict[str, Array]:
        """All but the scale, by their dotted paths."""
        policy, box = self.policy, self.box
        parts = policy.assembled(box)
        mean, factor = parts.probes.moments(box.n)
        values = {}
        if "probe_mean" in free:
            values["probe_mean"] = mean + factor @ free["probe_mean"]
        if "probe_variance" in free:
            stretched = factor @ (
                jnp.tril(free["probe_variance"], -1) + jnp.diag(jnp.exp(jnp.diag(free["probe_variance"])))
            )
            covariance = stretched @ stretched.T
            values["probe_variance"] = (covariance + covariance.T) / 2
        if "margin" in free:
            # A narrower margin lets trials touch the boundary, and the bias that they bring is hard to see.
            start = parts.estimator.least_clearance
            low = jnp.clip(1.01 * self.least_margin, start / 10, 0.98 * start)
            values["margin"] = _between(low, (box.upper - box.lower).min() / 2, start, free["margin"])
        if "gamma" in free:
            values["gamma"] = _between(*_GAMMAS, policy.gamma, free["gamma"])
        return {f"policy.{name}": value for name, value in values.items()}
