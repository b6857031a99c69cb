"""GeoEAS and GSLIB files: a title, the number of columns, a line for each column, and rows of numbers."""

import re
from dataclasses import replace

from ..columns.units import is_unit
from .delimited import read_body
from .header import Header, is_figure
from .rows import Rows
from .table import Table, require_width

# A grid's dimensions, or a comment, may follow the number.
_OPENING = re.compile(r"[^\n]*+\n[ \t]*+([1-9]\d{0,5})(?:[ \t,;][^\n]*+)?\n")
_SEPARATOR = re.compile(r"[ \t]*+[,;][ \t]*+|[ \t]++")


def parse_geoeas(text: str, name: str, encoding: str) -> Table | None:
    """None if the text is no such file."""
    if not (opening := _OPENING.match(text)):
        return None
    width, start, lines = int(opening[1]), opening.end(), list[str]()
    while len(lines) < width:
        end = text.find("\n", start)
        line = text[start:end].strip().rstrip(",;")
        if end < 0 or not line or (_is_row(line) and (len(lines) < 2 or _SEPARATOR.search(line))):
            return None
        lines.append(line)
        start = end + 1
    first = text[start : start + 100 * width + 100].lstrip().partition("\n")[0].strip()
    if width < 2 or len(_SEPARATOR.split(first)) != width or not _is_row(first):
        return None
    require_width(width, name)
    names, units = zip(*map(_name_and_unit, lines), strict=True)
    names = names if len(set(names)) == width else tuple(" ".join(line.split()) for line in lines)
    delimiter = ";" if ";" in first else "," if first.count(",") == width - 1 else " "
    rows = Rows(name, Header(None, 0, names, width, width), [])
    read_body(text, width + 3, delimiter, rows)
    return replace(rows.table(delimiter, encoding, ["GeoEAS"]), units=units)


def _is_row(line: str) -> bool:
    cells = _SEPARATOR.split(line)
    return 2 * sum(map(is_figure, cells)) > len(cells)


def _name_and_unit(line: str) -> tuple[str, str]:
    """A name may be followed by a unit and a description, as in "Por % core porosity"."""
    words = line.split()
    for at, word in enumerate(words[1:3], 1):
        if is_unit(unit := word.strip("()[],;")):
            return " ".join(words[:at]).rstrip(",;:"), unit
    name = re.split(r"\s{2,}|\t| - |: ", line)[0]
    return (name if len(name.split()) <= 2 else words[0]), ""
