"""A study at many settings, as one labelled dataset."""

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from raidjax.config.checks import refuse
from raidjax.config.expressions import numbered
from raidjax.config.overrides import lookup, split
from raidjax.config.settings import Settings
from raidjax.engines.variables import describe
from raidjax.errors import InputError
from raidjax.progress import announce
from raidjax.studies.experiment import Experiment
from raidjax.studies.options import Options
from raidjax.studies.running import run_study
from raidjax.studies.simulate import sized

MAX_POINTS = 10**5

_PER_POINT = {
    "target": ("action",),
    "optimal_incentive": ("action",),
    "optimal_social_cost": (),
    "spec": (),
    "fingerprint": (),
}
_WHERE_SEARCHED = {
    "optimal_response": ("action",),
    "unpriced_response": ("action",),
    **dict.fromkeys(["unpriced_social_cost", "personal_social_cost", "price_of_anarchy"], ()),
}
"""More attributes that become variables, if every point has them."""

Overrides = Mapping[str, Any]


class Axis(NamedTuple):
    """A dimension of a sweep."""

    name: str
    changes: list[dict[str, Any]]
    labels: list[Any]


def sweep(
    experiment: Experiment,
    grid: Mapping[str, Sequence[Any]] | None = None,
    runs: int | None = None,
    horizon: float | None = None,
    seed: int | None = None,
    *,
    points: Sequence[Overrides] | None = None,
    family: Sequence[Overrides] | None = None,
    times: Sequence[int] | np.ndarray | None = None,
    **options: Any,
) -> xr.Dataset:
    """Simulate every combination of settings, on common random numbers.

    Settings that are real numbers share one compilation. Others, such as the degree, compile once for each value.

    Args:
        experiment: The settings that the sweep leaves alone.
        grid: The values of each dotted path. The path names a dimension of the result.
        runs: This, the next two and `times` are as in `simulate`, and are the same at every point.
        horizon: The rounds in each run.
        seed: The seed.
        points: A list of overrides, for settings that change together. Its dimension is `point`.
        family: Another such list, as from `random_family`. Its dimension is `member`.
        times: The rounds to record.
        options: `engine`, `backend`, `metrics` and the other keywords of `simulate`.

    Returns:
        A result with those dimensions in front. Selecting one point of it gives a result like `simulate`'s.

    Examples:
        >>> import raidjax as rx
        >>> result = sweep(rx.load("cubic"), {"policy.gamma": [0.5, 0.6]}, runs=32, horizon=1e4)
        >>> result.regret.dims
        ('policy.gamma', 'run', 't')
    """
    experiment, times = sized(experiment, runs, horizon, seed, times)
    return sweep_axes(experiment, _axes(experiment, grid, points, family), times, Options(**options))


def sweep_axes(experiment: Experiment, axes: list[Axis], times: np.ndarray, options: Options) -> xr.Dataset:
    """Run every combination along `axes`."""
    if (count := math.prod(len(axis.labels) for axis in axes)) > MAX_POINTS:
        raise InputError(f"a sweep may have {MAX_POINTS:,} points at most; this one has {count:,}")
    announce(f"setting up {count:,} points", count / 100, "That is besides their runs")
    experiments, labels = [], []
    for place in itertools.product(*(zip(axis.changes, axis.labels, strict=True) for axis in axes)):
        labels.append(", ".join(f"{axis.name} = {label}" for axis, (_, label) in zip(axes, place, strict=True)))
        try:
            experiments.append(
                experiment.replace({path: value for changes, _ in place for path, value in changes.items()})
            )
        except InputError as error:
            raise InputError(f"at {labels[-1]}: {error}") from None
    return _join(run_study(experiments, times, options, labels), axes)


def _axes(experiment: Experiment, grid: Any, points: Any, family: Any) -> list[Axis]:
    if grid is not None and not isinstance(grid, Mapping):
        raise refuse(
            "grid", 'a dictionary such as {"policy.gamma": [0.5, 0.6]}; a list of settings goes in points', grid
        )
    axes = [_grid_axis(experiment, path, values) for path, values in (grid or {}).items()]
    axes += [list_axis(name, given) for name, given in (("point", points), ("member", family)) if given is not None]
    if not axes:
        raise InputError(
            'there is nothing to sweep; give a grid such as "policy.gamma" = [0.5, 0.6], points or a family'
        )
    paths = [path for axis in axes for path in {path for changes in axis.changes for path in changes}]
    for path in paths:
        if paths.count(path) > 1:
            raise InputError(f"{path} is on two axes of the sweep")
    return axes


def _path(given: Any) -> str:
    keys = split(given)
    if keys[0] == "run":
        raise InputError(f"{given} can't be swept: every point has the same runs, horizon and seed")
    return ".".join(keys)


