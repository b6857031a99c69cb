"""The commands, and the exit status: 0 done, 1 the run failed, 2 bad input."""

import importlib
import io
import sys
from typing import Annotated

import typer

from ...model.errors import FieldmeshError, InputError

# Each is the function of that name in the module of that name, unless it stands with another.
COMMANDS = (
    "run",
    "predict",
    "place",
    "validate",
    "study",
    "example",
    "replay",
    "trace",
    "deploy",
    "agent",
    "sensor",
    "query",
    "demo",
)
_STANDS_WITH = {"demo": "example", "sensor": "agent"}


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("fieldmesh", version("fieldmesh"))
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A network of sensors estimates a whole spatial field, with error bars and no central server."""


def build(commands: tuple[str, ...] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback()(_options)
    for name in commands:
        module = importlib.import_module(f".{_STANDS_WITH.get(name, name)}", __package__)
        app.command(name)(getattr(module, name))
    return app


def launch() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack ± or the letters of an id
    named = tuple(word for word in sys.argv[1:2] if word in COMMANDS)
    try:
        build(named or COMMANDS)(prog_name="fieldmesh")
    except FieldmeshError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        sys.exit("error: out of memory. Ask for fewer points, or shorten kernel.support.")
