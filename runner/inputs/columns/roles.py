"""Decides which column holds what: as the settings say, else by the names, else by the content."""

import difflib
from collections.abc import Callable, Collection, Sequence

from ....model.errors import InputError
from ....model.geometry.sites import GEOGRAPHIC, PLANAR
from ..formats.table import END, Table
from ..settings import DataSettings
from .names import ROLES, plain_name, rank
from .numbers import Numbers
from .times import is_clock, is_date

_TIME_NAMES = ("time", "timestamp", "datetime", "date")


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
            column = self._as_set(getattr(settings, role), role, required=not elsewhere)
            if column is not None:
                self._take(role, column)

    def _take(self, role: str, column: int) -> int:
        for other, same in self.taken.items():
            if same == column and other != role:
                raise InputError(
                    f"{self._table.name}: column {self._table.label(column)} cannot be both {other} and {role}."
                )
        self.taken[role] = column
        return column

    def _free(self) -> list[int]:
        return [column for column in range(len(self._table.columns)) if column not in self.taken.values()]

    def _as_set(self, given: str | int | None, role: str, *, required: bool) -> int | None:
        table = self._table
        if not given or (isinstance(given, int) and not self._is_readings):
            return None
        column = self.called(str(given))
        if (
            column is None
            and self._is_readings
            and str(given).isdecimal()
            and 0 < int(given) <= len(table.columns)
        ):
            column = int(given) - 1
        if column is None and required:
            raise InputError(f'{table.name} has no column "{given}" (data.{role}). {self.advice(str(given))}')
        return column

    def filter(self, name: str) -> int:
        """A column that data.where names. It may have a role as well."""
        column = self._as_set(name or " ", "where", required=True)
        assert column is not None
        self.taken[f"where {name}"] = column
        return column

    def called(self, name: str) -> int | None:
        """The column of that name; failing that, of that name but for case, punctuation and unit."""
        names = self._table.names
        for same in (str.strip, str.casefold, plain_name):
            if same(name) and (found := [at for at, other in enumerate(names) if same(other) == same(name)]):
                return self._only(found, f'"{name}"', "Rename one, or give its number.")
        return None

    def _only(self, columns: list[int], what: str, advice: str) -> int:
        table = self._table
        if any(table.columns[other].blocks != table.columns[columns[0]].blocks for other in columns[1:]):
            raise InputError(
                f"{table.name} has several columns that may be {what}: {table.labels(columns)}. {advice}"
            )
        return columns[0]

    def advice(self, name: str) -> str:
        """What to tell someone who asked for a column that is not there."""
        if not self._table.names:
            return headerless_advice(self._table, "data.columns")
        return f"{nearest(name, self._table.names)}Its columns are {self._table.labels()}."

    def _best(self, role: str) -> list[int]:
        """The free columns whose names suit the role best."""
        if role in self.taken:
            return [self.taken[role]]
        if role in self._absent or not self._table.names:
            return []
        ranks = {at: place for at in self._free() if (place := rank(self._table.names[at], role)) is not None}
        if role in ("sensor", "z"):  # a template's optional column, left blank
            ranks = {at: place for at, place in ranks.items() if any(self._table.columns[at])}
        return [at for at, place in ranks.items() if place == min(ranks.values())]

    def find(self, role: str) -> int | None:
        best = self._best(role)
        return self._take(role, self._only(best, role, f"Choose one with data.{role}.")) if best else None

    def axes(self) -> tuple[str, ...]:
        """Find the coordinates. There may be none."""
        has = {axis for axis in (*PLANAR, *GEOGRAPHIC) if self._best(axis)}
        if self._is_geographic(has):
            axes = GEOGRAPHIC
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
        if self.taken.keys() & {*PLANAR, *GEOGRAPHIC}:
            return not self.taken.keys() & set(PLANAR)
        if has >= {"lon", "lat"}:
            plain_pair = {"x", "y"} <= set(map(plain_name, self._table.names))
            return bool(self._settings.lon or self._settings.lat) or not plain_pair
        return bool(has & {"lon", "lat"}) and not has & {"x", "y"}

    def time(self) -> tuple[int, ...]:
        """One column, or a date's and a time of day's, or none."""
        given = [self._as_set(column, "time", required=True) for column in self._settings.time]
        columns = tuple(column for column in given if column is not None)
        if len(columns) < 2 and "time" not in self._absent:
            columns = self._completed(columns[0] if columns else None)
        self.taken.update(zip(("time", "time of day"), columns, strict=False))
        return columns

    def _completed(self, given: int | None) -> tuple[int, ...]:
        """Loggers and portals often put the date in one column and the time of day in the next."""
        names = self._table.names or [""] * len(self._table.columns)
        named = sorted((place, at) for at in self._free() if (place := rank(names[at], "time")) is not None)
        dates = [at for at in self._free() if self._mostly(at, is_date)]
        clocks = [at for at in self._free() if self._mostly(at, is_clock)]
        # A name that only mentions time, such as "run time", must be borne out by the content.
        sure = [at for _, at in named if at in dates + clocks or plain_name(names[at]) in _TIME_NAMES]
        if (first := next(iter(sure or dates), None) if given is None else given) is None:
            return ()
        dates += [at for _, at in named if at not in clocks and "date" in plain_name(names[at])]
        days = [at for at in dates if not self._mostly(at, _has_clock)]
        pairs = [(day, clock) for day in days for clock in clocks if first in (day, clock)]
        # Of several pairs the closest, and of two as close the one with the date first.
        return min(pairs, key=lambda pair: abs(pair[1] - pair[0] - 0.5), default=(first,))

    def _mostly(self, column: int, test: Callable[[str], bool]) -> bool:
        cells = self._table.columns[column].blocks[0][:400].split(END)[:9]
        return 2 * sum(test(cell.strip()) for cell in cells) > sum(bool(cell.strip()) for cell in cells)

    def value(self, numbers: Numbers, covariates: Collection[str]) -> int:
        """The column called value, else the only numeric one that is left, else z."""
        if (column := self.find("value")) is not None:
            return column
        table = self._table
        spoken_for = {self.called(name) for name in covariates}
        left = [
            at
            for at in self._free()
            if at not in spoken_for and self._may_be_value(at) and numbers.is_numeric(at)
        ]
        if not left and "z" in self.taken and not self._settings.z:
            left = [self.taken.pop("z")]
        if len(left) == 1:
            return self._take("value", left[0])
        if not table.names:
            raise InputError(
                f"{table.name}: which column is the value? {headerless_advice(table, 'data.columns')}"
            )
        if left:
            # The example is the likeliest choice: a quantity varies more than a code does.
            example = table.names[max(left, key=lambda at: len(set(table.columns[at].sample())))]
            raise InputError(
                f'{table.name} has several numeric columns and none is called "value": {table.labels(left)}. '
                f"Choose one, as in --set {_setting(example)}, or in the config's [data] section."
            )
        raise InputError(
            f'{table.name} has no column called "value", and no other of numbers is left for it. '
            f"Its columns are {table.labels()}. Choose one with data.value."
        )

    def _may_be_value(self, column: int) -> bool:
        """Not a row number, which pandas and R write with no name, nor a second id or position."""
        if not self._table.names:
            return True
        name = self._table.names[column]
        others = ("sensor", "x", "y", *GEOGRAPHIC)
        return plain_name(name) not in ("", "unnamed0") and all(rank(name, role) is None for role in others)


def _has_clock(cell: str) -> bool:
    return ":" in cell and not cell.endswith("T00:00:00")


def _setting(name: str) -> str:
    return f"data.value={name}" if name.isidentifier() else f"'data.value={name}'"


def nearest(name: str, names: Sequence[str]) -> str:
    """A question that offers the most similar name, if there is one."""
    by_case = {other.casefold(): other for other in names}
    close = difflib.get_close_matches(name.casefold(), by_case, n=1)
    return f'Did you mean "{by_case[close[0]]}"? ' if close else ""


def headerless_advice(table: Table, key: str) -> str:
    first = ", ".join(column[0] for column in table.columns[:20])
    return (
        f"It has no header, and its first row is: {first}. "
        f'Name its {len(table.columns)} columns in order, as in {key} = ["sensor", "x", "y", ...].'
    )
