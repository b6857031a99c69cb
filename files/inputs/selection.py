"""Which readings are used: those that match, have a value, and lie in the time window and in the valid range."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from ...model.arrays import Indices, Mask, Vector
from ...model.errors import InputError
from ...model.notices.files import some
from .account import Account
from .advice import flag
from .columns.cells import BELOW
from .columns.quantity import kinds_in, quantity_of
from .columns.time.times import read_times
from .columns.time.zones import to_utc
from .columns.units import same_unit
from .dirt.detection import apply_limits, stated_limits
from .dirt.marks import lone_extremes, skip_marks
from .settings import DataSettings, zone_of
from .sources import InputFile


@dataclass(frozen=True, eq=False)
class Selected:
    """An entry for each row of one file."""

    value: Vector
    time: Vector | None
    used: Mask
    zoned: bool  # whether the zone of its times is known


def select(
    logs: Sequence[InputFile], settings: DataSettings, timed: bool, account: Account
) -> list[Selected]:
    """With `timed`, a row with no time is not used."""
    if not logs:
        return []
    needed, matches = timed or bool(settings.start or settings.end), _matches(logs, account)
    times = _times(
        logs, matches, settings, "[time]" if timed else "data.start and data.end" * needed, account
    )
    if needed:
        matches = _in_window(
            logs, [time for time, _ in times if time is not None], matches, settings, account
        )
    values, used = _values(logs, matches, settings, account)
    return [
        Selected(value, time, rows, zoned)
        for value, (time, zoned), rows in zip(values, times, used, strict=True)
    ]


def _matches(logs: Sequence[InputFile], account: Account) -> list[Mask]:
    matches = [np.ones(len(log.table), bool) for log in logs]
    for log, match in zip(logs, matches, strict=True):
        for column, cell in log.where:
            match &= np.fromiter(map(cell.__eq__, log.table.columns[column]), bool, len(match))
    if not any(match.any() for match in matches):
        table = logs[0].table
        cells = "; ".join(
            f"{table.label(at)} has {some(sorted(set(table.columns[at])))}" for at, _ in logs[0].where
        )
        raise InputError(f"{table.name}: no row matches data.where. Column {cells}.")
    if others := sum(int((~match).sum()) for match in matches):
        account.note(f"{others:,} row(s) do not match data.where.")
    return matches


def moment(seconds: float) -> str:
    return str(np.datetime64(int(seconds // 1), "s"))


def _times(
    logs: Sequence[InputFile],
    matches: Sequence[Mask],
    settings: DataSettings,
    needed_by: str,
    account: Account,
) -> list[tuple[Vector | None, bool]]:
    """Each file's times, and whether their zone is known. Where nothing needs them, trouble is only a warning."""
    if timeless := [log.table for log in logs if not log.time.columns]:
        if needed_by:
            raise InputError(
                f"{timeless[0].name} has no times, which {needed_by} need{'s' * (needed_by == '[time]')}. "
                f"Its columns are {timeless[0].labels()}. Name the one with data.time."
            )
        return [(None, False)] * len(logs)
    try:
        clocks = read_times([(log.table, log.time) for log in logs], settings)
    except InputError as error:
        if needed_by:
            raise
        account.warn(f"The times were not read, so the map takes no account of them. {error}")
        return [(None, False)] * len(logs)
    if settings.timezone is None:
        return [(clock, not (local & ~np.isnan(clock)).any()) for clock, local in clocks]
    zone = zone_of(settings.timezone)
    return [
        (to_utc(log.table, clock, local & match, zone, partial(_series, log), account), True)
        for log, (clock, local), match in zip(logs, clocks, matches, strict=True)
    ]


def _series(log: InputFile, rows: Indices) -> list[Hashable]:
    """For each of these rows, what it shares with the other readings of its sensor."""
    chosen = np.zeros(len(log.table), bool)
    chosen[rows] = True
    keys = [log.facts[axis] for axis in log.axes] if log.sensor is None else [log.sensor]
    keys += [log.facts["z"]] if "z" in log.facts else []
    return list(zip(*(compress(log.table.columns[at], chosen.tolist()) for at in keys), strict=True))


def _in_window(
    logs: Sequence[InputFile],
    times: Sequence[Vector],
    matches: Sequence[Mask],
    settings: DataSettings,
    account: Account,
) -> list[Mask]:
    start = settings.start.timestamp() if settings.start else -np.inf
    end = settings.end.timestamp() if settings.end else np.inf
    for log, time, match in zip(logs, times, matches, strict=True):
        account.skip(log.table, match & np.isnan(time), "with no time")
    inside = [match & (time >= start) & (time < end) for time, match in zip(times, matches, strict=True)]
    known = np.concatenate(
        [time[match & ~np.isnan(time)] for time, match in zip(times, matches, strict=True)]
    )
    if not len(known):
        raise InputError(
            f"{logs[0].table.name}: the readings have no times. Name their column with data.time."
        )
    if not (count := sum(int(rows.sum()) for rows in inside)):
        raise InputError(
            f"{logs[0].table.name}: no reading lies between data.start and data.end. "
            f"The readings run from {moment(known.min())} to {moment(known.max())}."
        )
    if count < len(known):
        account.note(f"{len(known) - count:,} row(s) lie outside the time window.")
    return inside


