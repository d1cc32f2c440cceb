"""Prices and responses that come as arrays. Whatever those carry besides their numbers is honoured, or refused."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from raidjax.errors import InputError


def paired(incentives: Any, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Both as plain floats whose entries correspond, and the labels of their rows if they have any."""
    prices, responses = _labelled(incentives), _labelled(actions)
    if prices is None or responses is None:
        return _numbers(incentives), _numbers(actions), None
    if isinstance(incentives, xr.DataArray) and set(prices.dims) == set(responses.dims):
        responses = responses.transpose(*prices.dims)
    ours, theirs = (each.get_index(each.dims[-1]) for each in (prices, responses))
    if min(prices.ndim, responses.ndim) > 1 and not ours.equals(theirs) and set(ours) == set(theirs):
        prices = prices.isel({prices.dims[-1]: ours.get_indexer(theirs)})

    (p, ours), (x, theirs) = ((_numbers(each.data), each.get_index(each.dims[0])) for each in (prices, responses))
    if ours.equals(theirs):
        return p, x, np.asarray(ours)
    shared = len(ours.intersection(theirs))
    if not shared and any(index.equals(pd.RangeIndex(len(index))) for index in (ours, theirs)):
        return p, x, None  # one of them is only numbered
    if not (shared and ours.is_unique and theirs.is_unique):
        raise InputError(
            "the rows of incentives and actions have different labels, which can't be matched; give both the same "
            "index, or pass their bare values"
        )
    rows = theirs.union(ours, sort=False)
    # A row that one of them lacks gets the index -1, and so the NaN that is put at its end.
    p, x = (np.insert(a, len(a), np.nan, 0)[index.get_indexer(rows)] for a, index in ((p, ours), (x, theirs)))
    return p, x, np.asarray(rows)


def _labelled(given: Any) -> xr.DataArray | None:
    if isinstance(given, pd.Series | pd.DataFrame):
        labels = [pd.Index(axis.to_flat_index(), tupleize_cols=False).rename(None) for axis in given.axes]
        return xr.DataArray(_numbers(given), [(f"axis{i}", axis) for i, axis in enumerate(labels)])
    return given if isinstance(given, xr.DataArray) and given.ndim else None


def _numbers(given: Any) -> np.ndarray:
    if not isinstance(given, xr.DataArray | pd.Series | pd.DataFrame) and {"unit", "units"} & set(dir(given)):
        raise InputError("incentives and actions can't carry units; convert them, and pass their bare values")
    try:
        if np.asarray(given).dtype.kind in "cmM":
            raise TypeError
        if isinstance(given, pd.Series | pd.DataFrame):
            return given.to_numpy(float, na_value=np.nan)
        return np.ma.filled(np.ma.asarray(given).astype(float), np.nan)
    except (TypeError, ValueError):
        raise InputError("without a log, incentives and actions must be arrays of numbers") from None
