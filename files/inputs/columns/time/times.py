"""Columns of dates and times as POSIX seconds. A time with no zone is taken as UTC."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from .....model.arrays import Mask, Vector
from .....model.errors import InputError
from ...advice import flag
from ...formats.table import END, Table
from ...settings import DataSettings
from ..cells import is_missing
from .calendar import TimeColumns, has_minutes, written

_EPOCH, _EPOCH_UTC = datetime(1970, 1, 1), datetime(1970, 1, 1, tzinfo=UTC)
_SERIAL_OF_EPOCH = 25569  # spreadsheets count days from the end of 1899
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ORDERS = ("dmy", "mdy", "ymd")

_PART = r"(\d{1,4}|[a-z]{3,9})"
_DATE = (
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{_PART}([-/. ]) ?{_PART}(?:[-/. ]|[,.] )(\d{{1,4}})\.?"
)
_CLOCK = r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)? ?(?:z|utc|gmt)? ?(?:([-+])(\d\d?):?(\d\d)?)?"
_MOMENT = re.compile(rf"{_DATE}(?:(?:t|,? +|_){_CLOCK})?")
_CLOCK_ALONE = re.compile(_CLOCK)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t _]?(\d\d)(?::?(\d\d)(?::?(\d\d))?)?z?)?")
_COUNT = re.compile(r"\d+(?:[.,]\d*)?(?:e\+?\d+)?")
_MONTH = re.compile(r"(?:19|20)\d\d-[01]\d")
_ZONED = re.compile(
    r"(?:\dz| z|utc|gmt|:\d\d(?:[.,]\d+)? ?(?:[ap]m ?)?(?:utc|gmt)?[-+][\d:]+|^\d{9,}(?:[.,]\d*)?|e\+?\d+)$"
)
# Without CST, IST and BST, which each name several zones.
_ZONES = {
    "wet": 0,
    "west": 1,
    "cet": 1,
    "cest": 2,
    "mez": 1,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "jst": 9,
    "aest": 10,
    "aedt": 11,
    "est": -5,
    "edt": -4,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
}
_ISO_BLOCK = re.compile(r"(?:\d{4}-\d\d-\d\d[-+:.TZ \d]*+\0)*+")


def is_clock(cell: str) -> bool:
    return _CLOCK_ALONE.fullmatch(cell.casefold()) is not None


def is_date(cell: str) -> bool:
    """Whether it is written as a date, with or without a time of day."""
    return _MOMENT.fullmatch(cell.casefold()) is not None


def read_times(
    sources: Sequence[tuple[Table, TimeColumns]], settings: DataSettings
) -> list[tuple[Vector, Mask]]:
    """The times of each table, NaN where there is none; and which of them state no zone, and were taken as UTC.

    A file whose dates fit several orders takes the one that the other files have.
    """
    fitting = [_fitting_orders(table, time.columns, settings.date_order) for table, time in sources]
    common = [order for order in _ORDERS if all(order in orders for orders in fitting)]
    markers = {marker.casefold() for marker in settings.missing}
    return [
        _read(table, time, common or orders, markers)
        for (table, time), orders in zip(sources, fitting, strict=True)
    ]


def _blocks(table: Table, time: TimeColumns) -> Iterator[str]:
    columns = time.columns
    if time.parts:
        hhmm = has_minutes(table, time)
        for blocks in zip(*(table.columns[column].blocks for column in columns), strict=True):
            rows = list(zip(*(block.split(END) for block in blocks), strict=True))
            cells = {row: dict(zip(time.parts, map(str.strip, row), strict=True)) for row in set(rows)}
            texts = {
                row: "" if any(map(is_missing, parts.values())) else written(parts, hhmm)
                for row, parts in cells.items()
            }
            yield END.join(map(texts.__getitem__, rows))
        return
    if len(columns) == 1:
        yield from table.columns[columns[0]].blocks
        return
    for dates, clocks in zip(*(table.columns[column].blocks for column in columns), strict=True):
        pairs = zip(map(str.strip, dates.split(END)), map(str.strip, clocks.split(END)), strict=True)
        # A workbook gives every date a time of day.
        yield END.join(
            f"{date.removesuffix('T00:00:00')} {clock}" if date and clock else "" for date, clock in pairs
        )


def _fitting_orders(table: Table, columns: tuple[int, ...], given: str | None) -> list[str]:
    """The orders of day, month and year in which every date of the column exists."""
    if given:
        return [given]
    dates = set[tuple[str, ...]]()
    for block in dict.fromkeys(table.columns[columns[0]].blocks):
        if not _ISO_BLOCK.fullmatch(block + END):
            found = (_MOMENT.fullmatch(_plain(cell)) for cell in set(block.split(END)))
            dates.update(match.groups()[:4] for match in found if match)
    days = {order: sum(_day(date, order) is not None for date in dates) for order in _ORDERS}
    orders = [order for order in _ORDERS if days[order] == max(days.values())]
    if "dmy" in orders and dates and all(date[1] == "." for date in dates):
        return ["dmy"]  # nobody writes the month first with dots
    if any(
        date[1] != "-" or date[2].isalpha() for date in dates
    ):  # only 21-03-25 may begin with a short year
        return [order for order in orders if order != "ymd"] or orders
    return orders


def _read(table: Table, time: TimeColumns, orders: list[str], markers: set[str]) -> tuple[Vector, Mask]:
    seconds, local, row = np.empty(len(table)), np.empty(len(table), bool), 0
    # A table that was wide has the same blocks of times for each sensor.
    seen: dict[str, tuple[Vector, Mask | bool]] = {}
    for block in _blocks(table, time):
        part = seen.get(block) if table.stacked else None
        if part is None:
            part = _read_block(block, orders, markers)
        if isinstance(part, str):
            where = f'{table.place(row + block.split(END).index(part))}: "{part.strip()[:60]}"'
            raise InputError(f"{where} in column {table.labels(time.columns)} {_fault(_plain(part), orders)}")
        if table.stacked:
            seen[block] = part
        rows = slice(row, row := row + len(part[0]))
        seconds[rows], local[rows] = part
    return seconds, local


def _read_block(block: str, orders: list[str], markers: set[str]) -> tuple[Vector, Mask | bool] | str:
    """The times and which of them are local; or else the first cell that is no time."""
    cells = block.split(END)
    distinct = dict.fromkeys(cells, math.nan)
    known, zoned = _iso_times(distinct) or (None, set[str]())
    if known is None:
        known = distinct
        for cell in known:
            if not is_missing(text := _plain(cell)) and text not in markers:
                readings = {_seconds(text, order) for order in orders}
                if len(readings) > 1 or (seconds := readings.pop()) is None:
                    return cell
                known[cell] = seconds
                zoned.update(
                    [cell] if _ZONED.search(text[-40:]) and not _COMPACT.fullmatch(text + "z") else ()
                )
    seconds = np.fromiter(map(known.__getitem__, cells), np.float64, len(cells))
    if not zoned or len(zoned) == len(known):
        return seconds, not zoned
    return seconds, np.array([cell not in zoned for cell in cells])


def _plain(cell: str) -> str:
    """In lower case, with the name of a zone as its offset."""
    text = cell.strip().casefold()
    start, _, last = text.rpartition(" ")
    return f"{start} {_ZONES[last]:+03}:00" if last in _ZONES else text


def _fault(text: str, orders: list[str]) -> str:
    if any(_seconds(text, order) is not None for order in orders):
        return (
            "may have the day or the month first, and no other date settles it. "
            f'Set data.date_order to "dmy", "mdy" or "ymd", as in {flag("date_order", orders[0])}'
        )
    if is_clock(text):
        return 'has no date. Name both columns, as in data.time = ["date", "time"].'
    if any(_seconds(text, order) is not None for order in _ORDERS):
        return f'is no date in the order "{orders[0]}" of the column. Correct it, or set data.date_order.'
    if _COUNT.fullmatch(text):
        return (
            "is not a time: a plain number must be POSIX seconds or a spreadsheet's day. Write years and elapsed "
            "times as dates, such as 2021-03-04T08:00:00, or set data.time to another column. A mark for a missing "
            "time belongs in data.missing."
        )
    return "is not a time such as 2021-03-04T08:00:00. Add it to data.missing, or set data.time to another column."


def _iso_times(cells: Collection[str]) -> tuple[dict[str, float], set[str]] | None:
    """The times, and the cells that state a zone, if all cells are in ISO 8601."""
    if not _ISO_BLOCK.fullmatch(END.join(cells) + END):
        return None
    try:
        moments = {cell: datetime.fromisoformat(cell) for cell in cells}
    except ValueError:
        return None
    seconds = {
        cell: (at - (_EPOCH_UTC if at.tzinfo else _EPOCH)).total_seconds() for cell, at in moments.items()
    }
    return seconds, {cell for cell, at in moments.items() if at.tzinfo}


def _seconds(text: str, order: str) -> float | None:
    if match := _MOMENT.fullmatch(text + "-01" if _MONTH.fullmatch(text) else text):
        day, clock = _day(match.groups()[:4], order), _clock(*match.groups("")[4:])
        return None if day is None or clock is None else (day - _EPOCH + clock).total_seconds()
    if match := _COMPACT.fullmatch(text):
        year, month, date, hour, minute, second = map(int, match.groups("0"))
        try:
            days, hour = (1, 0) if (hour, minute, second) == (24, 0, 0) else (0, hour)
            return datetime(year, month, date, hour, minute, second, tzinfo=UTC).timestamp() + 86400 * days
        except ValueError:
            pass
    return _counted(float(text.replace(",", "."))) if _COUNT.fullmatch(text) else None


def _counted(count: float) -> float | None:
    """A spreadsheet's days (1954 to 2119), or POSIX seconds, ms, µs or ns (1973 to 2286), by their size."""
    if 20_000 <= count < 80_000:
        return round((count - _SERIAL_OF_EPOCH) * 86400, 3)
    return next((count / unit for unit in (1, 1e3, 1e6, 1e9) if 1e8 <= count / unit < 1e10), None)


