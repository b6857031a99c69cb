"""Which readings are used: those that match, have a value, and lie in the time window and in the valid range."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ...model.arrays import Mask, Vector
from ...model.errors import InputError
from .account import Account, some
from .columns.names import plain_name
from .columns.times import read_times
from .settings import DataSettings
from .sources import InputFile

_KINDS_OF_VALUE = (
    "parameter",
    "parametername",
    "variable",
    "quantity",
    "pollutant",
    "analyte",
    "unit",
    "units",
)
_COMMON_SENTINELS = (-999.0, -9999.0, -99999.0, -999.9, -999.99, -9999.9, 9999.0, 9999.9, 99999.0, -32768.0)


@dataclass(frozen=True, eq=False)
class Selected:
    """An entry for each row of one file."""

    value: Vector
    time: Vector | None
    used: Mask


def select(logs: Sequence[InputFile], settings: DataSettings, account: Account) -> list[Selected]:
    times, matches = _times(logs, settings, account), [_matching(log) for log in logs]
    if logs and not any(match.any() for match in matches):
        table = logs[0].table
        cells = "; ".join(
            f"{table.label(at)} has {some(sorted(set(table.columns[at])))}" for at, _ in logs[0].where
        )
        raise InputError(f"{table.name}: no row matches data.where. Column {cells}.")
    if others := sum(int((~match).sum()) for match in matches):
        account.note(f"{others:,} row(s) do not match data.where.")
    if logs and (settings.start or settings.end):
        matches = _in_window(logs, [time for time in times if time is not None], matches, settings, account)
    readings = [_valid(*parts, settings, account) for parts in zip(logs, times, matches, strict=True)]
    _warn_of_mixtures(logs, readings, account)
    return readings


def _matching(log: InputFile) -> Mask:
    match = np.ones(len(log.table), bool)
    for column, cell in log.where:
        match &= np.fromiter(map(cell.__eq__, log.table.columns[column]), bool, len(match))
    return match


def _warn_of_mixtures(logs: Sequence[InputFile], readings: Sequence[Selected], account: Account) -> None:
    """Portals often put several quantities in one column of values, and name each row's in another."""
    kinds: dict[str, set[str]] = {}
    for log, part in zip(logs, readings, strict=True):
        for name, column in zip(log.table.names, log.table.columns, strict=False):
            if plain_name(name) in _KINDS_OF_VALUE:
                kinds.setdefault(name, set()).update(filter(None, compress(column, part.used.tolist())))
    for name, found in kinds.items():
        if len(found) > 1:
            account.warn(
                f'The readings mix several kinds: column "{name}" has {some(sorted(found))}. '
                f'Choose one, as in data.where = {{ "{name}" = "{min(found)}" }}.',
                topic="mixture",
            )


def moment(seconds: float) -> str:
    return str(np.datetime64(int(seconds // 1), "s"))


def _times(logs: Sequence[InputFile], settings: DataSettings, account: Account) -> Sequence[Vector | None]:
    """Without a window the estimate does not depend on the times, so trouble with them is only a warning."""
    needed = settings.start is not None or settings.end is not None
    if timeless := [log.table for log in logs if not log.time]:
        if needed:
            raise InputError(
                f"{timeless[0].name} has no times, which data.start and data.end need. "
                f"Its columns are {timeless[0].labels()}. Name the one with data.time."
            )
        return [None] * len(logs)
    try:
        return read_times([(log.table, log.time) for log in logs], settings)
    except InputError as error:
        if needed:
            raise
        account.warn(f"The times were not read; without a time window the estimate needs none. {error}")
        return [None] * len(logs)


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
    if not (count := sum(int(rows.sum()) for rows in inside)):
        span = f"run from {moment(known.min())} to {moment(known.max())}" if len(known) else "have no times"
        raise InputError(
            f"{logs[0].table.name}: no reading lies between data.start and data.end. The readings {span}."
        )
    if count < len(known):
        account.note(f"{len(known) - count:,} row(s) lie outside the time window.")
    return inside


def _valid(
    log: InputFile, time: Vector | None, used: Mask, settings: DataSettings, account: Account
) -> Selected:
    assert log.value is not None
    value = log.numbers.read(log.value, "value")
    account.skip(log.table, used & np.isnan(value), "with a missing value")
    used = used & ~np.isnan(value)
    if settings.valid_range:
        low, high = settings.valid_range
        outside = used & ((value < low) | (value > high))
        account.skip(log.table, outside, f"with a value outside data.valid_range, {low:g} to {high:g}")
        used &= ~outside
    marked = used & np.isin(value, _COMMON_SENTINELS)
    if marked.any() and np.abs(value[marked]).min() > 2 * np.abs(value[used & ~marked]).max(initial=0):
        account.warn(
            f"{log.table.cell(int(np.argmax(marked)), log.value)} was used as a reading. "
            "If it marks a missing one, add it to data.missing.",
            topic="sentinel",
        )
    return Selected(value, time, used)
