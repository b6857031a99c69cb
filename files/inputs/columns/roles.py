"""Decides which column holds what: as the settings say, else by the names, else by the content."""

import difflib
import re
from collections.abc import Callable, Sequence

from ....model.errors import InputError
from ....model.geometry.sites import GEOGRAPHIC, PLANAR
from ..advice import flag
from ..formats.table import Table
from ..settings import DataSettings
from .cells import degrees
from .names import ROLES, is_long, is_usual, plain_name, rank
from .time.calendar import TimeColumns, in_order, spread_time
from .time.times import is_clock, is_date

_TIME_NAMES = ("time", "timestamp", "datetime", "date")
_BARE_DATE = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d")
_COMPACT = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d(?:\d\d){0,3}|1\d{9}(?:\d{3}|\.\d+)?")  # or POSIX time
_MOST_TIMES = 100  # columns that are tried as dates, and as times of day


class Roles:
    """The columns of one table. Each is given out once.

    The settings describe the readings first of all. In a table of sensors or points (`is_readings` false)
    a name that they give is used where it exists, and a column's number does not apply.
    """

    def __init__(self, table: Table, settings: DataSettings, *, is_readings: bool) -> None:
        self._table, self._settings, self._is_readings = table, settings, is_readings
        self.taken: dict[str, int] = {}
        self._absent = {role for role in ROLES if getattr(settings, role) in ("", ("",))}
        for role in (
            ("value", "sensor", *PLANAR, *GEOGRAPHIC) if is_readings else ("sensor", *PLANAR, *GEOGRAPHIC)
        ):
            elsewhere = not is_readings or (settings.sensors is not None and role not in ("value", "sensor"))
            column = column_set(table, getattr(settings, role), role, is_readings, not elsewhere)
            if column is not None:
                self.take(role, column)
        needed = is_readings and settings.sensors is None
        if (column := column_set(table, settings.error, "error", is_readings, needed)) is not None:
            self.take("error", column)
        if not self.taken.keys() & {"x", "y", *GEOGRAPHIC}:
            # A height in the geometry may be the value.
            self.taken |= {axis: at for axis, at in table.geometry.items() if axis != "z"}

    def take(self, role: str, column: int) -> int:
        for other, same in self.taken.items():
            if same == column and other != role:
                raise InputError(
                    f"{self._table.name}: column {self._table.label(column)} cannot be both {other} and {role}."
                )
        self.taken[role] = column
        return column

    def free(self) -> list[int]:
        used = {*self.taken.values(), *self._table.spent}
        return [column for column in range(len(self._table.columns)) if column not in used]

    def filter(self, name: str) -> int:
        """A column that data.where names. It may have a role as well."""
        column = column_set(self._table, name or " ", "where", True, True)
        assert column is not None
        self.taken[f"where {name}"] = column
        return column

    def called(self, name: str) -> int | None:
        return _called(self._table, name)

    def may_give_up(self, role: str) -> bool:
        return role in self.taken and not getattr(self._settings, role)

    def _best(self, role: str) -> list[int]:
        """The free columns whose names suit the role best."""
        if role in self.taken:
            return [self.taken[role]]
        if role in self._absent or not self._table.names:
            return []
        ranks = {at: place for at in self.free() if (place := rank(self._table.names[at], role)) is not None}
        if role in ("sensor", "z"):  # a template's optional column, left blank
            ranks = {at: place for at, place in ranks.items() if any(self._table.columns[at])}
        if role == "sensor" and self._table.geometry:  # ArcGIS gives each new Shapefile a field Id, all 0
            ranks = {
                at: place
                for at, place in ranks.items()
                if any(cell != "0" for cell in self._table.columns[at])
            }
        best = min(ranks.values(), default=0)
        columns = [at for at, place in ranks.items() if place == best]
        if role == "lon" and not columns and self._best("lat"):
            columns = [at for at in self.free() if is_long(self._table.names[at])]
        if role in GEOGRAPHIC and len(columns) > 1:  # beside the same as DDMMSS, or in metres
            return [
                at for at in columns if self._mostly(at, lambda cell: abs(degrees(cell, role)) <= 360)
            ] or columns
        if role == "z" and not columns and self._table.geometry.get("z") in self.free():
            return [self._table.geometry["z"]]
        return columns

    def find(self, role: str) -> int | None:
        best = self._best(role)
        if not best:
            return None
        advice = f"Choose one with data.{role}, as in {flag(role, best[0] + 1)}" if len(best) > 1 else ""
        if not self._is_readings and len(best) > 1:
            advice = f"Choose one with data.{role}, as in {flag(role, self._table.names[best[0]])}"
        return self.take(role, _only(self._table, best, role, advice))

    def axes(self) -> tuple[str, ...]:
        """Find the coordinates. There may be none. Whether a z is one of them is for the rows to show."""
        has = {axis for axis in (*PLANAR, *GEOGRAPHIC) if self._best(axis)}
        if not has >= {"x", "y"} and not has >= {*GEOGRAPHIC}:
            names = self._table.names
            has = {axis for axis in has if axis in self.taken or is_usual(names[self._best(axis)[0]], axis)}
        if self._is_geographic(has):
            axes = (*GEOGRAPHIC, "z") if "z" in has else GEOGRAPHIC
        elif has & {"x", "y"}:
            axes = PLANAR[: 3 if "z" in has else 2 if "y" in has else 1]
        else:
            return ()
        for axis in axes:
            if self.find(axis) is None:
                raise InputError(
                    f"{self._table.name} has {' and '.join(other for other in axes if other in has)} but no {axis}. "
                    f"Its columns are {self._table.labels()}. Name the one with data.{axis}."
                )
        return axes

    def _is_geographic(self, has: set[str]) -> bool:
        """The settings decide; else a whole pair does, and of two pairs x and y only if they are called just that."""
        if self.taken.keys() & {"x", "y", *GEOGRAPHIC}:
            return not self.taken.keys() & {"x", "y"}
        if has >= {"lon", "lat"}:
            plain_pair = {"x", "y"} <= set(map(plain_name, self._table.names))
            return bool(self._settings.lon or self._settings.lat) or not plain_pair
        return bool(has & {"lon", "lat"}) and not has & {"x", "y"}

    def time(self) -> TimeColumns:
        """One column, or a date's and a time of day's, or one for each part from the year on, or none."""
        table = self._table
        given = [
            column_set(table, column, "time", self._is_readings, self._is_readings)
            for column in self._settings.time
        ]
        time = TimeColumns(tuple(column for column in given if column is not None))
        if len(time.columns) > 2 or (len(time.columns) == 2 and not self._mostly(time.columns[1], is_clock)):
            time = in_order(table, time.columns)
        elif len(time.columns) < 2 and "time" not in self._absent:
            columns = self._completed(next(iter(time.columns), None))
            undated = not columns or (len(columns) == 1 and self._mostly(columns[0], is_clock))
            if undated:
                spread = spread_time(table, self.free(), None)
                time = spread.with_clock(*columns) if spread else TimeColumns(columns)
            else:
                has_day = len(columns) == 1 and self._mostly(columns[0], _is_bare_date)
                time = (has_day and spread_time(table, self.free(), columns[0])) or TimeColumns(columns)
        self.taken.update((f"time {at}", column) for at, column in enumerate(time.columns))
        return time

    def _completed(self, given: int | None) -> tuple[int, ...]:
        """Loggers and portals often put the date in one column and the time of day in the next."""
        names = self._table.names or [""] * len(self._table.columns)
        named = sorted((place, at) for at in self.free() if (place := rank(names[at], "time")) is not None)
        dates = [at for at in self.free() if self._mostly(at, is_date)][:_MOST_TIMES]
        clocks = [at for at in self.free() if self._mostly(at, is_clock)][:_MOST_TIMES]
        # A name that only mentions time, such as "run time", must be borne out by the content.
        named = named[:_MOST_TIMES]
        sure = [at for _, at in named if at in dates + clocks or plain_name(names[at]) in _TIME_NAMES]
        sure = sure or ([] if dates else [at for _, at in named if self._mostly(at, _COMPACT.fullmatch)])
        if (first := next(iter(sure or dates), None) if given is None else given) is None:
            return ()
        dates += [at for _, at in named if at not in clocks and "date" in plain_name(names[at])]
        days = [at for at in dates if not self._mostly(at, _has_clock)]
        pairs = [(day, clock) for day in days for clock in clocks if first in (day, clock)]
        # Of several pairs the closest, and of two as close the one with the date first.
        return min(pairs, key=lambda pair: abs(pair[1] - pair[0] - 0.5), default=(first,))

    def _mostly(self, column: int, test: Callable[[str], object]) -> bool:
        cells = self._table.columns[column].head()[:9]
        return 2 * sum(bool(test(cell[:100])) for cell in cells) > len(cells)


