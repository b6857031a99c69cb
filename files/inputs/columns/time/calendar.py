"""A time that is spread over several columns, such as YYYY MM DD hh mm."""

import re
from collections.abc import Collection, Mapping, Sequence
from datetime import date, timedelta
from typing import NamedTuple

from ...formats.table import Table
from ..names import plain_name

PARTS = ("year", "month", "day", "hour", "minute", "second")
_NAMES = {
    "year": "year yyyy yy yr jahr jjjj annee année aaaa ano año anno jaar",
    "month": "month mm mo mon monat mois mes mese maand",
    "day": "day dd dy da tag jour jj dia día giorno dag",
    "day of year": "doy dayofyear yday jday julianday",
    "hour": "hour hh hr hhmm stunde heure hora ora uur hourutc horautc",
    "minute": "minute mm mn mi min minuto",
    "second": "second ss sec",
}
_PLAIN = {part: names.split() for part, names in _NAMES.items()}
_HIGHEST = {
    "year": 2200,
    "month": 12,
    "day": 31,
    "day of year": 366,
    "hour": 2400,
    "minute": 59,
    "second": 60,
}
_WHOLE = re.compile(r"(\d{1,4})(?:\.0*| UTC)?")
_GROUPED_YEAR = re.compile(r"(?:1\D9|2\D0)\d\d$")  # a spreadsheet's 2,021


class TimeColumns(NamedTuple):
    """Where a table has its times. With no `parts`, that is one column, or a date's and a time of day's."""

    columns: tuple[int, ...] = ()
    parts: tuple[str, ...] = ()  # what each column holds: one of `PARTS`, "day of year" or "date"

    def with_clock(self, column: int | None = None) -> "TimeColumns":
        """With the time of day from this column, if there is no hour yet."""
        if column is None or "hour" in self.parts or self.parts[-1] == "month":
            return self
        return TimeColumns((*self.columns, column), (*self.parts, "hour"))


def spread_time(table: Table, free: Collection[int], date_column: int | None) -> TimeColumns | None:
    """The columns of a year and what follows it; or the hour and minute that complete a column of dates."""
    found = {} if date_column is None else {"date": date_column}

    def find(part: str, after: str | None = None) -> bool:
        # MM is the month before the hour, and the minute after it.
        for at in sorted(free) if after is None else [at for at in [found[after] + 1] if at in free]:
            if at not in found.values() and _holds(table, at, part):
                found[part] = at
                return True
        return False

    if not table.names or (date_column is None and not find("year")):
        return None
    if date_column is None and not (find("month") or find("day of year")):
        return None
    has_day = "month" not in found or find("day")
    if has_day and find("hour") and find("minute", after="hour"):
        find("second", after="minute")
    return TimeColumns(tuple(found.values()), tuple(found)) if len(found) > 1 else None


def _holds(table: Table, column: int, part: str) -> bool:
    if plain_name(table.names[column]) not in _PLAIN[part]:
        return False

    def fits(cell: str) -> bool:
        if whole := _WHOLE.fullmatch(_ungrouped(cell) if part == "year" else cell):
            return int(whole[1]) <= _HIGHEST[part]
        if part == "second":
            return cell.replace(".", "", 1).isdecimal()
        return (part == "month" and cell.isalpha()) or (part == "hour" and ":" in cell)

    head = table.columns[column].head()
    return 2 * sum(map(fits, head)) > len(head)


def in_order(table: Table, columns: Sequence[int]) -> TimeColumns:
    """For the columns that data.time lists: from the year on, or a date and what follows it."""
    dated = not all(_WHOLE.fullmatch(cell) and len(cell) < 7 for cell in table.columns[columns[0]].head())
    parts = ("date", *PARTS[3:]) if dated else PARTS
    return TimeColumns(tuple(columns[: len(parts)]), parts[: len(columns)])


def has_minutes(table: Table, time: TimeColumns) -> bool:
    """Whether the hours are written as 1430 or 0100."""
    if "hour" not in time.parts or "minute" in time.parts:
        return False
    cells = table.columns[time.columns[time.parts.index("hour")]].sample()
    return any(len(whole[1]) > 2 for whole in map(_WHOLE.fullmatch, cells) if whole)


def written(cells: Mapping[str, str], hhmm: bool) -> str:
    """The parts as one time, in ISO 8601 as far as they allow."""
    cells = {part: _ungrouped(cell) if part == "year" else cell for part, cell in cells.items()}
    text = {part: whole[1] if (whole := _WHOLE.fullmatch(cell)) else cell for part, cell in cells.items()}
    day = text["date"].removesuffix("T00:00:00") if "date" in text else _day(text)
    if (hour := text.get("hour")) is None:
        return day
    if ":" in hour:
        return f"{day} {hour}"
    hour, minute = (hour[:-2], hour[-2:]) if hhmm else (hour, text.get("minute", ""))
    whole_seconds, point, fraction = text.get("second", "").partition(".")
    return f"{day} {hour:0>2}:{minute:0>2}:{whole_seconds:0>2}{point}{fraction}"


def _ungrouped(year: str) -> str:
    return year[0] + year[2:] if _GROUPED_YEAR.match(year) else year


def _day(text: Mapping[str, str]) -> str:
    year, ordinal = text["year"], text.get("day of year")
    if year.isdecimal() and len(year) <= 2:
        year = str(int(year) + (2000 if int(year) < 69 else 1900))
    if ordinal is None:
        return f"{year}-{text['month']:0>2}-{text.get('day', '1'):0>2}"
    if (
        _WHOLE.fullmatch(year)
        and _WHOLE.fullmatch(ordinal)
        and 1000 < int(year) < 9000
        and 0 < int(ordinal) <= 366
    ):
        return str(date(int(year), 1, 1) + timedelta(int(ordinal) - 1))
    return f"day {ordinal} of {year}"
