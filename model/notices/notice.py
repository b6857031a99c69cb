"""A notice, and how one is declared."""

from collections.abc import Callable, Sequence
from functools import wraps
from inspect import signature
from typing import TYPE_CHECKING, ParamSpec

from pydantic import ConfigDict, JsonValue
from pydantic_core import to_jsonable_python

from ..schema import Record

_LISTED = 10

P = ParamSpec("P")


class Notice(Record):
    """Programs go by `code` and the data beside it. `text` is for people, and no program reads or edits it."""

    model_config = ConfigDict(extra="allow")
    if not TYPE_CHECKING:  # a checker takes it for an argument, and with a default it would become a field
        __pydantic_extra__: dict[str, JsonValue]

    code: str
    text: str


def worded(words: Callable[P, str]) -> Callable[P, Notice]:
    """Declares a notice. The function's name is the code, its arguments are the data, and it returns the text."""

    @wraps(words)
    def notice(*args: P.args, **kwargs: P.kwargs) -> Notice:
        data = signature(words).bind(*args, **kwargs)
        data.apply_defaults()
        plain = to_jsonable_python(data.arguments, inf_nan_mode="null", fallback=lambda array: array.tolist())
        return Notice(code=words.__name__, text=words(*args, **kwargs), **plain)

    return notice


def listed(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more