def _is_bare_date(cell: str) -> bool:
    return bool(_BARE_DATE.fullmatch(cell)) or (is_date(cell) and not _has_clock(cell))


def _has_clock(cell: str) -> bool:
    return ":" in cell and not cell.endswith("T00:00:00")


def nearest(name: str, names: Sequence[str]) -> str:
    """A question that offers the most similar name, if there is one."""
    by_case = {other.casefold(): other for other in names}
    close = difflib.get_close_matches(name.casefold(), by_case, n=1)
    return f'Did you mean "{by_case[close[0]]}"? ' if close else ""


def headerless_advice(table: Table, key: str) -> str:
    first = ", ".join(column[0] for column in table.columns[:20])
    return (
        f"It has no header, and its first row is: {first}. "
        f'Name its {len(table.columns)} columns in order, as in {key} = ["sensor", "x", "y", ...]. '
        'A last name "..." passes over the rest.'
    )


def column_set(
    table: Table, given: str | int | None, key: str, is_readings: bool, required: bool
) -> int | None:
    """The column that a setting gives. A number applies only to the readings."""
    if not given or (isinstance(given, int) and not is_readings):
        return None
    # The last two columns of a table that was wide are always given by number, whatever the others are called.
    column = None if table.stacked and isinstance(given, int) else _called(table, str(given))
    if column is None and is_readings and re.fullmatch(r"[0-9]{1,9}", str(given)):
        column = int(given) - 1 if 0 < int(given) <= len(table.columns) else None
    if column is None and required:
        raise InputError(
            f'{table.name} has no column "{given}" (data.{key}). {column_advice(table, str(given))}'
        )
    return column


def _called(table: Table, name: str) -> int | None:
    """The column of that name; failing that, of that name but for case, punctuation, unit and a path in JSON."""
    for same in (str.strip, str.casefold, plain_name):
        if (wanted := same(name)) and (
            found := [at for at, other in enumerate(table.names) if same(other) == wanted]
        ):
            return _only(table, found, f'"{name}"', "Rename one, or give its number.")
    found = [
        at for at, other in enumerate(table.names) if other.endswith("." + name) or name == other + ".value"
    ]
    return found[0] if table.row_word == "record" and len(found) == 1 else None


def _only(table: Table, columns: list[int], what: str, advice: str) -> int:
    if any(table.columns[other].blocks != table.columns[columns[0]].blocks for other in columns[1:]):
        raise InputError(
            f"{table.name} has several columns that may be {what}: {table.labels(columns)}. {advice}"
        )
    return columns[0]


def column_advice(table: Table, name: str) -> str:
    """What to tell someone who asked for a column that is not there."""
    if not table.names:
        return headerless_advice(table, "data.columns")
    return f"{nearest(name, table.names)}Its columns are {table.labels()}."
