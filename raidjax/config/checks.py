"""Checks of single values, which read numbers as people type them and name the setting that is wrong."""

import functools
import re
import reprlib
from collections.abc import Callable, Collection
from decimal import Decimal, InvalidOperation
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
import pydantic

from raidjax.errors import InputError

Check = Callable[[Any, str], Any]
"""Takes a value and the name of its setting, and returns the value to store."""

_SHAPES = ("a number", "a list of numbers", "a matrix")


def traced(value: Any) -> bool:
    """Whether `value` holds a JAX tracer, so that its numbers can't be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _plain(value: Any) -> Any:
    """Arrays and tuples as nested lists."""
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _as_typed(value: Any, *, whole: bool) -> Any:
    """Read a number as people type it. "1,000" could be one or a thousand, unless it must be whole."""
    if isinstance(value, bool):
        raise ValueError("not a number")
    if isinstance(value, str):
        value = value.strip().replace("−", "-")
        if re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", value) and (
            whole or not re.fullmatch(r"[^,]*,\d*", value)
        ):
            value = value.replace(",", "")
    if whole and isinstance(value, str | float):
        try:
            number = Decimal(value)
        except InvalidOperation:
            return value
        if number.is_finite() and number.adjusted() < 30 and number == number.to_integral_value():
            return int(number)
    return value


@functools.cache
def _adapter(kind: type, rank: int, **limits: Any) -> pydantic.TypeAdapter[Any]:
    read = pydantic.BeforeValidator(functools.partial(_as_typed, whole=kind is int))
    schema: Any = Annotated[kind, pydantic.Field(**limits), read]
    for _ in range(rank):
        schema = pydantic.conlist(schema, min_length=1)
    return pydantic.TypeAdapter(schema)


def refuse(name: str, wanted: str, value: Any) -> InputError:
    """The error for a setting whose value is not what it must be."""
    return InputError(f"{name} must be {wanted}; got {reprlib.repr(_plain(value))}")


def reals(*ranks: int, infinite: bool = False, **limits: float) -> Check:
    """Check an array with one of the `ranks`, whose entries meet pydantic's `gt`, `ge`, `lt` and `le`."""
    ranks = ranks or (0,)
    words = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
    wanted = " or ".join(_SHAPES[rank] for rank in ranks)
    if limits:
        wanted += " " + " and ".join(f"{words[key]} {limit:g}" for key, limit in limits.items())

    def check(value: Any, name: str) -> Any:
        if traced(value):
            array = jnp.asarray(value)
            if array.ndim not in ranks:
                raise InputError(f"{name} must be {wanted}; got an array of shape {array.shape}")
            return array
        plain = type(value) is np.ndarray and value.dtype.kind in "fiu" and value.ndim in ranks and value.size
        if plain and not limits and np.isfinite(value).all():  # a long array need not go through pydantic
            return _frozen(value.astype(float))
        for rank in ranks:
            try:
                numbers = np.array(
                    _adapter(float, rank, allow_inf_nan=infinite, **limits).validate_python(_plain(value))
                )
            except ValueError:
                continue
            if not np.isnan(numbers).any():
                return _frozen(numbers)
        raise refuse(name, wanted, value)

    return check


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def texts(value: Any, name: str) -> tuple[str, ...]:
    """Check a list of formulas. A lone one stands for a list of one, and a number for its text."""
    given = [value] if isinstance(value, str) else value
    if not isinstance(given, list | tuple) or not all(type(each) in (int, float) or _is_text(each) for each in given):
        raise refuse(name, "a list of formulas, each in quotes", value)
    return tuple(str(getattr(each, "text", each)) for each in given)


def _is_text(value: Any) -> bool:
    return isinstance(getattr(value, "text", value), str)


def truth(value: Any, name: str) -> bool:
    """Check a setting that is true or false."""
    if not isinstance(value, bool | np.bool_):
        raise refuse(name, "true or false", value)
    return bool(value)


def wholes(least: int, most: int, rank: int = 0) -> Check:
    """Check a whole number from `least` to `most`, or with rank 1 a list of them."""
    wanted = f"{('a whole number', 'a list of whole numbers')[rank]} from {least:,} to {most:,}"

    def check(value: Any, name: str) -> Any:
        if traced(value):
            raise InputError(f"{name} is a whole number, so it can't be traced or differentiated")
        try:
            checked = _adapter(int, rank, ge=least, le=most).validate_python(_plain(value))
        except ValueError:
            raise refuse(name, wanted, value) from None
        return tuple(checked) if rank else checked

    return check


def one_of(options: Collection[str]) -> Check:
    """Check a word from a fixed list, in any letter case."""

    def check(value: Any, name: str) -> str:
        for option in options:
            if isinstance(value, str) and canonical(value) == canonical(option):
                return option
        raise refuse(name, "one of " + ", ".join(options), value)

    return check


def canonical(key: Any) -> str:
    """A setting's name, whatever its letter case."""
    return str(key).strip().lower().replace("-", "_")


def check_shape(value: Any, allowed: list[tuple[int, ...]], name: str) -> None:
    """Raise `InputError` unless a setting is a number or has one of these shapes."""
    if (shape := np.shape(value)) not in [(), *allowed]:
        raise InputError(f"{name} must be a number or have shape {' or '.join(map(str, allowed))}; got {shape}")
