"""`--import`, by which every command can know a user's own policies, features and kinds of noise."""

import importlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand


def _import(modules: Sequence[str] | None) -> None:
    for module in modules or ():
        file = Path(module)
        folder, name = (file.parent, file.stem) if file.suffix == ".py" else (Path.cwd(), module)
        sys.path.insert(0, str(folder))
        try:
            importlib.import_module(name)
        except Exception as error:  # the module's own code may fail in any way
            raise typer.BadParameter(f"{module} can't be imported ({type(error).__name__}: {error})") from None


def _options(
    modules: Annotated[
        list[str] | None,
        typer.Option(
            "--import",
            metavar="MODULE",
            help="Import a module or a .py file first, so that a spec can name its kinds. Repeatable.",
            callback=_import,
            expose_value=False,
        ),
    ] = None,
) -> None:
    """Only its signature is used."""


class Command(TyperCommand):
    """A command with that option added."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        holder = typer.Typer(add_completion=False)
        holder.command()(_options)
        self.params += typer.main.get_command(holder).params
