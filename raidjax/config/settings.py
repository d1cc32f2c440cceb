"""Frozen modules whose fields mirror a table of a spec file, and are checked as they are built.

Real numbers are stored as float64 NumPy arrays. They are then pytree leaves, which can be swept and
differentiated without recompiling, and they are not rounded if JAX's 64-bit mode is still off.
"""

import dataclasses
import difflib
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import numpy as np

from raidjax.config.checks import Check, canonical, one_of, refuse, traced
from raidjax.config.expressions import Expression, Relation
from raidjax.config.functions import Function
from raidjax.errors import InputError, warn

_REQUIRED: Any = dataclasses.MISSING


def setting(
    check: Check, default: Any = _REQUIRED, *, factory: Any = _REQUIRED, static: bool = False, keyword: bool = False
) -> Any:
    """Declare a field of a `Settings` class. A static one sets shapes, so changing it recompiles."""
    return eqx.field(
        default=default, default_factory=factory, static=static, kw_only=keyword, metadata={"check": check}
    )


def unknown(key: str, known: Collection[str], table: str) -> InputError:
    """The error for a key that is not a setting, with the nearest one that is."""
    prefix = f"{table}." if table else ""
    nearest = difflib.get_close_matches(key, known, n=1)
    hint = f"did you mean {prefix}{nearest[0]}?" if nearest else f"the choices are {', '.join(known)}"
    return InputError(f"{prefix}{key} is not a setting; {hint}")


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


@jax.tree_util.register_static
class Text(str):
    """A string that can stand in a field which otherwise holds arrays."""

    @property
    def text(self) -> str:
        """The plain string."""
        return str(self)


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
        return [field.name for field in dataclasses.fields(cls) if field.init]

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

    def written(self, name: str, labelled: bool) -> Any:
        """A setting as a spec file has it. Labels change no number, so a digest takes it not `labelled`."""
        return getattr(self, name) if labelled or not name.endswith("labels") else None

    def to_table(self) -> dict[str, Any]:
        """The settings as nested dictionaries, from which `from_table` builds an equal module."""
        return {key: _unwrap(getattr(self, key)) for key in self.names() if getattr(self, key) is not None}


def _unwrap(value: Any) -> Any:
    if isinstance(value, Settings):
        return value.to_table()
    if isinstance(value, Expression | Relation | Text):
        return value.text
    if isinstance(value, Function):
        return value.function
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
    own_defaults: ClassVar[bool] = False
    places: ClassVar[tuple[str, ...]] = ()
    """The dotted paths of the tables that hold a member of the family."""

    implied: bool = eqx.field(default=False, init=False, static=True, repr=False, compare=False)
    """Whether its table named no kind."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for field in vars(cls).values():  # members share settings in many ways, so these have no natural order
            if isinstance(field, dataclasses.Field):
                field.kw_only = True
        if Variant in cls.__bases__:
            cls.kinds = {}
        elif vars(cls).get("kind"):
            cls.kinds[cls.kind] = cls

    @staticmethod
    def family_at(path: str) -> type["Variant"] | None:
        """The family whose member the table at a dotted path holds, if there is one."""
        return next((family for family in Variant.__subclasses__() if path in family.places), None)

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
        implied = "kind" not in given
        member = cls.member(given.pop("kind", cls.implied_kind(given)), name)
        idle = [key for key in given if key in cls.foreign_keys(member)]
        built: Member = member.from_table({key: value for key, value in given.items() if key not in idle}, name)
        for key in idle:
            warn("unused-setting", f'{name}.{key} has no effect where the kind is "{member.kind}"')
        object.__setattr__(built, "implied", implied)
        return built

    @classmethod
    def implied_kind(cls, table: Mapping[str, Any]) -> str:
        """That of a table which names none."""
        return cls.default_kind

    def table_for(self, member: type["Variant"]) -> dict[str, Any]:
        """The settings to hand on to another member. One with `own_defaults` neither takes nor gives defaults."""
        return self.to_table() if self.own_defaults == member.own_defaults else self._unusual()

    def to_override(self) -> dict[str, Any]:
        """The table on which to make changes. If its kind was only the default, those may imply another."""
        if not (self.implied and self.own_defaults):
            return self.to_table()
        return {key: value for key, value in self._unusual().items() if key != "kind"}

    def _unusual(self) -> dict[str, Any]:
        defaults: Any = {field.name: field.default for field in dataclasses.fields(self)}
        return {
            key: value
            for key, value in self.to_table().items()
            if traced(value) or not np.array_equal(value, defaults.get(key, ()))
        }

    def to_table(self) -> dict[str, Any]:
        registered = self.kinds.get(self.kind) is type(self)
        return {"kind": self.kind if registered else type(self), **super().to_table()}
