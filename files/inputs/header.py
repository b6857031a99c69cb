"""Tells from a file's first rows which is the header, and where the data begin."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import takewhile
from typing import TypeAlias

from ...model.units import is_unit
from .names import has_role, plain_name, suits

Row: TypeAlias = Sequence[str]

SAMPLE = 300  # rows that are looked at

# A number, a date or a time of day, however it is punctuated.
_FIGURE = re.compile(
    r"(?:[<>≤≥] ?)?[-+−]?(?:(?:\d{1,3}(?:[.,\xa0\u202f]\d{3})+|\d+)(?:[.,]\d+|\.)?|\.\d+)(?:[eE][-+]?\d+)?"
    r"|\d+[-/.]\d+[-/.]\d+(?:[T ]\d+:[-+:.Z\d]+(?: [AP]M)?)?|\d+:[-+:.Z\d]+(?: [AP]M)?"
)
_YEAR = re.compile(r"(?:19|20)\d\d")
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+(?:[T ].*)?|(?:19|20)\d\d-?[01]\d(?:[0-3]\d\d{0,6})?")
# What else stands in the rows below a header: anything in brackets, and what loggers and USGS tables put there.
_LIKE_A_UNIT = re.compile(r"[(\[].*[)\]]|.*[°%µμ³].*|[-–]|deg.*|utc|ts|avg|smp", re.IGNORECASE)
_RULER = re.compile(r":?[-=]{2,}:?|\d{1,2}[sdn]|")


@dataclass(frozen=True)
class Hints:
    """What the settings say about the header."""

    wanted: Collection[str] = ()  # the plain names of columns that they ask for
    units_row: bool = True
    leading: int = 0  # if not 0, only so many of a row's first cells count


@dataclass(frozen=True)
class Header:
    """`row`, the header's, and `start`, the first row of data, count the rows that are not empty."""

    row: int | None
    start: int
    names: tuple[str, ...]  # all empty if there is no header
    shortest: int  # a row with fewer cells was cut off
    units: tuple[str, ...] = ()
    unit_rows: int = 0
    ruled: bool = False  # a line of dashes stands below the names


@lru_cache(maxsize=1 << 12)  # each trial of a delimiter or a header looks at the same cells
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


def find_header(rows: Sequence[Row], hints: Hints) -> Header:
    header = header_row(rows, hints.wanted)
    if header is None:
        width = usual_width(rows)
        start = next((at for at, row in enumerate(rows) if not _is_title(row, width)), len(rows))
        return Header(None, start, ("",) * width, width)
    names = tuple(" ".join(cell.split()) for cell in rows[header])
    names = (names[0].lstrip("#% "), *names[1:])
    below = list(
        takewhile(
            lambda row: _is_ruler(row) or (hints.units_row and _holds_units(row, names)),
            rows[header + 1 : header + 4],
        )
    )
    start, unit_rows = header + 1 + len(below), [row for row in below if not _is_ruler(row)]
    shortest = _shortest(rows[start:], filled(names))
    units = _units(unit_rows[0], len(names)) if unit_rows else ()
    return Header(header, start, names, shortest, units, len(unit_rows), ruled=len(unit_rows) < len(below))


def header_row(rows: Sequence[Row], wanted: Collection[str]) -> int | None:
    """The row with most known names, wherever it is; else the fullest row of words above the data."""
    width = usual_width(rows)
    best, header, data_seen = (0, 0), None, False
    for at, row in enumerate(rows):
        figures, cells = sum(map(is_figure, row)), sum(bool(cell.strip()) for cell in row)
        if figures == 1 and cells == 2 and not data_seen and _states_position(row):
            best, header = (0, 0), None
            continue
        if figures and not data_seen and _names_times(row, wanted):
            figures = 0
        if (
            header is None
            and not data_seen
            and len(row) == width
            and _names_sensors(row, rows[at + 1 : at + 6])
        ):
            return at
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


def is_day(name: str) -> bool:
    """Whether a column's name is a date or a month, with or without a time of day."""
    return _DATE.fullmatch(name.strip()) is not None


def _names_times(row: Row, wanted: Collection[str]) -> bool:
    """As in x, y, 2020, 2021; or in station, 2021-03-04, 2021-03-05, 2021-03-06."""
    figures = [cell.strip() for cell in row if is_figure(cell)]
    if not all(_YEAR.fullmatch(cell) or is_day(cell) for cell in figures):
        return False
    return known_names(row, wanted) >= (1 if len(figures) > 2 else 2)


def _names_sensors(row: Row, below: Sequence[Row]) -> bool:
    """As in time, 101, 102, 103, above rows that begin with a time. pandas leaves the first cell empty."""
    first, ids = row[0].strip(), [cell.strip() for cell in row if is_figure(cell)]
    starts = [other[0] for other in below if len(other) == len(row) and is_figure(other[0])]
    if len(ids) < 2 or len(set(ids)) < len(ids) or is_figure(first) or not starts:
        return False
    if suits(first, "time") or plain_name(first) in ("year", "yyyy"):
        return True
    return all(map(is_day, starts)) and all(one.isdecimal() for one in ids)


def _states_position(row: Row) -> bool:
    """As in "Latitude,46.5", above the table of one station."""
    return plain_name(row[0]) in ("lat", "latitude", "lon", "longitude")


def _is_comment(row: Row) -> bool:
    return row[0].lstrip().startswith(("#", "%", "//", "```"))


def _is_remark(row: Row, width: int) -> bool:
    return _is_comment(row) and len(row) != width


def _is_title(row: Row, width: int) -> bool:
    return _is_remark(row, width) or (filled(row) < width and not any(map(is_figure, row)))


def _is_ruler(row: Row) -> bool:
    """Dashes, or the widths and types that USGS tables give, as in "5s 15s 20d"."""
    return filled(row) > 1 and all(_RULER.fullmatch(cell.strip()) for cell in row)


def _holds_units(row: Row, names: Sequence[str]) -> bool:
    """No figure, and either a known unit, or words in a row that has neither id nor place nor time."""
    cells = [cell.strip() for cell in row]
    axes = [cell for cell, name in zip(cells, names, strict=False) if suits(name, "lat")]
    if any(map(is_figure, cells)):  # the unit of salinity is 1e-3
        return bool(axes) and all(map(is_unit, axes))
    if plain_name(cells[0]) in ("unit", "units", "einheit"):
        return True
    ids = {at for at, name in enumerate(names[: len(cells)]) if suits(name, "sensor")}
    has_id = any(cells[at].strip("-–") for at in ids)
    others = [cell.strip("-–") if has_id else cell for at, cell in enumerate(cells) if at not in ids]
    if any(is_unit(cell) or _LIKE_A_UNIT.fullmatch(cell) for cell in others):
        return True
    keys = [cell for cell, name in zip(cells, names, strict=False) if has_role(name) and name != "value"]
    return len(cells) == len(names) and len(keys) > 1 and not any(keys)


def _units(row: Row, width: int) -> tuple[str, ...]:
    cells = row[1:] if len(row) == width + 1 and row[0] == "#" else row
    return tuple(cell.strip().lstrip("#").strip("()[] ") for cell in cells[:width])


def _shortest(rows: Sequence[Row], width: int) -> int:
    """Some writers leave off the empty cells that end a row. Only a habit tells that from a cut-off line."""
    counts = Counter(len(row) for row in rows if len(row) > 1 and not _is_comment(row))
    return min([width, *(size for size, count in counts.items() if count >= max(2, len(rows) / 5))])
