"""What a user can say about a table, to settle whatever it leaves in doubt."""

from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from raidjax.errors import InputError
from raidjax.tabular.headers import Column, key
from raidjax.tabular.sources import SHEET, Row

_KINDS: dict[str, Any] = {"sheet": str | int, "decimal": str, "columns": Mapping, "ignore": str | list | tuple}
_EXAMPLE = '{file = "book.xlsx", sheet = "links", decimal = ",", columns = {from = "tail"}, ignore = ["lanes"]}'


class Options(NamedTuple):
    """The keys beside `file`, in a setting such as `{file = "book.xlsx", sheet = "links"}`."""

    name: str
    """The setting's."""
    sheet: str | None = None
    decimal: str | None = None
    columns: Mapping[str, str] = MappingProxyType({})
    """The user's title for each wanted column."""
    ignore: Sequence[str] = ()
    offered: bool = True
    """Whether the user has a way to give these."""

    @staticmethod
    def are_in(given: Any) -> bool:
        """Whether a setting has that form."""
        return isinstance(given, Mapping) and "file" in map(key, given)

    @classmethod
    def split(cls, given: Any, name: str) -> tuple[Any, "Options"]:
        """A setting's table, and its options."""
        if not cls.are_in(given):
            return given, cls(name)
        options = {key(option): value for option, value in given.items()}
        table = options.pop("file")
        for option, value in options.items():
            if not isinstance(value, _KINDS.get(option, ())):
                raise InputError(f"{name}.{option} is not as in {_EXAMPLE}")
        ignore = options.pop("ignore", ())
        return table, cls(name, **options, ignore=[ignore] if isinstance(ignore, str) else ignore)

    def advice(self, option: str) -> str:
        """How to give one."""
        return f"write {self.name} = {{file = …, {option}}}"

    def renamed(self, columns: Sequence[Column]) -> list[Column]:
        """The columns, each with any title that the user gave it as its only name."""
        names = [column.name for column in columns]
        for name in set(self.columns) - set(names):
            raise InputError(f"{self.name}.columns has {name}, but the choices are {', '.join(names)}")
        return [column._replace(title=self.columns.get(column.name)) for column in columns]

    def one_sheet(self, ways: dict[str, Iterator[Row]]) -> dict[str, Iterator[Row]]:
        """The readings of a file, or only the sheet that was chosen."""
        if self.sheet is None:
            return ways
        if not (found := {way: rows for way, rows in ways.items() if key(way) == key(f"{SHEET}{self.sheet}")}):
            sheets = ", ".join(way.removeprefix(SHEET) for way in ways if way.startswith(SHEET))
            raise InputError(f"{self.name} has no sheet {self.sheet}; its sheets are {sheets or 'none'}")
        return found
