"""Which columns hold the time, and their cells as POSIX seconds. A time with no zone is UTC, or in `data.timezone`."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from ...model.arrays import Indices, Mask, Vector
from ...model.clock import zone_of
from ...model.errors import InputError
from ...model.notices import files as say
from .account import Account, ChoiceError, Question
from .names import plain_name, rank
from .numbers import is_missing
from .settings import DataSettings
from .table import Column, Table, arrow, compute, groups, to_numpy

# The column of each part: "date", which may be the whole time, or from the "year" on. "hour" may be a time of day.
TimeColumns: TypeAlias = dict[str, int]

_PARTS = {  # with their names, and their highest numbers
    "year": ("year yyyy yy yr jahr jjjj annee année aaaa ano año anno jaar", 2200),
    "month": ("month mm mo mon monat mois mes mese maand", 12),
    "day": ("day dd dy da tag jour jj dia día giorno dag", 31),
    "hour": ("hour hh hr hhmm stunde heure hora ora uur hourutc horautc", 2400),
    "minute": ("minute mm mn mi min minuto", 59),
    "second": ("second ss sec", 60),
    "day of year": ("doy dayofyear yday jday julianday", 366),
}
_EPOCH = datetime(1970, 1, 1)
_SERIAL_OF_EPOCH = 25569  # spreadsheets count days from the end of 1899
_QUARTER = 900  # seconds; clocks change at whole quarters of an hour
# A year of four digits, or a month's name, overrules the order.
_ANY_ORDER = ("%Y %m %d", "%Y %b %d", "%d %b %Y", "%b %d %Y", "%b %d %y")
_ORDERS = {
    "dmy": ("%d %m %Y", "%d %m %y", "%d %b %y"),
    "mdy": ("%m %d %Y", "%m %d %y", "%d %b %y"),
    "ymd": ("%y %m %d", "%y %b %d"),
}
_WORD = r"(?:\d{1,4}|[a-z]{3,9})"
_DATE = rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?({_WORD}[-/. ] ?{_WORD}(?:[-/. ]|[,.] )\d{{1,4}})\.?"
_CLOCK = r"(\d\d?)(?:[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?)? ?([ap]\.?m\.?)?"
_ZONE = r" ?([a-z]{1,4})? ?(?:([-+]\d\d?):?(\d\d)?)?"
_MOMENT = re.compile(rf"{_DATE}(?:(?:t|,? +|_){_CLOCK})?{_ZONE}")
_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[t _]?(\d\d)(?::?(\d\d)(?::?(\d\d))?)?(z?))?")
_COUNT = re.compile(r"\d+(?:[.,](\d*))?(?:e\+?\d+)?")
# Without CST, IST and BST, which each name several zones.
_ZONES = dict(
    re.findall(
        r"([a-z]+)(\S+)",
        "z+0 utc+0 gmt+0 wet+0 west+1 cet+1 cest+2 mez+1 mesz+2 eet+2 eest+3 jst+9 aest+10 aedt+11 "
        "est-5 edt-4 cdt-5 mst-7 mdt-6 pst-8 pdt-7",
    )
)


class Times(NamedTuple):
    seconds: Vector  # NaN where there is none
    local: Mask  # which of them state no zone


def is_clock(text: str) -> bool:
    return ":" in text[:3] and re.fullmatch(_CLOCK + _ZONE, text.casefold()) is not None


def is_date(text: str) -> bool:
    """Whether it is written as a date, with or without a time of day."""
    return _MOMENT.fullmatch(text.casefold()) is not None


def is_stamp(text: str) -> bool:
    """Whether it is a date in figures alone, such as 20210304, or POSIX time."""
    return bool(_COMPACT.fullmatch(text) or re.fullmatch(r"1\d{9}(?:\d{3}|\.\d+)?", text))


def _has_clock(text: str) -> bool:
    return ":" in text and not text.endswith("T00:00:00")


def find_time(table: Table, free: Sequence[int], given: Sequence[int]) -> TimeColumns:
    """One column, or a date's and a time of day's, or one for each part from the year on, or none."""
    if len(given) > 1:
        by_parts = table.columns[given[0]].mostly(lambda text: len(_figures(text)) < 5)
        return dict(zip(_PARTS if by_parts else ("date", *list(_PARTS)[3:6]), given, strict=False))
    found = _date_and_clock(table, free, next(iter(given), None))
    if "date" not in found:
        parts = _parts(table, free, {})
        return (
            parts | found
            if len(parts) > 1 and "hour" not in parts and list(parts)[-1] != "month"
            else parts or found
        )
    is_day = table.columns[found["date"]].mostly(
        lambda text: not _has_clock(text) and (is_date(text) or len(text) == 8)
    )
    return (len(found) == 1 and is_day and _parts(table, free, found)) or found


def _date_and_clock(table: Table, free: Sequence[int], given: int | None) -> TimeColumns:
    """Loggers and portals often put the date in one column and the time of day in the next."""
    names, columns = table.names, table.columns
    ranks = {at: place for at in free if (place := rank(names[at], "time")) is not None}
    named = sorted(ranks, key=ranks.__getitem__)[:100]
    dates, clocks = ([at for at in free if columns[at].mostly(test)][:100] for test in (is_date, is_clock))
    # A name that only mentions time, such as "run time", must be borne out by the content.
    sure = [
        at
        for at in named
        if at in dates + clocks or plain_name(names[at]) in ("time", "timestamp", "datetime", "date")
    ]
    likely = [*sure, *dates, *(at for at in named if columns[at].mostly(is_stamp))]
    if (first := next(iter(likely), None) if given is None else given) is None:
        return {}
    dates += [at for at in named if at not in clocks and "date" in plain_name(names[at])]
    # Under the name of a time of day, 08.30 is one.
    clocks += [
        at
        for at in sure
        if columns[at].mostly(re.compile(r"[012]?\d\.[0-5]\d(\.[0-5]\d)?").fullmatch)
        and plain_name(names[at]) == "time"
    ]
    pairs = [(day, clock) for day in dates if not columns[day].mostly(_has_clock) for clock in clocks]
    if pairs := [pair for pair in pairs if first in pair and pair[0] != pair[1]]:
        # Of several pairs the closest, and of two as close the one with the date first.
        day, clock = min(pairs, key=lambda pair: abs(pair[1] - pair[0] - 0.5))
        return {"date": day, "hour": clock}
    return {"hour" if first in clocks else "date": first}


def _parts(table: Table, free: Sequence[int], found: TimeColumns) -> TimeColumns:
    """The columns of a year and what follows it; or the hour and minute that complete a column of dates."""
    found = dict(found)

    def fits(text: str, part: str) -> bool:
        if (whole := _figures(text).partition(".")[0]).isdecimal():
            return int(whole) <= _PARTS[part][1] and (part == "second" or "." not in _figures(text))
        return (part == "month" and text.isalpha()) or (part == "hour" and ":" in text)

    def find(part: str, after: str | None = None) -> bool:
        # MM is the month before the hour, and the minute after it.
        for at in free if after is None else {found[after] + 1}.intersection(free):
            is_named = at not in found.values() and plain_name(table.names[at]) in _PARTS[part][0].split()
            if is_named and table.columns[at].mostly(lambda text: fits(text, part)):
                found[part] = at
                return True
        return False

    if not found and not (find("year") and (find("month") or find("day of year"))):
        return {}
    if ("month" not in found or find("day")) and find("hour") and find("minute", after="hour"):
        find("second", after="minute")
    return found if len(found) > 1 else {}


def _figures(text: str) -> str:
    """A part of a time without what programs add: 8.0, 0800 UTC, and a spreadsheet's 2,021."""
    return re.sub(r"\.0*$| UTC$", "", re.sub(r"^(1(?=\D9)|2(?=\D0))\D(?=\d{3}$)", r"\1", text))


