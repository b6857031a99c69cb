"""Which column holds what: as the settings say, else by the names, else by the content."""

import difflib
import re
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from ...model.arrays import Mask, Vector
from ...model.errors import InputError
from ...model.geometry.sites import GEOGRAPHIC, PLANAR
from ...model.notices import files as say
from .account import Account, ChoiceError, Question
from .names import ROLES, is_usual, kind_of_level, name_and_unit, plain_name, rank, suits, words
from .numbers import Numbers, degrees, is_missing, is_number, is_numeric
from .settings import DataSettings
from .table import Table
from .times import TimeColumns, find_time

_AXES = (*PLANAR, *GEOGRAPHIC)
_KEYS = {"id", "fid", "objectid", "oid", "gid", "ogc", "uid", "idx", "index", "rowid"}
_HEIGHTS = {"elevation", "elev", "altitude", "alt", "alti"}
# Words of columns that describe the place, the time or the instrument rather than the field.
_OF_THE_PLACE = {*_HEIGHTS, "depth", "height", "z", "dist", "distance", "percent"}
_OF_THE_RECORD = re.compile(
    r"\w*code|no|nr|num|number|zip|fips|poc|flags?|qc|qn|quality|status|type|class|count|attributes|version|n|year|month"
    r"|day|hour|minute|epoch|seen|battery|voltage|rssi|accuracy|sd|std|error|uncertainty|mdl|limit|complete|location"
    r"|indoor|record|fold|aqi|table|seconds"
)
_CLASSES = re.compile(
    r"class|classe|klasse|category|code|type|typ|landuse|landcover|lulc|lithology|zone|group"
)