def _grid_axis(experiment: Experiment, given: str, values: Any) -> Axis:
    path, values = _path(given), values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str) or not isinstance(values, Sequence) or not values:
        raise refuse(f"the values of {path} in a sweep", "a list", values)
    labels = _labels([_as_read(experiment, path, value) for value in values])
    if len(set(labels)) < len(labels):
        raise InputError(f"the values of {path} in a sweep must differ; got {labels}")
    return Axis(path, [{path: value} for value in values], labels)


def _as_read(experiment: Experiment, path: str, value: Any) -> Any:
    """A number in quotes, as the number that it stands for."""
    try:
        read = lookup(experiment.replace({path: value}), path) if isinstance(value, str) else value
    except InputError:
        return value
    return np.asarray(read).item() if isinstance(read, int | np.ndarray) and np.ndim(read) == 0 else value


def list_axis(name: str, given: Any, labels: list[Any] | None = None) -> Axis:
    """An axis along a list of overrides."""
    if not isinstance(given, Sequence) or not given or not all(isinstance(changes, Mapping) for changes in given):
        raise refuse(f"the {name}s of a sweep", 'a list of overrides such as {"policy.gamma": 0.6}', given)
    changes = [{_path(path): value for path, value in each.items()} for each in given]
    return Axis(name, changes, labels or list(range(len(given))))


def _labels(values: list[Any]) -> list[Any]:
    """The values themselves if all are numbers, and otherwise their text."""
    plain = [value.tolist() if hasattr(value, "tolist") else value for value in values]
    if all(isinstance(value, int | float) for value in plain):
        return plain
    return [value if isinstance(value, str) else json.dumps(value, default=_text) for value in plain]


def _text(value: Any) -> Any:
    if isinstance(value, Settings):
        return value.to_table()
    return value.tolist() if hasattr(value, "tolist") else getattr(value, "__name__", repr(value))


def _over_prices(result: xr.Dataset) -> xr.Dataset:
    """A result with personal prices, in the form of one with others."""
    posted = {
        name: result[name].drop_vars("action").rename(action="price")
        for name in map(str, result)
        if describe(name).posted
    }
    return result.assign(posted).assign_coords(price=list(numbered("p", result["action"].values)))


def _join(results: list[xr.Dataset], axes: list[Axis]) -> xr.Dataset:
    """Stack the points. Where they differ in features or actions, what a point lacks is NaN."""
    shape, names, first = [len(axis.labels) for axis in axes], [axis.name for axis in axes], results[0]
    posted = "price" if any("price" in each.dims for each in results) else "action"
    results = [each if posted in each.dims else _over_prices(each) for each in results]
    widest = sorted(results, key=lambda result: -result.sizes["feature"])
    ragged = {
        dim: list(dict.fromkeys(label for each in widest for label in each[dim].values))
        for dim in ("action", "feature", posted)
    }
    variables = {}
    # One policy may have a metric that another lacks.
    examples = {name: array for each in reversed(results) for name, array in each.items()}
    for name, example in examples.items():
        results = [each if name in each else each.assign({name: example * np.nan}) for each in results]
    for name in dict.fromkeys([*first, *examples]):
        array = examples[name]
        parts = [
            each[name].reindex(
                {
                    dim: labels
                    for dim, labels in ragged.items()
                    if dim in array.dims and list(each[dim].values) != labels
                }
            )
            if set(array.dims) & set(ragged)
            else each[name]
            for each in results
        ]
        variables[name] = ((*names, *array.dims), np.stack(parts).reshape(*shape, *parts[0].shape), array.attrs)
    searched = {name: dims for name, dims in _WHERE_SEARCHED.items() if all(name in each.attrs for each in results)}
    for name, dims in (_PER_POINT | searched).items():
        values: Any = [each.attrs.get(name, "") for each in results]
        if dims := (posted,) if name == "optimal_incentive" else dims:
            values = [np.pad(value, (0, len(ragged[dims[0]]) - len(value)), constant_values=np.nan) for value in values]
        stacked = np.array(values, object if isinstance(values[0], str) else float)
        variables[name] = (*names, *dims), stacked.reshape(*shape, *stacked.shape[1:]), {}
    coordinates: dict[Any, Any] = {**first.coords, **ragged, **{axis.name: axis.labels for axis in axes}}
    for axis in axes:
        for path in dict.fromkeys(path for changes in axis.changes for path in changes if path != axis.name):
            coordinates[path] = (axis.name, _labels([changes.get(path, math.nan) for changes in axis.changes]))
    shared = {
        key: value
        for key, value in first.attrs.items()
        if all(np.array_equal(value, each.attrs.get(key, ())) for each in results)
    }
    return xr.Dataset(
        variables,
        coordinates,
        {key: value for key, value in shared.items() if key not in _PER_POINT or key == "optimal_social_cost"},
    )