def read_times(sources: Sequence[tuple[Table, TimeColumns]], settings: DataSettings) -> list[Times]:
    """The times of each table. A file whose dates fit several orders takes the one that the other files have."""
    texts = [_as_one_column(table, parts) for table, parts in sources]
    found = [_by_arrow(column) for column in texts]
    fitting = {at: _fitting_orders(texts[at], settings) for at, times in enumerate(found) if times is None}
    common = [order for order in _ORDERS if all(order in orders for orders in fitting.values())]
    return [
        _in_stated_zone(
            *sources[at], times or _one_by_one(*sources[at], texts[at], common or fitting[at], settings)
        )
        for at, times in enumerate(found)
    ]


def _in_stated_zone(table: Table, parts: TimeColumns, times: Times) -> Times:
    """Loggers give their clock's offset in the header, as in "Date Time, GMT-07:00"."""
    for at in parts.values():
        if stated := re.search(r"(?:GMT|UTC) ?([-+][01]?\d(?::?[0-5]\d)?)(?!\d)", table.names[at]):
            offset = (zone_of(stated[1]).utcoffset(None) or timedelta()).total_seconds()
            return Times(times.seconds - offset * times.local, np.zeros(len(table), bool))
    return times


def _as_one_column(table: Table, parts: TimeColumns) -> Column:
    columns = {part: table.columns[at] for part, at in parts.items()}
    if len(columns) == 1:
        return next(iter(columns.values()))
    if list(parts) == ["date", "hour"] and columns["date"].is_text and columns["hour"].mostly(is_clock):
        dates, clocks = (column.cells.cast("large_string") for column in columns.values())
        spaces = compute.utf8_replace_slice(dates, 0, 99, " ")
        if _by_arrow(joined := Column(compute.binary_join_element_wise(dates, clocks, spaces))):
            return joined
    hours = columns["hour"].sample if "hour" in parts and "minute" not in parts else ()
    hhmm = any(len(hour) > 2 and hour.isdecimal() for hour in map(_figures, hours))
    group, first = groups(*(column.codes for column in columns.values()))
    rows = zip(
        *([column.texts[code] for code in column.codes[first].tolist()] for column in columns.values()),
        strict=True,
    )
    return Column.of([_written(dict(zip(parts, row, strict=True)), hhmm) for row in rows]).take(group)