class InputFile:
    """A table, and the role that each of its columns has. Each is given out once.

    The settings describe the readings first of all. In a table of sensors or points a name that they give is used
    where it exists, and a column's number does not apply.
    """

    def __init__(
        self, table: Table, settings: DataSettings, account: Account | None, *, is_log: bool
    ) -> None:
        self.table = table
        self.settings = settings
        self.account = account
        self.is_log = is_log
        self.roles: dict[str, int] = {}
        self.time: TimeColumns = {}
        self.ground: tuple[str, ...] = ()  # its axes, without a height
        self.has_levels = False  # whether its z was found to be a coordinate
        self.filters = {
            at: cells for name, cells in settings.where.items() if (at := self._set(name)) is not None
        }
        for role in ("value", "sensor", *_AXES, "error", "line") if is_log else ("sensor", *_AXES, "error"):
            given = getattr(settings, role)
            if (column := self._set(given)) is not None:
                self.take(role, column)
            elif given and is_log and (settings.sensors is None or role in ("value", "sensor", "line")):
                raise self.absent(given, role)
        if not self.roles.keys() & {"x", "y", *GEOGRAPHIC}:
            # Z may be the value.
            self.roles |= {axis: at for axis, at in table.geometry.items() if axis != "z"}

    def _set(self, given: str | int | None) -> int | None:
        return column_set(self.table, given, self.is_log)

    def absent(self, name: str | int, key: str) -> InputError:
        table = self.table
        advice = nearest(str(name), table.names) + about_columns(table)
        return InputError(f'{table.name} has no column "{name}" (data.{key}). {advice}')

    def take(self, role: str, column: int) -> int:
        for other, same in self.roles.items():
            if same == column and other != role:
                label = self.table.label(column)
                raise InputError(f"{self.table.name}: column {label} cannot be both {other} and {role}.")
        self.roles[role] = column
        return column

    def free(self) -> list[int]:
        used = {*self.roles.values(), *self.time.values(), *self.table.spent}
        return [column for column in range(len(self.table.columns)) if column not in used]

    def read(self, column: int, role: str, needed: Mask | None = None) -> Vector:
        return Numbers(self.table, column, role, self.settings, self.account, needed).values

    def is_numeric(self, column: int) -> bool:
        return is_numeric(self.table.columns[column], self.settings)

    def unit(self, column: int) -> str:
        """From the row of units, or else from the name."""
        stated = self.table.units.get(column, "")
        return (
            stated
            if stated in ("m", "mm") or not is_missing(stated)
            else name_and_unit(self.table.names[column])[1]
        )

    @cached_property
    def matching(self) -> Mask:
        """The rows that data.where chooses."""
        chosen = np.ones(len(self.table), bool)
        for column, cells in self.filters.items():
            if cells:
                chosen &= self.table.columns[column].where(cells.__contains__)
        return chosen

    def _best(self, role: str) -> list[int]:
        """The free columns whose names suit the role best."""
        table, free = self.table, self.free()
        if role in self.roles:
            return [self.roles[role]]
        if getattr(self.settings, role) == "":
            return []
        ranks = {at: place for at in free if (place := rank(table.names[at], role)) is not None}
        if role in ("sensor", "z"):
            # A template's optional column is blank, and ArcGIS gives each new Shapefile a field Id that is all 0.
            blank = {"0"} if role == "sensor" and table.geometry else set[str]()
            ranks = {at: place for at, place in ranks.items() if set(table.columns[at].sample) - blank}
        best = [at for at, place in ranks.items() if place == min(ranks.values())]
        if role == "lon" and not best and self._best("lat"):  # as in dec_long_va
            best = [at for at in free if "long" in words(table.names[at])]
        if role in GEOGRAPHIC and len(best) > 1:  # beside the same as DDMMSS, or in metres
            fit = [
                at for at in best if table.columns[at].mostly(lambda text: abs(degrees(text, role)) <= 360)
            ]
            return fit or best
        if role == "z" and not best and table.geometry.get("z") in free:
            return [table.geometry["z"]]
        return best

    def find(self, role: str) -> int | None:
        if not (best := self._best(role)):
            return None
        table = self.table
        if _differ(table, best):
            cause = f"{table.name} has several columns that may be {role}: {table.labels(best)}."
            raise ChoiceError(Question(cause, {str(table.key(at)): {role: table.key(at)} for at in best}))
        return self.take(role, best[0])

    def find_axes(self) -> None:
        """There may be none. Whether a z is one of them is for the rows to show."""
        has, names = {axis for axis in _AXES if self._best(axis)}, self.table.names
        if not has >= {"x", "y"} and not has >= {*GEOGRAPHIC}:
            has = {axis for axis in has if axis in self.roles or is_usual(names[self._best(axis)[0]], axis)}
        # The settings decide; else a whole pair does, and of two pairs x and y only if they are called just that.
        if self.roles.keys() & {"x", "y", *GEOGRAPHIC}:
            geographic = not self.roles.keys() & {"x", "y"}
        elif has >= {*GEOGRAPHIC}:
            geographic = bool(self.settings.lon or self.settings.lat) or not {"x", "y"} <= set(
                map(plain_name, names)
            )
        else:
            geographic = bool(has & {*GEOGRAPHIC}) and not has & {"x", "y"}
        if geographic:
            self.ground = GEOGRAPHIC
        elif has & {"x", "y"}:
            self.ground = PLANAR[: 2 if has & {"y", "z"} else 1]
        for axis in self.ground:
            if self.find(axis) is None:
                others = " and ".join(other for other in (*self.ground, "z") if other in has)
                raise InputError(
                    f"{self.table.name} has {others} but no {axis}. {about_columns(self.table)} "
                    f"Name the one with data.{axis}."
                )
        if self.ground or self.is_log:
            self.find("z")

    def find_time(self) -> None:
        given = [(name, self._set(name)) for name in self.settings.time if name != ""]
        for name, column in given:
            if column is None and self.is_log:
                raise self.absent(name, "time")
        if self.settings.time != ("",):
            self.time = find_time(
                self.table, self.free(), [column for _, column in given if column is not None]
            )

    def others(self, covariates: Collection[str]) -> list[int]:
        """The free columns of numbers that may be measured: no number of a row, and no second id or position."""
        table, spoken_for = self.table, {*self.filters, *(called(self.table, name) for name in covariates)}
        found = [at for at in self.free() if at not in spoken_for]
        if table.has_header:
            found = [at for at in found if re.search(r"[^\W_]", table.names[at])]
            found = [at for at in found if plain_name(table.names[at]) != "unnamed0"]
        return [
            at
            for at in found
            if not is_usual(table.names[at], "sensor", "x", "y", *GEOGRAPHIC) and self.is_numeric(at)
        ]

    def find_value(self, covariates: Collection[str], account: Account) -> None:
        """The column called value, else the only numeric one that is left, else z."""
        if self.find("value") is not None:
            return
        table, left = self.table, self.others(covariates)
        left = [at for at in left if not _is_key(table.names[at])] or left
        # Beside one measured column, the stations' elevation is a covariate.
        measured = [at for at in left if _HEIGHTS.isdisjoint(words(table.names[at]))]
        if len(measured) == 1 and not _is_context(table.names[measured[0]]):
            left = measured
        if not left and "z" in self.roles and not self.settings.z:
            left, self.has_levels = [self.roles.pop("z")], False
            account.note(
                f'No column is called "value", so {table.label(left[0])} is the value, not a coordinate.'
            )
        if len(left) != 1 and not table.has_header:
            raise InputError(f"{table.name}: which column is the value? {about_columns(table)}")
        if not left:
            raise InputError(
                f'{table.name} has no column called "value", and no other of numbers is left for it. '
                f"{about_columns(table)} Choose one with data.value."
            )
        options = {
            str(table.key(at)): {"value": table.key(at)} for at in sorted(left, key=self._merit, reverse=True)
        }
        if len(left) > 1:
            cause = (
                f'{table.name} has several numeric columns and none is called "value": {table.labels(left)}.'
            )
            raise ChoiceError(Question(cause, options))
        name, cells = table.names[left[0]], table.columns[left[0]].sample
        are_whole = all(re.fullmatch(r"-?\d+(\.0*)?", cell) for cell in cells if is_number(cell))
        if are_whole and any(map(_CLASSES.fullmatch, words(name)[-2:])):
            cause = (
                f'{table.name}: "{name}" holds the codes of classes, and halfway between two classes lies no third. To '
                "map one class, give a column of 1 where it is and 0 elsewhere."
            )
            raise ChoiceError(Question(cause, options, "If they are amounts, use"))
        self.take("value", left[0])
        if _is_context(name) and (unread := [at for at in self.free()[:200] if self._has_odd_figures(at)]):
            account.tell(say.value_in_doubt(table.name, name, [table.names[at] for at in unread[:3]]))

    def _has_odd_figures(self, column: int) -> bool:
        """Whether it may hold the readings, though they are no plain numbers."""
        name, cells = self.table.names[column], self.table.columns[column].head or [""]
        if not plain_name(name) or suits(name, *ROLES) or _is_key(name) or all(map(is_number, cells)):
            return False
        return not any(cell[:1].isalpha() and not is_missing(cell) for cell in cells)

    def _merit(self, column: int) -> tuple[bool, bool, bool, bool, bool, int]:
        """A measured quantity varies, is neither a long code nor a row's number, and often has decimals or a unit."""
        cells = [*filter(is_number, self.table.columns[column].sample)]
        whole, distinct = all(map(str.isdecimal, cells)), len(set(cells))
        long = all(len(cell) > 5 for cell in cells) or any(len(cell) > 1 and cell[0] == "0" for cell in cells)
        counts = (
            whole
            and distinct == len(cells) > 4
            and cells == sorted(cells, key=lambda cell: (len(cell), cell))
        )
        varies = distinct > 1 and not (whole and long) and not counts
        name = self.table.names[column]
        is_result = re.search(r"value|wert|valeur|valor|result|measurement|concentration", name.casefold())
        return varies, not _is_context(name), bool(is_result), bool(self.unit(column)), not whole, distinct

    def describe(self, unused: Collection[str], ground: Sequence[str]) -> str:
        """Which column was taken for what, and how the file was read."""
        as_taken = dict(zip(self.ground, ground, strict=False))
        columns = {as_taken.get(role, role): [at] for role, at in self.roles.items() if role not in unused}
        order = ("sensor", "line", *_AXES[:2], *GEOGRAPHIC, "z", "value", "error", "time")
        columns["time"] = list(self.time.values())
        labels = {
            role: " and ".join(map(self.table.label, columns[role])) for role in order if columns.get(role)
        }
        parts = [
            role if label == f'"{role}"' else f"{role} from column {label}" for role, label in labels.items()
        ]
        return "; ".join([", ".join(parts), *self.table.remarks])


