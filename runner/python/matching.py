"""The `readings` of `estimate`, with what is shaped as they are, matched to the sensors by name or by order."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from typing import Any, NamedTuple

import numpy as np

from ...files.inputs.names import is_usual, rank
from ...model.arrays import Array, Indices, Vector
from ...model.errors import InputError
from ...model.notices import files as say
from ...model.notices.files import some
from ...model.notices.notice import Notice
from .frames import columns_of, is_columns, is_frame, is_listing

_FRAMES = (
    'Pass one column, as in frame["temperature"], or a column for each sensor under its id. For a table of '
    "readings with their positions, call run(frame)."
)


def index_of(given: Any) -> list[Any] | None:
    return given.index.tolist() if hasattr(getattr(given, "index", None), "tolist") else None


def has_named_rows(given: Any) -> bool:
    """Whether its index holds text, which cannot be a mere count of rows."""
    return index_of(given) is not None and given.index.dtype.kind not in "iufM"


def find_role(labels: Sequence[Any], role: str) -> Any:
    """The label that best suits a role, by the names that files are read by. None if there is none."""
    suited = [label for label in labels if isinstance(label, str) and is_usual(label, role)]
    return min(suited, key=lambda label: rank(label, role) or 0, default=None)


def array_of(column: Any) -> Any:
    return np.asarray(column.to_numpy()) if hasattr(column, "to_numpy") else column


def floats(given: Any, what: str) -> Array:
    """NaN stands for whatever is masked or missing."""
    values = array_of(given)
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = [floats(row, what) for row in values]
    try:
        if (array := np.asarray(values)).dtype.kind in "Mmc":
            raise TypeError(f"they are of the type {array.dtype}")
        if array.dtype == object:
            cells = [np.nan if str(one) in ("None", "<NA>", "NaT") else one for one in array.flat]
            array = np.array(cells, np.float64).reshape(array.shape)
        return np.where(np.ma.getmask(values), np.nan, array.astype(np.float64))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must be numbers: {error}.") from None


class Flat(NamedTuple):
    """The sensor and the value of each reading. `times` and `name` are there if the readings came with them."""

    sensor: Indices
    values: Vector
    times: Vector | None = None
    name: str | None = None


@dataclass
class Matching:
    """Matches what comes with labels to the sensors. Where those have no ids yet, the first labels become theirs."""

    count: int
    ids: list[str] | None
    index: list[Any] | None
    by_rows: bool = False  # the positions' ids repeat, so that no label tells a row
    notices: list[Notice] = field(default_factory=list[Notice])

    def flat(self, given: Any, what: str, convert: Callable[[Any, str], Array] = floats) -> Flat:
        if is_frame(given) or (is_columns(given) and self._lists_ids(given)):
            return self._frame(given, what, convert)
        if isinstance(given, Mapping):
            if list(given) == ["value"] and "value" not in (self.ids or ()):
                return self.flat(given["value"], what, convert)
            return _ragged(self._sensors(list(given), what), list(given.values()), what, convert)
        if not is_listing(given):
            raise self._mismatch(what)
        sensors, name = self._rows(given, what), getattr(given, "name", None)
        found = _ragged(sensors, array_of(given), what, convert)
        return found._replace(name=name if isinstance(name, str) else None)

    def one_each(self, given: Any, what: str) -> Vector:
        """NaN for a sensor that has none."""
        found, values = self.flat(given, what), np.full(self.count, np.nan)
        if len(np.unique(found.sensor)) < len(found.sensor):
            raise InputError(f"{what} needs one number for each of the {self.count} positions.")
        values[found.sensor] = found.values
        return values

    def _rows(self, given: Any, what: str) -> Indices:
        """The sensor of each row."""
        labels = index_of(given)
        if labels is not None and labels != self.index:
            counting = labels == list(range(len(labels)))
            if has_named_rows(given) or (not counting and self._all_ids(labels)):
                return self._sensors(labels, what)
            if (
                self.index
                and len(set(labels)) == len(labels) == len(self.index)
                and set(labels) == set(self.index)
            ):
                if not counting:
                    place = {label: at for at, label in enumerate(self.index)}
                    return np.array([place[label] for label in labels], dtype=np.int64)
                self.notices.append(say.matched_by_order(what))
        if len(given) != self.count:
            raise self._mismatch(what)
        return np.arange(self.count)

    def _lists_ids(self, columns: Mapping[Any, Any]) -> bool:
        """Whether a dict is a table with a column of ids, rather than the readings under each id."""
        label = find_role(list(columns), "sensor")
        if label is None or label in (self.ids or ()):
            return False
        return len({len(column) for column in columns.values()}) == 1

    def _all_ids(self, labels: Sequence[Any]) -> bool:
        return self.ids is not None and set(map(str, labels)) <= set(self.ids)

    def _sensors(self, labels: Sequence[Any], what: str) -> Indices:
        names = list(map(str, labels))
        if self.by_rows:
            raise self._mismatch(what)
        if self.ids is None:
            numbers = list(map(str, self.index or range(self.count)))
            if set(names) <= set(numbers) and len(set(numbers)) == self.count:
                self.ids = numbers
                if self.index is None and "0" not in names:
                    self.notices.append(say.labels_taken_as_rows(what))
            elif len(names) == len(set(names)) == self.count:
                self.ids = names
                self.notices.append(say.matched_by_order(what))
            else:
                raise InputError(
                    f"{what} are labelled {some(list(dict.fromkeys(names)))}, but the {self.count} positions have "
                    "no ids. Pass ids, or give positions a column called sensor."
                )
        place = {name: at for at, name in enumerate(self.ids)}
        if unknown := [name for name in dict.fromkeys(names) if name not in place]:
            raise InputError(
                f"{what} are labelled {some(unknown)}, which are no ids of sensors: those are {some(self.ids)}. "
                "Pass a list or an array to match them by their order."
            )
        return np.array([place[name] for name in names], dtype=np.int64)

    def _frame(self, frame: Any, what: str, convert: Callable[[Any, str], Array]) -> Flat:
        columns = columns_of(frame, what)
        sensor, value, time = (find_role(list(columns), role) for role in ("sensor", "value", "time"))
        dated = index_of(frame) is not None and frame.index.dtype.kind == "M"
        moments = columns.get(time, frame.index if dated else None)
        times = None if moments is None else seconds(moments, what)
        rest = [label for label in columns if label not in (sensor, time)]
        if (
            sensor is None
            and (sensors := self._across(rest, len(frame), times is not None, what)) is not None
        ):
            found = _ragged(sensors, [array_of(columns[label]) for label in rest], what, convert)
            return found._replace(times=None if times is None else np.tile(times, len(rest)))
        value = rest[0] if value is None and len(rest) == 1 else value
        if value is None and not (rest and all(isinstance(label, int | date) for label in rest)):
            raise InputError(f"{what} has the columns {some(list(map(str, columns)))}. {_FRAMES}")
        rows = (
            self._rows(frame, what)
            if sensor is None
            else self._sensors(list(array_of(columns[sensor])), what)
        )
        if value is not None:
            return Flat(rows, convert(columns[value], what), times, value if isinstance(value, str) else None)
        matrix = np.column_stack([convert(columns[label], what) for label in rest])
        times = np.tile(seconds(rest, what), len(rows)) if isinstance(rest[0], date) else None
        return Flat(rows.repeat(len(rest)), matrix.ravel(), times)

    def _across(self, labels: list[Any], rows: int, timed: bool, what: str) -> Indices | None:
        """The sensor of each column, if a frame has a column for each. A square one needs ids or times to tell."""
        counting = labels == list(range(len(labels)))
        upright = rows == self.count and not timed
        if not labels or (counting and upright):
            return None
        one_each = len(labels) == self.count and not upright and find_role(labels, "value") is None
        if self._all_ids(labels) or (one_each and self.ids is None):
            return self._sensors(labels, what)
        return np.arange(self.count) if one_each and counting else None

    def _mismatch(self, what: str) -> InputError:
        if self.by_rows:
            return InputError(
                f"ids repeat, so {what} must have an entry for each row of positions, in their order."
            )
        return InputError(
            f"{what} must hold a number, or a list of them, for each of the {self.count} sensors."
        )


def _ragged(sensors: Indices, rows: Any, what: str, convert: Callable[[Any, str], Array]) -> Flat:
    if isinstance(rows, np.ndarray) and rows.dtype != object:
        values = convert(rows, what)
        return Flat(sensors.repeat(values.size // max(len(sensors), 1)), values.ravel())
    lists = [
        convert(own, f"the {what} of sensor {sensor}").ravel()
        for sensor, own in zip(sensors, rows, strict=True)
    ]
    dated = [own for own in rows if index_of(own) is not None and own.index.dtype.kind == "M"]
    times = (
        np.concatenate([seconds(own.index, what) for own in dated])
        if dated and len(dated) == len(lists)
        else None
    )
    return Flat(sensors.repeat([len(own) for own in lists]), np.concatenate([np.zeros(0), *lists]), times)


def read_times(given: Any, readings: Flat, matching: Matching) -> Vector:
    """Shaped as the readings, or one row that all sensors share."""
    counts = np.bincount(readings.sensor)
    lengths = set(counts[counts > 0].tolist())
    if _is_row(given) and lengths == {len(row := seconds(given, "times").ravel())}:
        sensors = np.flatnonzero(counts)
        return _along(readings, Flat(sensors.repeat(len(row)), np.tile(row, len(sensors))), "times")
    return _along(readings, matching.flat(given, "times", seconds), "times")


def of_each_reading(given: Any, readings: Flat, matching: Matching, what: str) -> Vector:
    """Shaped as the readings, or one for each sensor, or one for all."""
    if not is_listing(given) and not isinstance(given, Mapping):
        return np.full(len(readings.values), floats(given, what))
    found = matching.flat(given, what)
    if len(np.unique(found.sensor)) == len(found.sensor):
        each = np.full(matching.count, np.nan)
        each[found.sensor] = found.values
        return each[readings.sensor]
    return _along(readings, found, what)


def read_secondary(given: Any, readings: Flat, matching: Matching, what: str) -> Vector:
    """Shaped as the readings, whose times it shares."""
    found = matching.flat(given, what)
    if found.times is not None and readings.times is not None:
        times = _along(readings, found._replace(values=found.times), what)
        if not np.array_equal(times, readings.times, equal_nan=True):
            raise InputError(
                f"{what} must have the times of readings. Give both all times, and NaN where one lacks."
            )
    return _along(readings, found, what)


def read_reference(given: Any, matching: Matching, ids: Sequence[str]) -> list[str]:
    """Ids as they are; or those of the rows that are marked True. `ids` has that of each row of the positions."""
    if not is_listing(given):
        return [str(given)]
    if np.asarray(array_of(given)).dtype != bool:
        return list(map(str, given))
    marked = matching.one_each(given, "reference") == 1
    trusted = dict.fromkeys(ids[at] for at in np.flatnonzero(marked).tolist())
    if not trusted:
        raise InputError("reference is True for no sensor.")
    if both := [
        one for one, is_marked in zip(ids, marked.tolist(), strict=True) if one in trusted and not is_marked
    ]:
        raise InputError(f'reference is True in some rows of sensor "{both[0]}", and False in others.')
    return list(trusted)


def _is_row(given: Any) -> bool:
    if is_frame(given) or isinstance(given, Mapping):
        return False
    return not is_listing(given) or not any(map(is_listing, array_of(given)[:1]))


def _along(readings: Flat, other: Flat, what: str) -> Vector:
    """Each sensor's values in the places of its readings."""
    mine, theirs = (np.argsort(one.sensor, kind="stable") for one in (readings, other))
    if not np.array_equal(readings.sensor[mine], other.sensor[theirs]):
        raise InputError(f"{what} must have the shape of readings: one for each of the {len(mine):,}.")
    values = np.empty(len(mine))
    values[mine] = other.values[theirs]
    return values


def seconds(given: Any, what: str) -> Array:
    """POSIX seconds from numbers, dates, times or ISO text. A time with no zone is UTC, and a missing one NaN."""
    values = array_of(given)
    array = np.asarray(values)
    if array.dtype.kind in "iuf":
        return floats(values, what)
    if array.dtype.kind == "M":
        found = (array - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    else:
        found = np.reshape([_moment(one, what) for one in array.ravel().tolist()], array.shape)
    return np.where(np.ma.getmask(values), np.nan, found)


def _moment(given: Any, what: str) -> float:
    if given is None or str(given) in ("", "NaT", "nan", "<NA>"):
        return np.nan
    if isinstance(given, int | float | np.datetime64):
        return float(seconds(given, what))
    try:
        moment = given if isinstance(given, datetime) else datetime.fromisoformat(str(given))
    except ValueError:
        raise InputError(f'{what}: "{given!s:.60}" is no time. Write it as 2021-03-04T08:00:00.') from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