def _written(cells: Mapping[str, str], hhmm: bool) -> str | None:
    """The parts as one time, in ISO 8601 as far as they allow. With `hhmm`, hours are written as 1430 or 100."""
    if any(map(is_missing, cells.values())):
        return None
    text = {
        part: cell if part == "date" or "." in cell[-3:-2] else _figures(cell) for part, cell in cells.items()
    }
    if "date" in text:
        day = text["date"].removesuffix("T00:00:00")  # a workbook gives every date a time of day
        day = _COMPACT.sub(r"\1-\2-\3", day) if len(day) == 8 else day
    else:
        year = text["year"]
        if year.isdecimal() and len(year) <= 2:
            year = datetime.strptime(f"{int(year):02}", "%y").strftime("%Y")
        day = f"{year}-{text.get('month', ''):0>2}-{text.get('day', '1'):0>2}"
        with suppress(ValueError, KeyError):
            day = datetime.strptime(f"{year} {text['day of year']}", "%Y %j").date().isoformat()
    if not (hour := text.get("hour", "")).isdecimal():
        return f"{day} {hour}".rstrip()
    hour, minute = (hour[:-2], hour[-2:]) if hhmm else (hour, text.get("minute", ""))
    seconds, point, fraction = text.get("second", "").partition(".")
    return f"{day} {hour:0>2}:{minute:0>2}:{seconds:0>2}{point}{fraction}"


