"""Calls a user's own functions, so that whatever they raise comes out as a message that says where."""

import traceback
from collections.abc import Generator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Vector
from ...errors import InputError
from ...geometry.sites import Sites
from .parameters import Parameters

_OUT_OF_DOMAIN = ("math domain error", "expected a ")  # the math module's words, before and from Python 3.14
_PACKAGE = Path(__file__).parents[2]


class UserCode:
    def __init__(self, name: str) -> None:
        self.label = f'the plug-in "{name}"'

    @contextmanager
    def guarded(self, where: str, *, arithmetic: bool = True) -> Generator[None, None, None]:
        """An error of arithmetic only ends the block: a search may try values that make no sense."""
        try:
            with np.errstate(all="ignore"):
                yield
        except InputError:
            raise
        except Exception as error:  # a user's code may raise anything
            domain = type(error) is ValueError and str(error).startswith(_OUT_OF_DOMAIN)
            if not (arithmetic and (domain or isinstance(error, ArithmeticError))):
                cause = f"{type(error).__name__}: {error}{_line(error)}"
                raise InputError(f"{self.label} failed {where}: {cause}") from error

    def places(self, sites: Sites) -> dict[str, Vector]:
        """Read-only, since agents share the roster."""
        columns = {name: column.view() for name, column in sites.variables().items()}
        for column in columns.values():
            column.flags.writeable = False
        return columns

    def by_parameter(self, slopes: Mapping[str, Any], parameters: Parameters) -> list[Any]:
        """A parameter that is left out has no effect."""
        for name in slopes.keys() - parameters.names:
            raise InputError(f'{self.label} gives a derivative by "{name}", which is not in mean.parameters.')
        return [slopes.get(name, 0.0) for name in parameters.names]


def _line(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    theirs = [frame for frame in frames if _PACKAGE not in Path(frame.filename).parents]
    return f" ({Path(theirs[0].filename).name}, line {theirs[0].lineno})" if theirs else ""
