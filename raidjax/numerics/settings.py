"""Frozen modules whose fields mirror a table of a spec file, and are checked as they are built.

Real numbers are stored as float64 NumPy arrays. They are then pytree leaves, which can be swept and
differentiated without recompiling, and they are not rounded if JAX's 64-bit mode is still off.
"""

import dataclasses
import difflib
import functools
import re
import reprlib
from collections.abc import Callable, Collection, Hashable, Mapping
from decimal import Decimal, InvalidOperation
from typing import Annotated, Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pydantic

from raidjax.errors import InputError, warn
from raidjax.numerics.expressions import Expression

Check = Callable[[Any, str], Any]
"""Takes a value and the name of its setting, and returns the value to store."""

_SHAPES = ("a number", "a list of numbers", "a matrix")
_REQUIRED: Any = dataclasses.MISSING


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
        for rank in ranks:
            try:
                numbers = np.array(
                    _adapter(float, rank, allow_inf_nan=infinite, **limits).validate_python(_plain(value))
                )
            except ValueError:
                continue
            if not np.isnan(numbers).any():
                numbers.flags.writeable = False
                return numbers
        raise refuse(name, wanted, value)

    return check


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


def setting(check: Check, default: Any = _REQUIRED, *, factory: Any = _REQUIRED, static: bool = False) -> Any:
    """Declare a field of a `Settings` class. A static one sets shapes, so changing it recompiles."""
    return eqx.field(default=default, default_factory=factory, static=static, metadata={"check": check})


def hashable(function: Callable[..., Any]) -> Callable[..., Any]:
    """A version of a user's function that can be a static field."""
    return (
        functools.partial(function)
        if isinstance(function, eqx.Module) or not isinstance(function, Hashable)
        else function
    )


def unknown(key: str, known: Collection[str], table: str) -> InputError:
    """The error for a key that is not a setting, with the nearest one that is."""
    prefix = f"{table}." if table else ""
    nearest = difflib.get_close_matches(key, known, n=1)
    hint = f"did you mean {prefix}{nearest[0]}?" if nearest else f"the choices are {', '.join(known)}"
    return InputError(f"{prefix}{key} is not a setting; {hint}")


def canonical(key: Any) -> str:
    """A setting's name, whatever its letter case."""
    return str(key).strip().lower().replace("-", "_")


def entries(table: Any, name: str) -> dict[str, Any]:
    """The entries of a table under their canonical keys."""
    if not isinstance(table, Mapping):
        raise refuse(name, "a table of settings", table)
    result: dict[str, Any] = {}
    for key, value in table.items():
        if canonical(key) in result:
            raise InputError(f"{name}.{canonical(key)} is given twice, in different spellings")
        result[canonical(key)] = value
    return result


class Settings(eqx.Module):
    """A module whose fields are declared with `setting`, and are the keys of one table."""

    table: ClassVar[str] = ""
    """The dotted path of the table, for messages."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "check" in field.metadata and not (value is None and field.default is None):
                name = f"{self.table}.{field.name}".lstrip(".")
                object.__setattr__(self, field.name, field.metadata["check"](value, name))

    @classmethod
    def names(cls) -> list[str]:
        """The names of the settings."""
        return [field.name for field in dataclasses.fields(cls)]

    @classmethod
    def from_table(cls, table: Any, name: str = "") -> Self:
        """Build from a mapping of settings. An instance is passed through."""
        if isinstance(table, cls):
            return table
        name = name or cls.table
        given = entries(table, name or "the experiment")
        for key in given:
            if key not in cls.names():
                raise unknown(key, cls.names(), name)
        for field in dataclasses.fields(cls):
            if field.name not in given and field.default is field.default_factory is _REQUIRED:
                raise InputError(f"{name}.{field.name} is missing" if name else f"the table [{field.name}] is missing")
        try:
            return cls(**given)
        except InputError as error:
            if name == cls.table:
                raise
            raise InputError(str(error).replace(f"{cls.table}.", f"{name}.")) from None

    def to_table(self) -> dict[str, Any]:
        """The settings as nested dictionaries, from which `from_table` builds an equal module."""
        return {key: _unwrap(getattr(self, key)) for key in self.names() if getattr(self, key) is not None}


def _unwrap(value: Any) -> Any:
    if isinstance(value, Settings):
        return value.to_table()
    if isinstance(value, Expression):
        return value.text
    if isinstance(value, tuple):
        return [_unwrap(item) for item in value]
    return dict(value) if isinstance(value, Mapping) else value


Member = TypeVar("Member", bound="Variant")


class Variant(Settings):
    """One of a family of `Settings`, told apart by the `kind` key of their table.

    A direct subclass starts a family. Each class below it that sets `kind` joins that family.
    """

    kind: ClassVar[str] = ""
    kinds: ClassVar[dict[str, Any]]
    default_kind: ClassVar[str]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for field in vars(cls).values():  # members share settings in many ways, so these have no natural order
            if isinstance(field, dataclasses.Field):
                field.kw_only = True
        if Variant in cls.__bases__:
            cls.kinds = {}
        elif vars(cls).get("kind"):
            cls.kinds[cls.kind] = cls

    @classmethod
    def member(cls, kind: Any, name: str) -> Any:
        """The class of the family that `kind` names."""
        return kind if isinstance(kind, type) else cls.kinds[one_of(cls.kinds)(kind, f"{name}.kind")]

    @classmethod
    def foreign_keys(cls, member: type["Variant"]) -> set[str]:
        """The settings that other members of the family have, and `member` lacks."""
        return set().union(*(other.names() for other in cls.kinds.values())) - set(member.names())

    @classmethod
    def choose(cls: type[Member], table: Any, name: str) -> Member:
        """Build the member that the table's `kind` names. An instance is passed through."""
        if isinstance(table, cls):
            return table
        given = entries(table, name)
        member = cls.member(given.pop("kind", cls.default_kind), name)
        idle = [key for key in given if key in cls.foreign_keys(member)]
        built: Member = member.from_table({key: value for key, value in given.items() if key not in idle}, name)
        for key in idle:
            warn(f'{name}.{key} has no effect where the kind is "{member.kind}"')
        return built

    def to_table(self) -> dict[str, Any]:
        registered = self.kinds.get(self.kind) is type(self)
        return {"kind": self.kind if registered else type(self), **super().to_table()}
