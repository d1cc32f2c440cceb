"""The real-valued settings of an experiment, one number at a time."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from raidjax.config.checks import refuse
from raidjax.config.overrides import lookup, split
from raidjax.errors import InputError
from raidjax.studies.experiment import Experiment, price_names


class Parameter(NamedTuple):
    """One number of an experiment."""

    path: str
    """Such as `policy.gamma` or `goal.target[0]`."""
    value: float
    size: float
    """A change that is large for this setting."""
    label: str = ""
    """That of the action, the price, the agent or the link that the number belongs to, if it has one."""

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
    axes = _axes(experiment, whole)
    return [
        Parameter(name, float(value[index]), _size(experiment, whole, float(value[index])), _label(name, axes))
        for name, index in zip(names, indices, strict=True)
    ]


def _axes(experiment: Experiment, path: str) -> list[Sequence[Any]]:
    """The labels along each axis of a setting. Where the user gave none, there are none."""
    game, shape = experiment.game, np.shape(lookup(experiment, path))
    actions, prices = game.action_names(), price_names(game, experiment.prices)
    actions, prices = (each * (each[0] not in ("x1", "p1")) for each in (actions, prices))
    agents, own = game.labels or (), (game.action_labels if game.agents else None) or ()
    if path.startswith("game.types.") or path == "goal.payment":
        return [agents, own]
    if path.startswith("game.parameters.") or (path in ("game.lower", "game.upper") and shape != (game.n,)):
        return [own]
    if path in ("goal.target", "game.lower", "game.upper", "game.roads"):
        return [actions, ("from", "to", "capacity", "free flow time", "b", "power")]
    if path in ("policy.probe_mean", "policy.probe_variance", "policy.min_incentive", "policy.max_incentive"):
        return [prices, prices]
    return []


def _label(path: str, axes: list[Sequence[Any]]) -> str:
    index = [int(each) for each in re.findall(r"\d+", path.partition("[")[2])]
    if not any(axes[: len(index)]):
        return ""
    return ": ".join(str(axis[i] if i < len(axis) else i + 1) for axis, i in zip(axes, index, strict=False))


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