def _day(date: Sequence[str], order: str) -> datetime | None:
    """A year of four digits, or a month's name, overrules the order."""
    first, _, second, third = date
    if len(first) == 4 and first.isdigit():
        order = "ymd"
    elif first.isalpha():
        order = "mdy"
    elif second.isalpha() and (order == "mdy" or len(third) == 4):
        order = "dmy"
    parts = dict(zip(order, (first, second, third), strict=True))
    try:
        month = _MONTHS.index(parts["m"][:3]) + 1 if parts["m"].isalpha() else int(parts["m"])
        year = int(parts["y"])
        if len(parts["y"]) == 2:
            year += 2000 if year < 69 else 1900
        return datetime(year, month, int(parts["d"])) if year >= 1000 else None
    except ValueError:
        return None


def _clock(*parts: str) -> timedelta | None:
    """The time since midnight, UTC."""
    hour, minute, second, half, sign, zone_hours, zone_minutes = parts
    hours, minutes, seconds = int(hour or 0), int(minute or 0), float(second.replace(",", ".") or 0)
    if minutes > 59 or seconds >= 61 or (hours, minutes, seconds) > ((12, 60, 0) if half else (24, 0, 0)):
        return None
    if half:
        hours = hours % 12 + (12 if half == "pm" else 0)
    zone = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
    return timedelta(hours=hours, minutes=minutes, seconds=seconds) + (zone if sign == "-" else -zone)