def _is_key(name: str) -> bool:
    return not _KEYS.isdisjoint(words(name)) or suits(name, "sensor", *GEOGRAPHIC)


def is_bookkeeping(name: str) -> bool:
    return _is_key(name) or suits(name, "time", "x", "y") or any(map(_OF_THE_RECORD.fullmatch, words(name)))


def _is_context(name: str) -> bool:
    """A long name, such as "Daily Max 1-hour NO2 Concentration", goes by its last words."""
    last = words(name)[-2:]
    return bool(kind_of_level(name)) or any(
        word in _OF_THE_PLACE or _OF_THE_RECORD.fullmatch(word) for word in last
    )


def _differ(table: Table, columns: Sequence[int]) -> bool:
    return any(
        not table.columns[other].cells.equals(table.columns[columns[0]].cells) for other in columns[1:]
    )


def column_set(table: Table, given: str | int | None, is_log: bool) -> int | None:
    """The column that a setting gives. A number applies only to the readings."""
    if not given or (isinstance(given, int) and not is_log):
        return None
    # The last two columns of a table that was wide are always given by number, whatever the others are called.
    column = None if table.stacked and isinstance(given, int) else called(table, str(given))
    if (
        column is None
        and is_log
        and re.fullmatch(r"[0-9]{1,9}", str(given))
        and 0 < int(given) <= len(table.columns)
    ):
        return int(given) - 1
    return column


