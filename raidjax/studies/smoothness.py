"""The settings in which each run is smooth, so that the mean of its derivative is the derivative of the mean."""

from collections.abc import Callable
from typing import Any

import jax

from raidjax.errors import InputError
from raidjax.numerics.derivatives import refusing_derivatives
from raidjax.planner.learner import Learner
from raidjax.planner.probes.base import IndependentProbes
from raidjax.studies.experiment import Experiment

_PATHWISE = ("noise.measurement", "goal", "policy.initial_estimate")
"""They move neither δ nor the switch in the paper's algorithms."""
_BENCHMARK = ("game", "goal", "prices", "context", "policy.min_incentive", "policy.max_incentive")
"""They move the best prices."""


def jumps_in(experiment: Experiment, path: str) -> str:
    """Why autodiff of a run misses part of a setting's effect. Empty if it does not."""
    policy, box = experiment.acting_policy, experiment._box
    if (box.searched or policy.price_range.limited) and path.startswith(_BENCHMARK):
        return "it moves the best prices, which are found by a search"
    if not any(isinstance(each, Learner) for each in jax.tree.leaves(policy, lambda node: isinstance(node, Learner))):
        return ""
    parts = policy.assembled(box)
    independent = parts.regression and isinstance(parts.probes, IndependentProbes) and not parts.schedule.watches
    steady = policy.settling is None and not policy.aggregates and not experiment.dynamics.lags
    smooth = _PATHWISE + ("policy.prior_variance",) * parts.always_probes
    if independent and steady and box.as_in_paper and path.startswith(smooth):
        return ""
    return "it changes when the policy probes, or which responses it learns from, and those are jumps"


def refusing(experiment: Experiment, reason: Callable[[str], str]) -> Experiment:
    """The same experiment. A derivative in any setting for whose dotted path there is a `reason` raises that."""

    def guarded(keys: Any, leaf: Any) -> Any:
        path = jax.tree_util.keystr(keys, simple=True, separator=".")
        if isinstance(leaf, jax.core.Tracer) and (why := reason(path)):
            return refusing_derivatives(leaf, InputError(f"there is no derivative in {path} here, since {why}"))
        return leaf

    return jax.tree.map_with_path(guarded, experiment)
