"""Results on disk: netCDF files that plain `xarray.open_dataset` opens."""

import os
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from raidjax.engines.variables import VARIABLES, Variable
from raidjax.errors import InputError
from raidjax.files import atomic
from raidjax.storage.migrations import RESULT
from raidjax.storage.sealed import require_known

RESULT_FILE = "result.nc"

_VECTORS = ("target", "payment", "optimal_incentive", "optimal_response", "unpriced_response")


def _storable(result: xr.Dataset) -> xr.Dataset:
    """The dataset in the types that netCDF has. Labels of other types, such as times with a zone, become text."""
    stacked = [name for name, index in result.indexes.items() if index.nlevels > 1 and name in result.dims]
    # An encoding is that of the file which a variable came from, and would round whatever was computed from it.
    result = result.reset_index(stacked).drop_encoding()
    for name, variable in result.variables.items():
        if getattr(variable.dtype, "kind", "O") == "O" or not isinstance(variable.dtype, np.dtype):
            text = np.vectorize(str, otypes=[object])(np.asarray(variable.data, object))
            result = result.assign({name: (variable.dims, text, variable.attrs)})
    return result


def to_bytes(result: xr.Dataset) -> memoryview:
    """A dataset's file."""
    result = _storable(result)
    numeric = [name for name, array in result.variables.items() if array.ndim and array.dtype.kind in "fiub"]
    # Where a Dask client is the default, xarray would take its lock from the cluster, which may be gone.
    local = sys.modules["dask"].config.set(scheduler="synchronous") if "dask" in sys.modules else nullcontext()
    with local:
        return result.to_netcdf(engine="h5netcdf", encoding={name: {"fletcher32": True} for name in numeric})


def save_result(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a dataset whole or not at all, with checksums that reveal later damage."""
    data = to_bytes(result)  # in memory first: HDF5 does not recover from a full disk
    with atomic(Path(path)) as partial:
        partial.write_bytes(data)


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a result into memory, from its file or from the folder that `raidjax run` wrote.

    A file that is damaged, or is in a later format than this version knows, raises `InputError`.
    """
    path = Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise InputError(f"there is no result at {path}")
    try:
        result = xr.load_dataset(path, engine="h5netcdf")
    except Exception as error:  # a damaged file can fail in any layer of the reader
        raise InputError(f"{path} is damaged, or is not a netCDF-4 file ({str(error)[:120]})") from None
    check_result(result, str(path))
    # netCDF does not tell a number from a list of one.
    vectors = {name: np.atleast_1d(result.attrs[name]) for name in _VECTORS if name in result.attrs}
    return upgraded(result.assign_attrs(vectors))


def upgraded(result: xr.Dataset) -> xr.Dataset:
    """A result of any earlier format in the present one. A variable that its format did not have is NaN."""
    version = int(result.attrs["format_version"])
    if version == RESULT.version:
        return result
    result, leading = RESULT.migrate(result, version), result["regret"].dims[:-1]
    for name, variable in VARIABLES.items():
        if variable.since > version and variable.always:
            dims = (*leading, *_dims(variable, result)[1:])
            missing = np.full([result.sizes[dim] for dim in dims], np.nan)
            result = result.assign({name: (dims, missing, {"long_name": variable.meaning})})
    return result.assign_attrs(format_version=RESULT.version)


def check_result(result: xr.Dataset, name: str = "the result") -> None:
    """Raise `InputError` unless this is a whole result, in a format that this version knows."""
    version = result.attrs.get("format_version") if isinstance(result, xr.Dataset) else None
    if not isinstance(version, int | np.integer) or version < 1:
        raise InputError(f"{name} is not a raidjax result: it has no valid format_version")
    require_known(int(version), RESULT.version, name)
    over = "statistic" if "statistic" in result.dims else "run"
    for key, variable in VARIABLES.items():
        dims, required = (over, *_dims(variable, result)[1:]), variable.always and variable.since <= version
        if required and (key not in result or not set(result[key].dims) >= set(dims)):
            raise InputError(f"{name} is damaged or incomplete: it has no {key} over {' and '.join(dims)}")


def _dims(variable: Variable, result: xr.Dataset) -> tuple[str, ...]:
    return variable.dims_where(personal="price" not in result.dims)


def axes_of(result: xr.Dataset) -> list[str]:
    """The dimensions that a sweep added."""
    return [str(dim) for dim in result["regret"].dims if dim not in ("run", "statistic", "t")]


def check_study(result: xr.Dataset, runs: bool = False) -> None:
    """Raise `InputError` unless this is the result of one experiment, which keeps its `runs` if they are needed."""
    check_result(result)
    if axes := axes_of(result):
        raise InputError(f"this is a sweep; pick one point of it first, as in result.isel({{{axes[0]!r}: 0}})")
    if runs and "run" not in result.dims:
        raise InputError("this is a summary, and the runs themselves are needed")


def attribute(result: xr.Dataset, name: str) -> Any:
    """An attribute of a study, or None. A point of a sweep has it as a variable, since it differs between points."""
    return result[name].to_numpy()[()] if name in result else result.attrs.get(name)


def error_variable(result: xr.Dataset) -> str:
    """The estimate's error, or the incentive's where the features can't represent the game."""
    error = result["estimation_error"]
    error = error.sel(statistic="mean") if "statistic" in error.dims else error
    return "incentive_error" if error.isnull().all("t").any() else "estimation_error"