def called(table: Table, name: str) -> int | None:
    """The column of that name; failing that, of that name but for case, punctuation, unit and a path in JSON."""
    for same in (str.strip, str.casefold, plain_name):
        if found := [at for at, other in enumerate(table.names) if same(other) == same(name) != ""]:
            if _differ(table, found):
                raise InputError(
                    f'{table.name} has several columns that may be "{name}": {table.labels(found)}. Rename one, or '
                    "give its number."
                )
            return found[0]
    found = [at for at, other in enumerate(table.names) if name_and_unit(other)[0] == name]
    if table.row_word == "record":
        found += [
            at
            for at, other in enumerate(table.names)
            if other.endswith("." + name) or name == other + ".value"
        ]
    return found[0] if len(set(found)) == 1 else None


def nearest(name: str, names: Sequence[str]) -> str:
    """A question that offers the most similar name, if there is one."""
    by_case = {other.casefold(): other for other in names}
    close = difflib.get_close_matches(name.casefold(), by_case, n=1)
    return f'Did you mean "{by_case[close[0]]}"? ' if close else ""


def about_columns(table: Table, key: str = "data.columns") -> str:
    """What to tell someone who must name a column."""
    if table.has_header:
        return f"Its columns are {table.labels()}."
    return (
        f"It has no header, and its first row is: {', '.join(column[0] for column in table.columns[:20])}. Name its "
        f'{len(table.columns)} columns in order, as in {key} = ["sensor", "x", "y", ...]. A last name "..." '
        "passes over the rest."
    )
