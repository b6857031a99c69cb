"""Which readings are used: those with a value, in the time window and in the valid range."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from ...model.arrays import Mask, Vector
from ...model.errors import InputError
from .report import Report
from .settings import DataSettings
from .sources import Source
from .times import read_times

_COMMON_SENTINELS = (-999.0, -9999.0, -99999.0, -999.9, -999.99, -9999.9, 9999.0, 9999.9, 99999.0, -32768.0)


@dataclass(frozen=True, eq=False)
class Readings:
    """An entry for each row of one file."""

    value: Vector
    time: Vector | None
    used: Mask


def select(logs: Sequence[Source], settings: DataSettings, report: Report) -> list[Readings]:
    times = _times(logs, settings, report)
    windows = [_in_window(log, time, settings, report) for log, time in zip(logs, times, strict=True)]
    if logs and not any(window.any() for window in windows):
        known = np.concatenate([time[~np.isnan(time)] for time in times if time is not None])
        span = f"run from {moment(known.min())} to {moment(known.max())}" if len(known) else "have no times"
        raise InputError(
            f"{logs[0].table.name}: no reading lies between data.start and data.end. The readings {span}."
        )
    if outside := sum(
        int((~window & ~np.isnan(time)).sum())
        for window, time in zip(windows, times, strict=True)
        if time is not None
    ):
        report.note(f"{outside:,} row(s) lie outside the time window.")
    return [_valid(*parts, settings, report) for parts in zip(logs, times, windows, strict=True)]


def moment(seconds: float) -> str:
    return str(np.datetime64(int(seconds // 1), "s"))


def _times(logs: Sequence[Source], settings: DataSettings, report: Report) -> Sequence[Vector | None]:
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
        report.warn(f"The times were not read; without a time window the estimate needs none. {error}")
        return [None] * len(logs)


def _in_window(log: Source, time: Vector | None, settings: DataSettings, report: Report) -> Mask:
    if time is None or (settings.start is None and settings.end is None):
        return np.ones(len(log.table), bool)
    report.skip(log.table, np.isnan(time), "with no time")
    return (time >= _seconds(settings.start, -np.inf)) & (time < _seconds(settings.end, np.inf))


def _seconds(bound: datetime | None, default: float) -> float:
    return default if bound is None else bound.timestamp()


def _valid(log: Source, time: Vector | None, used: Mask, settings: DataSettings, report: Report) -> Readings:
    assert log.value is not None
    value = log.numbers.read(log.value)
    report.skip(log.table, used & np.isnan(value), "with a missing value")
    used = used & ~np.isnan(value)
    if settings.valid_range:
        low, high = settings.valid_range
        outside = used & ((value < low) | (value > high))
        report.skip(log.table, outside, f"with a value outside data.valid_range, {low:g} to {high:g}")
        used &= ~outside
    marked = used & np.isin(value, _COMMON_SENTINELS)
    if marked.any() and np.abs(value[marked]).min() > 2 * np.abs(value[used & ~marked]).max(initial=0):
        report.warn(
            f"{log.table.cell(int(np.argmax(marked)), log.value)} was used as a reading. "
            "If it marks a missing one, add it to data.missing.",
            topic="sentinel",
        )
    return Readings(value, time, used)
