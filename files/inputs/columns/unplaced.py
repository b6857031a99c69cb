"""Flags for a table in which no coordinates were found: another encoding, or a pair of columns to name."""

import re
from pathlib import Path

from ..advice import flag
from ..formats.table import Table
from ..formats.text import GUESSED
from .cells import is_number
from .names import has_role, words

_CODE_PAGES = ("gbk", "cp932", "cp949", "big5", "cp1251", "cp1250", "koi8-r")
_GARBLED = re.compile(r"[^\x00-\x7f]{3}")
# Too common to be taken unasked: accel_x and accel_y are no position.
_ACROSS = {
    "x": "y",
    "e": "n",
    "east": "north",
    "est": "nord",
    "ost": "nord",
    "este": "norte",
    "oost": "noord",
}


def remedy(table: Table, path: Path | None) -> str:
    """A sentence that ends with a space, or nothing."""
    return _other_encoding(table, path) or _likely_pair(table)


def _other_encoding(table: Table, path: Path | None) -> str:
    if not path or table.encoding != GUESSED or not _GARBLED.search("".join(table.names)):
        return ""
    with path.open("rb") as file:
        raw = file.read(20_000)
    for encoding in _CODE_PAGES:
        cells = set(re.split(r'[,;\t|"\r\n]', raw.decode(encoding, "replace")))
        if sum(not cell.isascii() and has_role(cell) for cell in cells) > 1:
            return f"It seems to be in another encoding: use {flag('encoding', encoding)} "
    return "If those names are garbled, give the file's encoding as data.encoding. "


def _likely_pair(table: Table) -> str:
    numeric = {
        words(name): name
        for name, column in zip(table.names[:200], table.columns, strict=False)
        if any(map(is_number, column.head()))
    }
    for own, name in numeric.items():
        for at, word in enumerate(own):
            if word in _ACROSS and (other := numeric.get((*own[:at], _ACROSS[word], *own[at + 1 :]))):
                pair = f"{flag('x', name)} {flag('y', other)}"
                return f'If "{name}" and "{other}" are planar coordinates, use {pair} '
    return ""
