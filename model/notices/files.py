"""Notices about reading: what was skipped, cleaned or guessed in a file, a frame or the arguments of `estimate`.

A flag that a message gives can be pasted into a shell as it stands. `place` is that of the first of `count` rows.
"""

import json
import shlex
import tomllib
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from .notice import worded

Setting: TypeAlias = "str | float | Sequence[str] | Mapping[str, Setting]"

FLAWS = {
    "short": "with too few cells",
    "long": "with too many cells",
    "padded": "with fewer cells than the header, taking the last ones as empty",
    "above": "with numbers above the header",
    "comment": "with a comment",
    "totals": "with totals",
    "json": "with broken JSON",
}


def some(names: Sequence[str], count: int = 0) -> str:
    """The first few names in quotes, and how many more there are, of these or of `count`."""
    more = max(count, len(names)) - len(names[:5])
    return ", ".join(f'"{name}"' for name in names[:5]) + (f" and {more:,} more" if more else "")


def override(key: str, value: Setting) -> str:
    """The argument of `--set` that gives a key this value. Text needs no quotes unless it would pass for TOML."""
    if isinstance(value, str) and value and value == value.strip() and value.isprintable():
        try:
            tomllib.loads(f"value = {value}")
        except tomllib.TOMLDecodeError:
            return f"{key}={value}"
        except (RecursionError, ValueError):
            pass
    return f"{key}={_toml(value)}"


def _toml(value: Setting) -> str:
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{_toml(name)}={_toml(cell)}" for name, cell in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)


def flags(**keys: Setting) -> str:
    """That set these keys of `[data]`."""
    return " ".join(f"--set {shlex.quote(override(f'data.{key}', value))}" for key, value in keys.items())


def _at(count: int, place: str) -> str:
    return f"(first at {place})" if count > 1 else f"({place})"


def _either(marks: Sequence[float]) -> str:
    return " or ".join(f"{mark:.12g}" for mark in marks[:5])


@worded
def files_without_rows(names: Sequence[str]) -> str:
    return f"Skipped {len(names):,} file(s) with no rows: {some(names)}."


@worded
def lines_out_of_shape(count: int, place: str, flaw: str) -> str:
    return f"{'Kept' if flaw == 'padded' else 'Skipped'} {count:,} line(s) {FLAWS[flaw]} {_at(count, place)}."


@worded
def no_header(source: str, names: Sequence[str]) -> str:
    return (
        f"{source} has no header, so its columns were taken as {', '.join(names)}. data.columns names them."
    )


@worded
def read_as_windows_1252(ids: Sequence[str]) -> str:
    return f"The text is not UTF-8 and was read as Windows-1252. If the ids {some(ids)} look wrong, set data.encoding."


@worded
def value_in_doubt(source: str, value: str, unread: Sequence[str]) -> str:
    return (
        f'{source}: "{value}" was taken as the value, since {some(unread)} holds no plain numbers. If that is '
        f"meant, {flags(value=value)} ends this warning."
    )


@worded
def decimal_mark_guessed(cell: str, value: float, mark: str) -> str:
    return f"{cell} was read as {value:g}. If that is wrong, use {flags(decimal=',.'.replace(mark, ''))}"


@worded
def values_missing(count: int, place: str) -> str:
    return f"Skipped {count:,} row(s) with a missing value {_at(count, place)}."


@worded
def rows_lacking(count: int, place: str, what: str) -> str:
    return f"Skipped {count:,} row(s) with no {what} {_at(count, place)}."


@worded
def sensors_lacking(count: int, place: str, what: str, sensors: int, first: Sequence[str]) -> str:
    return f"Skipped {count:,} row(s) of sensors with no {what}: {some(first, sensors)} {_at(count, place)}."


@worded
def outside_valid_range(count: int, place: str, low: float, high: float) -> str:
    return f"Skipped {count:,} row(s) with a value outside data.valid_range, {low:g} to {high:g} {_at(count, place)}."


@worded
def marks_skipped(count: int, place: str, marks: Sequence[float]) -> str:
    return (
        f"Skipped {count:,} row(s) with {_either(marks)}: unlike all other readings, it marks a missing one "
        f"{_at(count, place)}. If they are true, keep them with {flags(skip_marks=False)}"
    )


@worded
def marks_as_missing(count: int, place: str, marks: Sequence[float], name: str) -> str:
    return (
        f'Took {_either(marks)}, far from all other numbers, as missing in {count:,} row(s) of "{name}" '
        f"{_at(count, place)}. If they are true, keep them with {flags(skip_marks=False)}"
    )


@worded
def mark_in_doubt(cell: str, mark: float, missing: Sequence[str]) -> str:
    marks = [*missing, repr(mark)] if missing else mark
    return f"{cell} was used as a reading. If it marks a missing one, use {flags(missing=marks)}"


@worded
def below_limit(count: int, place: str, taken_as: str) -> str:
    value = {"censored": "censored", "half": "half the limit", "zero": "0", "limit": "the limit"}[taken_as]
    return (
        f"Took {count:,} reading(s) below a detection limit as {value} {_at(count, place)}. The rules are "
        '"censored", "half", "zero", "limit", "skip" and "error", as in '
        f"{flags(below_limit='limit' if taken_as == 'zero' else 'zero')}"
    )


@worded
def above_limit(count: int, place: str) -> str:
    return (
        f"Took {count:,} reading(s) above a limit as that limit {_at(count, place)}. To leave out all that give only a "
        f"limit, use {flags(below_limit='skip')}"
    )


@worded
def traces_as_zero(count: int, place: str) -> str:
    return f"Took {count:,} reading(s) of a trace as 0 {_at(count, place)}."


@worded
def limits_skipped(count: int, place: str) -> str:
    return f"Skipped {count:,} row(s) that give only a limit {_at(count, place)}."


