"""Tells from a file's first rows which is the header, and where the data begin."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from ..columns.names import has_role, plain_name

Row: TypeAlias = Sequence[str]

SAMPLE = 300  # rows that are looked at

# A number, a date or a time of day, however it is punctuated.
_FIGURE = re.compile(
    r"[-+−]?(?:(?:\d{1,3}(?:[.,\xa0\u202f]\d{3})+|\d+)(?:[.,]\d+|\.)?|\.\d+)(?:[eE][-+]?\d+)?"
    r"|\d+[-/.]\d+[-/.]\d+(?:[T ]\d+:[-+:.Z\d]+)?|\d+:[-+:.Z\d]+"
)
_YEAR = re.compile(r"(?:19|20)\d\d")
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%µμ³].*|[-–]|[mun]?g/\w+|m/s|[kcm]?m|met(?:er|re)s?|ft|deg.*|pp[mb]|[hk]?pa|utc|ts|avg|smp",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Header:
    """`row`, the header's, and `start`, the first row of data, count the rows that are not empty."""

    row: int | None
    start: int
    names: tuple[str, ...]
    width: int
    shortest: int  # a row with fewer cells was cut off


def is_figure(cell: str) -> bool:
    return _FIGURE.fullmatch(cell.strip()) is not None


def filled(row: Row) -> int:
    """The number of cells, less the empty ones at the end."""
    size = len(row)
    while size and not row[size - 1].strip():
        size -= 1
    return size


def usual_width(rows: Sequence[Row]) -> int:
    """The most common length of the rows that hold figures. Of two, that of the later row."""
    widths = [len(row) for row in rows if any(map(is_figure, row))] or [len(row) for row in rows]
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width] * (1 if width > 1 else 0.25), width), default=0)


def known_names(row: Row, wanted: Collection[str]) -> int:
    """How many different cells name a role, or a column that the settings ask for."""
    texts = {cell.strip() for cell in row if not is_figure(cell)}
    return sum(has_role(text) or plain_name(text) in wanted for text in texts)


def find_header(rows: Sequence[Row], wanted: Collection[str]) -> Header:
    header = header_row(rows, wanted)
    if header is None:
        width = usual_width(rows)
        start = next((at for at, row in enumerate(rows) if not _is_title(row, width)), len(rows))
        return Header(None, start, (), width, width)
    names = tuple(" ".join(cell.split()) for cell in rows[header])
    names = (names[0].lstrip("#% "), *names[1:])
    start = header + 1
    while start < min(len(rows), header + 4) and _holds_units(rows[start]):
        start += 1
    return Header(header, start, names, len(names), _shortest(rows[start:], filled(names)))


def header_row(rows: Sequence[Row], wanted: Collection[str]) -> int | None:
    """The row with most known names, wherever it is; else the fullest row of words above the data."""
    width = usual_width(rows)
    best, header, data_seen = (0, 0), None, False
    for at, row in enumerate(rows):
        figures, cells = sum(map(is_figure, row)), sum(bool(cell.strip()) for cell in row)
        if figures and not data_seen and _names_years(row, wanted):
            figures = 0
        if 2 * figures >= cells or (data_seen and figures):
            data_seen |= len(row) == width and not _is_comment(row)
            continue
        known = known_names(row, wanted)
        if known >= 2 or (not figures and not data_seen and 2 * cells > width and not _is_remark(row, width)):
            # Prose may mention names too, but seldom has the table's width.
            score = (known + (len(row) == width), cells)
            if score > best:
                best, header = score, at
        data_seen |= figures > 0 and known < 2 and len(row) == width and not _is_comment(row)
    return header


def _names_years(row: Row, wanted: Collection[str]) -> bool:
    """As in x, y, 2020, 2021."""
    return (
        all(_YEAR.fullmatch(cell.strip()) for cell in row if is_figure(cell))
        and known_names(row, wanted) >= 2
    )


def _is_comment(row: Row) -> bool:
    return row[0].lstrip().startswith(("#", "%", "//", "```"))


def _is_remark(row: Row, width: int) -> bool:
    return _is_comment(row) and len(row) != width


def _is_title(row: Row, width: int) -> bool:
    return _is_remark(row, width) or (filled(row) < width and not any(map(is_figure, row)))


def _holds_units(row: Row) -> bool:
    return not any(map(is_figure, row)) and any(_UNIT.fullmatch(cell.strip()) for cell in row)


def _shortest(rows: Sequence[Row], width: int) -> int:
    """Some writers leave off the empty cells that end a row. Only a habit tells that from a cut-off line."""
    counts = Counter(len(row) for row in rows if len(row) > 1 and not _is_comment(row))
    return min([width, *(size for size, count in counts.items() if count >= max(2, len(rows) / 5))])