def _by_arrow(column: Column) -> Times | None:
    """If the column is typed as times, or all in ISO 8601."""
    for zone in (None, "UTC"):
        kind = arrow.timestamp("us", zone)
        if (column.is_text or column.cells.type == kind) and (moments := column.cast(kind)) is not None:
            seconds = to_numpy(moments.cast("int64").cast("float64", safe=False)) / 1e6
            return Times(seconds, np.full(len(column), zone is None))
    return None


def _fitting_orders(column: Column, settings: DataSettings) -> list[str]:
    """The orders of day, month and year in which most dates of the column exist."""
    if settings.date_order:
        return [settings.date_order]
    dates = {found[1] for text in column.texts if (found := _MOMENT.match(text.casefold()))}
    days = {order: sum(_day(date, order) is not None for date in dates) for order in _ORDERS}
    orders = [order for order in _ORDERS if days[order] == max(days.values())]
    if "dmy" in orders and dates and all(re.match(r"\w+\.", date) for date in dates):
        return ["dmy"]  # nobody writes the month first with dots
    if not all(re.match(r"\w+-\d", date) for date in dates):  # only 21-03-25 may begin with a short year
        return [order for order in orders if order != "ymd"] or orders
    return orders


@lru_cache(maxsize=1 << 16)
def _day(date: str, order: str) -> float | None:
    words = " ".join(word[:3] if word.isalpha() else word for word in re.findall(r"\w+", date))
    for form in (*_ANY_ORDER, *_ORDERS[order]):
        with suppress(ValueError):
            return (datetime.strptime(words, form) - _EPOCH).total_seconds()
    return None


def _one_by_one(
    table: Table, parts: TimeColumns, column: Column, orders: list[str], settings: DataSettings
) -> Times:
    markers = {marker.casefold() for marker in settings.missing}
    texts = [text.casefold() for text in column.texts]
    # In 2021-03-04-05:00 the end is the zone of a date. In a log that has many such ends, it is the time of day.
    ends = {text[10:] for text in texts if re.fullmatch(r"\d{4}-\d\d-\d\d-\d\d:\d\d(?::\d\d)?", text)}
    if len(ends) > 4 or not all(re.fullmatch(r"-(?:0\d|1[012]):[03]0", end) for end in ends):
        texts = [f"{text[:10]} {text[11:]}" if text[10:] in ends else text for text in texts]
    # Day numbers with four decimals are good to the minute only.
    decimals = max(
        (len(count[1] or "") for text in texts[:1000] if (count := _COUNT.fullmatch(text))), default=0
    )
    found, step = np.full((len(texts), 2), np.nan), 1 if decimals > 4 else 60
    for at, text in enumerate(texts):
        if not is_missing(text) and text not in markers:
            readings = {_seconds(text, order, step) for order in orders}
            if len(readings) > 1 or None in readings:
                row = int(np.argmax(column.codes == at))
                where = f'{table.place(row)}: "{column[row][:60]}" in column {table.labels(parts.values())}'
                raise _fault(where, text, orders)
            found[at] = readings.pop()
    return Times(found[column.codes, 0], found[column.codes, 1] == 1)


