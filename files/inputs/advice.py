"""Words for messages. A flag that a message gives can be pasted into a shell as it stands."""

import json
import re
import shlex
import textwrap
import tomllib
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from ...model.errors import InputError

Value: TypeAlias = str | float | bool | list[str] | Mapping[str, str]


class ChoiceError(InputError):
    """The file leaves a choice to the user: `key` must be set to one of `options`, the likeliest first."""

    def __init__(self, text: str, key: str = "", options: Sequence[str] = ()) -> None:
        super().__init__(text)
        self.key, self.options = key, tuple(options)


def override(key: str, value: Value) -> str:
    """The argument of `--set` that gives a key of [data] this value."""
    bare = isinstance(value, str) and value == value.strip() and value.isprintable() and not _is_toml(value)
    return f"data.{key}={value if bare else _toml(value)}"


def _toml(value: Value) -> str:
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{_toml(name)}={_toml(cell)}" for name, cell in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)


def flag(key: str, value: Value) -> str:
    return f"--set {shlex.quote(override(key, value))}"


def wrapped(text: str, width: int = 110) -> str:
    """The text in lines, none of which ends inside a flag."""
    bound = re.sub(r"""--set (?:'[^']*'|"[^"]*"|[^\s'"])+""", lambda found: found[0].replace(" ", "\0"), text)
    lines = textwrap.fill(
        bound, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return lines.replace("\0", " ")


def _is_toml(text: str) -> bool:
    try:
        tomllib.loads(f"value = {text}")
    except tomllib.TOMLDecodeError:
        return not text
    except (RecursionError, ValueError):
        pass
    return True