@worded
def units_converted(count: int, place: str, source: str, target: str) -> str:
    return f"Converted {count:,} reading(s) from {source} to {target} {_at(count, place)}."


@worded
def totals_incomplete(sensors: int, first: Sequence[str]) -> str:
    return f"Left out the totals of {some(first, sensors)}, which cover only a part of the span."


@worded
def errors_missing(count: int, largest: float) -> str:
    return f"{count:,} reading(s) have no error, and were given the largest, {largest:g}."


@worded
def times_not_read(cause: str) -> str:
    return f"The times were not read, so the map takes no account of them. {cause}"


@worded
def times_incomplete(count: int, start: str) -> str:
    return (
        f"{count:,} reading(s) have no time, so no times were used. To skip those rows instead, set a window, as in "
        f"{flags(start=start)}"
    )


@worded
def times_in_skipped_hour(count: int, place: str) -> str:
    return (
        f"{count:,} time(s) lie in the hour that summer time leaves out, and were taken as winter time "
        f"{_at(count, place)}. If the clock never changes, give data.timezone as an offset."
    )


@worded
def times_in_repeated_hour(count: int, place: str) -> str:
    return (
        f"{count:,} time(s) lie in the hour that summer time repeats, and were placed by the order of the rows "
        f"{_at(count, place)}."
    )


@worded
def pairs_taken_as_planar(column: str, order: str) -> str:
    return (
        f"The positions in column {column} were taken as planar x, y. If they are degrees, give their order, as in "
        f"{flags(position_order=order)}"
    )


@worded
def order_of_pairs_in_doubt(column: str, order: str) -> str:
    first, second = order.split(",")
    return (
        f"The order of the coordinates in column {column} is in doubt. They were taken as {first}, {second}. If that "
        f"is wrong, use {flags(position_order=f'{second},{first}')}"
    )


@worded
def degrees_taken_as_planar(x: str | int, y: str | int) -> str:
    return (
        "x and y look like degrees, but were taken as planar. If they are longitude and latitude, name their columns "
        f"with data.lon and data.lat, as in {flags(lon=x, lat=y)}"
    )


@worded
def degrees_and_heights(x: str | int, y: str | int) -> str:
    return (
        "x and y look like degrees and z like a height, so they were taken as longitude and latitude. If they are "
        f"planar, use {flags(x=x, y=y)}"
    )


@worded
def levels_averaged(column: str | int) -> str:
    return (
        f'Some places have readings at several values of "{column}", which were mapped as one surface. For a 3-D field '
        f"use {flags(z=column)}"
    )


@worded
def positions_are_placeholders(count: int, place: str) -> str:
    return (
        f"Skipped {count:,} row(s) whose position is a placeholder, such as 0, 0 far from all others "
        f"{_at(count, place)}. If they are true, keep them with {flags(skip_no_fix=False)}"
    )


@worded
def positions_wander(sensors: int, distance: float, unit: str, farthest: str, listed: bool) -> str:
    return (
        f"The positions of {sensors:,} sensor(s) wander, by up to {f'{distance:.3g} {unit}'.strip()} (sensor "
        f'"{farthest}"). Each was put at its {"listed" if listed else "median"} position. If they move, use '
        f"{flags(wander=0)}"
    )


@worded
def rows_far_from_their_sensor(count: int, place: str) -> str:
    return f"Skipped {count:,} row(s) whose position lies far from all others of their sensor {_at(count, place)}."


@worded
def sensors_far_off(ids: Sequence[str], position: Sequence[float]) -> str:
    return (
        f"The sensor(s) {some(ids)} lie far from all others (the first at {position[0]:.10g}, {position[1]:.10g}). "
        "Check for a lost sign or swapped coordinates."
    )


@worded
def column_not_ids(column: str) -> str:
    return (
        f'Column "{column}" was not taken for ids: one has several positions. If it names sensors that move, use '
        f"{flags(sensor=column)}"
    )


@worded
def ids_matched(count: int, first: Mapping[str, str]) -> str:
    pairs = ", ".join(f'"{one}" as "{other}"' for one, other in first.items())
    return (
        f"Matched {count:,} id(s) that differ from another only by leading zeros, spaces or case: "
        f"{pairs}{', ...' if count > len(first) else '.'} To keep them apart, use {flags(match_ids=False)}"
    )


@worded
def ids_unclear(ids: Sequence[str]) -> str:
    return (
        f"The id(s) {some(ids)} have no position. Others differ from them only by leading zeros, spaces or case, but "
        "may be other sensors. Spell each id the same in all rows."
    )


@worded
def points_without_covariate(count: int, place: str, name: str) -> str:
    return f'{count:,} point(s) have no "{name}", and so no estimate {_at(count, place)}.'


@worded
def column_taken_as_coordinate(columns: Sequence[str]) -> str:
    return f"positions: took {some(columns)} as a further coordinate. Drop it if it is none."


@worded
def positions_taken_as_degrees() -> str:
    return "The positions are longitude and latitude, so kernel.support is in km. Pass geographic=True to say so."


@worded
def points_in_another_order(axes: Sequence[str]) -> str:
    return f"The columns of points were taken as {', '.join(axes)}, which is not the order of the positions'."


@worded
def matched_by_order(argument: str) -> str:
    return f"{argument} and positions differ in their labels, and were matched by their order. Pass ids, or one index."


@worded
def labels_taken_as_rows(argument: str) -> str:
    return (
        f"The labels of {argument} were taken as rows of positions, counted from 0. Pass ids if they are not."
    )


@worded
def covariates_unused(names: Sequence[str]) -> str:
    mean = {"covariates": list(names[:5])}
    return f"The mean does not name the covariate(s) {some(names)}. To use them, pass mean={mean}."
