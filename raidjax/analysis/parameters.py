"""The real-valued settings of an experiment, one number at a time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from raidjax.config.checks import refuse
from raidjax.config.overrides import lookup, split
from raidjax.errors import InputError
from raidjax.studies.experiment import Experiment


class Parameter(NamedTuple):
    """One number of an experiment."""

    path: str
    """Such as `policy.gamma` or `goal.target[0]`."""
    value: float
    size: float
    """A change that is large for this setting."""

    def moved(self, experiment: Experiment, change: Any) -> Experiment:
        """The experiment with this number changed by so much."""
        return experiment.replace({self.path: self.value + change})


def parameters(experiment: Experiment, paths: str | Sequence[str]) -> list[Parameter]:
    """The numbers that `paths` name. A list or a matrix gives all its entries."""
    paths = [paths] if isinstance(paths, str) else paths
    if not isinstance(paths, Sequence) or not paths:
        raise refuse("wrt", 'a list of settings, such as ["policy.gamma"]', paths)
    found = {entry.path: entry for path in paths for entry in _entries(experiment, path)}
    return list(found.values())


def _entries(experiment: Experiment, given: str) -> list[Parameter]:
    path, value = ".".join(split(given)), lookup(experiment, given)
    if value is None:
        raise InputError(f"{path} is not set in this experiment; give it a value first")
    if isinstance(value, int) or path in ("game.sizes", "policy.settle"):
        raise InputError(f"{path} is a whole number, so there is no derivative in it; sweep it instead")
    if not isinstance(value, np.ndarray | float):
        raise InputError(f"{path} is not a number, so there is no derivative in it")
    value, whole = np.asarray(value), path.partition("[")[0]
    # A covariance matrix is symmetric, so its upper triangle says it all.
    indices = [i for i in np.ndindex(value.shape) if whole != "policy.probe_variance" or list(i) == sorted(i)]
    names = [path + (f"[{','.join(map(str, index))}]" if index else "") for index in indices]
    return [
        Parameter(name, float(value[index]), _size(experiment, whole, float(value[index])))
        for name, index in zip(names, indices, strict=True)
    ]


def _size(experiment: Experiment, path: str, value: float) -> float:
    """A setting's own value, unless its zero is arbitrary."""
    policy: Any = experiment.policy
    if path in ("game.lower", "game.upper", "goal.target"):
        return float(np.min(experiment._box.upper - experiment._box.lower)) / 2
    if path == "policy.probe_mean":
        variance = policy.probe_variance
        return float(np.sqrt(np.mean(np.diag(variance) if variance.ndim == 2 else variance)))
    if path == "policy.gamma":
        return 1 / np.log(experiment.run.horizon + 2)
    whole = float(np.mean(abs(lookup(experiment, path))))
    return max(abs(value), whole / 4) or 1.0