def _values(
    logs: Sequence[InputFile], matches: Sequence[Mask], settings: DataSettings, account: Account
) -> tuple[list[Vector], list[Mask]]:
    """Each file's values, NaN in the rows that are not used, and the rows that are."""
    values = [_valid(log, match, settings, account) for log, match in zip(logs, matches, strict=True)]
    if settings.skip_marks:
        doubtful = skip_marks([log.table for log in logs], values, "", account, is_value=True)
        doubtful = doubtful or lone_extremes(np.concatenate(values))
        for log, value in zip(logs, values, strict=True) if doubtful else ():
            if (marked := np.isin(value, doubtful)).any():
                row, column = int(np.argmax(marked)), log.value or 0
                mark = float(value[row])
                marks = [*settings.missing, repr(mark)]
                account.warn(
                    f"{log.table.cell(row, column)} was used as a reading. If it marks a missing one, "
                    f"add it to data.missing, as in {flag('missing', marks if settings.missing else mark)}",
                    topic="mark",
                )
    return values, [~np.isnan(value) for value in values]


def _valid(log: InputFile, used: Mask, settings: DataSettings, account: Account) -> Vector:
    assert log.value is not None
    limits = None if settings.below_limit == "error" else stated_limits(log.table, log.value, log.numbers)
    needed = used if limits is None else used & np.isnan(limits)
    value, kinds = log.numbers.with_limits(log.value, "value", None if needed.all() else needed)
    if limits is not None:
        below = ~np.isnan(limits)
        value[below], kinds[below] = limits[below], BELOW
    account.skip(log.table, used & np.isnan(value), "with a missing value")
    used = apply_limits(log.table, log.value, value, kinds, used & ~np.isnan(value), settings, account)
    if settings.valid_range:
        low, high = settings.valid_range
        outside = used & ((value < low) | (value > high))
        account.skip(log.table, outside, f"with a value outside data.valid_range, {low:g} to {high:g}")
        used &= ~outside
    value[~used] = np.nan
    return value


def errors_in(source: InputFile, used: Mask | None, account: Account) -> Vector:
    """The standard deviation that each row states, or NaN."""
    if source.error is None:
        return np.full(len(source.table), np.nan)
    error = source.numbers.with_limits(source.error, "error", used)[0]
    if used is not None:
        error[~used] = np.nan
    skip_marks([source.table], [error], source.table.label(source.error), account, is_value=False)
    if (negative := error < 0).any():
        cell = source.table.cell(int(np.argmax(negative)), source.error)
        raise InputError(f"{cell} is negative, but data.error is a standard deviation.")
    return error


def label_of(
    logs: Sequence[InputFile], readings: Sequence[Selected], settings: DataSettings, account: Account
) -> tuple[str, str]:
    """The name and the unit of the quantity. Portals often mix several, and name each row's in a column."""
    kinds, labels = dict[str, set[str]](), list[tuple[str, str]]()
    for log, part in zip(logs, readings, strict=True):
        own = kinds_in(log.table, log.value or 0, part.used)
        name, unit = quantity_of(log.table, log.value or 0, own)
        labels += [(name, log.numbers.unit_in_cells or unit)] if part.used.any() else []
        for column, cells in own.items():
            kinds.setdefault(column, set()).update(cells)
    mixed = {
        column: cells
        for column, cells in kinds.items()
        if not all(same_unit(min(cells), cell) for cell in cells)
    }
    for column, cells in mixed.items():
        account.warn(
            f'The readings mix several kinds: column "{column}" has {some(sorted(cells))}. '
            f"Choose one with data.where, as in {flag('where', {**settings.where, column: min(cells)})}",
            topic="mixture",
        )
    units = list(dict.fromkeys(unit for _, unit in labels if unit))
    if not all(same_unit(units[0], unit) for unit in units):
        account.warn(
            f"The files have different units, {some(units)}, and none was converted.", topic="mixture"
        )
        units = []
    name = next((name for name, _ in labels if name and not mixed), "")
    name = name or next((log.table.names[log.value or 0] for log in logs if log.table.names), "")
    return name or "value", next(iter(units), "") if settings.unit is None else settings.unit
