"""From the times on a local clock to UTC, through the hours that summer time repeats and leaves out."""

from collections.abc import Callable, Hashable, Sequence
from datetime import datetime, timedelta, tzinfo
from itertools import pairwise

import numpy as np

from .....model.arrays import Indices, Mask, Vector
from ...account import Account
from ...formats.table import Table

_EPOCH = datetime(1970, 1, 1)
_QUARTER = 900  # seconds; clocks change at whole quarters of an hour


def to_utc(
    table: Table,
    clock: Vector,
    local: Mask,
    zone: tzinfo,
    series: Callable[[Indices], Sequence[Hashable]],
    account: Account,
) -> Vector:
    """`local` marks the times that state no zone. `series` tells which of some rows are of the same sensor."""
    rows = np.flatnonzero(local & ~np.isnan(clock))
    quarters, which = np.unique(clock[rows] // _QUARTER, return_inverse=True)
    offsets = np.array([_offsets(quarter * _QUARTER, zone) for quarter in quarters.tolist()]).reshape(-1, 2)
    before, after = offsets[which].T
    time, rule = clock.copy(), "timezone"
    time[rows] -= before
    if len(vanished := rows[before < after]):
        sentence = "{} time(s) lie in the hour that summer time leaves out, and were taken as winter time"
        advice = "If the clock never changes, give data.timezone as an offset."
        account.count(sentence, len(vanished), table.place(vanished[0]), advice, rule)
    if len(twice := rows[before > after]):
        descending = np.count_nonzero(np.diff(clock) < 0) > np.count_nonzero(np.diff(clock) > 0)
        second = _second_passes(clock[twice], series(twice), bool(descending))
        time[twice[second]] += (before - after)[before > after][second]
        sentence = (
            "{} time(s) lie in the hour that summer time repeats, and were placed by the order of the rows"
        )
        account.count(sentence, len(twice), table.place(twice[0]), "", rule)
    return time


def _offsets(clock: float, zone: tzinfo) -> list[float]:
    """The zone's offset before and after a change. They are equal at all other times."""
    moment = _EPOCH + timedelta(seconds=min(max(clock, -3e10), 2e11))
    offsets = (moment.replace(tzinfo=zone, fold=fold).utcoffset() for fold in (0, 1))
    return [offset.total_seconds() if offset else 0.0 for offset in offsets]


def _second_passes(clock: Vector, series: Sequence[Hashable], descending: bool) -> Mask:
    """A sensor's rows are in the second pass from where its clock steps back; in a sorted file, where it repeats."""
    nights: dict[Hashable, list[int]] = {}
    for at, (key, seconds) in enumerate(zip(series, clock.tolist(), strict=True)):
        nights.setdefault((key, round(seconds / 86400)), []).append(at)
    second = np.zeros(len(clock), bool)
    for rows in nights.values():
        rows = rows[::-1] if descending else rows
        steps = [clock[later] - clock[earlier] for earlier, later in pairwise(rows)]
        back = next((at for at, step in enumerate(steps, 1) if step < 0), None)
        second[
            rows[back:] if back else [row for row, step in zip(rows[1:], steps, strict=True) if step == 0]
        ] = True
    return second