def _seconds(text: str, order: str, step: int = 1) -> tuple[float, bool] | None:
    """The time, and whether it is local. A spreadsheet's day number is rounded to `step` seconds."""
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*compact.groups("00")) + (compact[7] or "")
    elif re.fullmatch(r"(?:19|20)\d\d-[01]\d", text):
        text += "-01"
    if not (found := _MOMENT.fullmatch(text)):
        count = float(text.replace(",", ".")) if _COUNT.fullmatch(text) else math.nan
        if 20_000 <= count < 80_000:  # 1954 to 2119
            return round((count - _SERIAL_OF_EPOCH) * 86400 / step) * step, True
        # POSIX seconds, ms, µs or ns from 1973 to 2286, by their size.
        return next(
            ((count / unit, False) for unit in (1, 1e3, 1e6, 1e9) if 1e8 <= count / unit < 1e10), None
        )
    date, hour, minute, second, half, zone, zone_hours, zone_minutes = found.groups("")
    hours = int(hour or 0)
    minutes = int(minute or 0)
    seconds = float(second.replace(",", ".") or 0)
    is_late = (
        minutes > 59 or seconds >= 61 or (hours, minutes, seconds) > ((12, 60, 0) if half else (24, 0, 0))
    )
    if (day := _day(date, order)) is None or is_late or (zone and zone not in _ZONES):
        return None
    if half:
        hours = hours % 12 + (12 if half[0] == "p" else 0)
    offset = 60 * abs(int(zone_hours or 0)) + int(zone_minutes or 0)
    offset = 60 * int(_ZONES.get(zone, 0)) + (-offset if "-" in zone_hours else offset)
    return day + 3600 * hours + 60 * (minutes - offset) + seconds, not (zone or zone_hours)


def _fault(where: str, text: str, orders: list[str]) -> InputError:
    if fitting := [order for order in orders if _seconds(text, order)]:
        cause = f"{where} may have the day or the month first, and no other date settles it."
        return ChoiceError(Question.among(cause, "date_order", fitting))
    fault = "is not a time such as 2021-03-04T08:00:00. Add it to data.missing, or set data.time to another column."
    if is_clock(text):
        fault = 'has no date. Name both columns, as in data.time = ["date", "time"].'
    elif any(_seconds(text, order) for order in _ORDERS):
        fault = f'is no date in the order "{orders[0]}" of the column. Correct it, or set data.date_order.'
    elif _COUNT.fullmatch(text):
        fault = (
            "is not a time: a plain number must be POSIX seconds or a spreadsheet's day. Write years and elapsed "
            "times as dates, such as 2021-03-04T08:00:00, or set data.time to another column. A mark for a missing "
            "time belongs in data.missing."
        )
    return InputError(f"{where} {fault}")


def to_utc(table: Table, times: Times, zone: tzinfo, series: Sequence[int], account: Account) -> Vector:
    """Through the hours that summer time repeats and leaves out. The columns `series` tell the sensors apart."""
    clock, rows = times.seconds, np.flatnonzero(times.local & ~np.isnan(times.seconds))
    quarter, first = groups(clock[rows] // _QUARTER)
    offsets, before_and_after = np.zeros((len(first), 2)), np.zeros((len(clock), 2))
    for at, seconds in enumerate(clock[rows[first]].clip(-3e10, 2e11).tolist()):
        folds = ((_EPOCH + timedelta(seconds=seconds)).replace(tzinfo=zone, fold=fold) for fold in (0, 1))
        offsets[at] = [(moment.utcoffset() or timedelta()).total_seconds() for moment in folds]
    before_and_after[rows] = offsets[quarter]
    offset, after = before_and_after.T
    account.count(say.times_in_skipped_hour, table.tally(offset < after), "timezone")
    account.count(say.times_in_repeated_hour, table.tally(offset > after), "timezone")
    if len(twice := np.flatnonzero(offset > after)):
        if np.nansum(np.sign(np.diff(clock))) < 0:  # the newest come first
            twice = twice[::-1]
        night = groups(
            np.round(clock[twice] / 86400), *(table.columns[at].take(twice).codes for at in series)
        )[0]
        for own in np.split(twice[np.argsort(night, kind="stable")], np.cumsum(np.bincount(night))[:-1]):
            second = _second_pass(clock, own)
            offset[second] = after[second]
    return clock - offset


def _second_pass(clock: Vector, rows: Indices) -> Indices:
    """A sensor's rows are in the second pass from where its clock steps back; in a sorted file, where it repeats."""
    steps = np.diff(clock[rows])
    return rows[1 + np.argmax(steps < 0) :] if (steps < 0).any() else rows[1:][steps == 0]
