"""Readings unlike all else that their own sensor reads: a spike, a jump that the next bears out, a stuck value.

The test needs no other sensor, so it runs where the readings are, before they are averaged, and its outcome does not
depend on who owns which sensor. docs/model/spikes.md gives the rule.
"""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from .arrays import Indices, Mask, Vector, sorting
from .clock import iso
from .marks import FAILED, is_code
from .notices import faults as said
from .notices.notice import Notice
from .outliers import FieldEvent, resolution
from .schema import Record

_CHANGES = 20.0  # times the usual change from one reading to the next
_SPREADS = 7.0  # times the median distance from the median: Tukey's fence for what is "far out"
_ENOUGH = 12  # readings. Fewer tell the usual change only roughly, so the bar rises.
FEWEST_READINGS, _FEWEST_FOR_CODES = 5, 3
KINDS = 3  # of `Jump`: one that lasts, spikes, and a stuck value
_RUN, _SELDOM = 12, 0.1  # so many equal readings are stuck, if no more than this share of the others repeat
_BEYOND = 1000.0  # times as far out as its neighbour, a reading is not borne out by that

_Whole = Annotated[int, Field(ge=0, lt=1 << 53, strict=True)]


class Jump(Record):
    """Of one sensor: the latest of its `spikes`, or where those are 0, the start of a jump that still lasts.

    If it is `stuck`, the `spikes` are readings that only repeat one, and it tells of the start of their latest run.
    """

    place: _Whole  # the sensor's number in the roster
    spikes: _Whole
    reading: float
    usual: float
    time: Annotated[float, Field(ge=-1e12, le=1e12)] | None
    stuck: bool = False

    @property
    def code(self) -> int:
        """A sensor has at most one of each kind."""
        return KINDS * self.place + bool(self.spikes) + self.stuck


def find_jumps(
    place: Indices,
    values: Vector,
    times: Vector | None,
    errors: Vector | None,
    steps: Indices | None,
    since: float,
    sticks: bool = False,
) -> tuple[Mask, list[Jump]]:
    """Which readings are spikes; and each sensor's latest from `since` on, and its jump if that lasts.

    Args:
        place: The sensor of each reading.
        values: The readings. With no `times`, they stand in the order in which they were taken.
        times: POSIX seconds.
        errors: Each reading's own std.
        steps: Where each step is tested against other sensors, that of each reading. They can tell whether one
            that is alone in its step is real, so it is a spike only if it is a device's code.
        since: Spikes before this time are not named.
        sticks: Whether the repeats of a stuck value go as spikes do. With steps, other sensors can tell better.
    """
    spike, jumps = np.full(len(values), False), list[Jump]()
    order = np.arange(len(place))[sorting([place] if times is None else [times, place])]
    starts = np.flatnonzero(np.diff(place[order], prepend=-1))
    sensors, counts = place[order[starts]], np.diff(starts, append=len(place))
    tested = counts >= _FEWEST_FOR_CODES
    for sensor, start, count in np.column_stack([sensors, starts, counts])[tested].tolist():
        rows = order[start : start + count]
        if sticks and times is not None and (stuck := _stuck(values[rows])).any():
            first = rows[np.flatnonzero(~stuck[:-1] & stuck[1:])[-1]]
            reading, repeats = values.item(first), int(stuck.sum())
            time = _second(times.item(first))
            jumps.append(
                Jump(place=sensor, spikes=repeats, reading=reading, usual=reading, time=time, stuck=True)
            )
            spike[rows], rows = stuck, rows[~stuck]
        if (found := _far(values[rows], 0.0 if errors is None else errors[rows])) is None:
            continue
        usual, side, single = found
        if steps is not None:
            _, step, sizes = np.unique(steps[rows], return_inverse=True, return_counts=True)
            single &= (sizes[step] > 1) | is_code(values[rows])
        spike[rows] = single
        named = rows[spike[rows] & (times is None or times[rows] >= since)]
        told = [(len(named), named[-1])] if len(named) else []
        side, rest = side[~spike[rows]], rows[~spike[rows]]
        if side[-1] and (before := np.flatnonzero(side != side[-1])).size:
            told.append((0, rest[before[-1] + 1]))
        for spikes, row in told:
            reading = values.item(row)
            time = None if times is None else _second(times.item(row))
            jumps.append(Jump(place=sensor, spikes=spikes, reading=reading, usual=usual, time=time))
    return spike, jumps


def _second(time: float) -> int:
    return round(float(np.clip(time, -1e12, 1e12)))


def _stuck(series: Vector) -> Mask:
    """The long runs of one value, but for their first, of a sensor that seldom repeats itself otherwise.

    At a floor or a ceiling, and at zero, a sound sensor stands still too.
    """
    repeats = np.r_[False, series[1:] == series[:-1]]
    if np.count_nonzero(repeats) < _RUN - 1:
        return np.full(len(series), False)
    run = np.cumsum(~repeats)
    long = np.bincount(run)[run] >= _RUN
    if np.count_nonzero(~long) < _ENOUGH or repeats[~long].mean() > _SELDOM:
        return np.full(len(series), False)
    return long & repeats & (series > series[~long].min()) & (series < series[~long].max()) & (series != 0)


def _far(series: Vector, errors: Vector | float) -> tuple[float, Vector, Mask] | None:
    """The median; 1 or −1 for each reading far above or below it; and which of those no neighbour bears out."""
    code = is_code(series) & ~np.isclose(series, _median(series), rtol=1e-6, atol=0)
    plain = series[~code] if np.count_nonzero(~code) > 1 else series
    usual, change = _median(series), _median(np.abs(np.diff(plain)))
    if not change:
        change = resolution(np.array([usual])).item()
    excess = series - usual
    size = np.abs(excess)
    if size.max() <= _CHANGES * change:
        return None
    rough = max(_ENOUGH / len(series), 1) ** 2 if len(series) >= FEWEST_READINGS else math.inf
    bar = _CHANGES * change * np.where(code, 1, rough)
    if series.min() >= 0:
        # An amount such as rain or smoke changes by factors, so it must be far on the log scale too.
        on_log_scale = usual * np.expm1(np.minimum(bar / 2 / usual, 300)) if usual else math.inf
        bar = np.where(excess > 0, np.maximum(bar, on_log_scale), bar)
    bar = np.maximum(bar, _SPREADS * np.maximum(_median(size), errors))
    side = np.sign(excess) * (size > bar)
    if not side.any():
        return None
    # The repeats of a failed chip do not bear each other out, once they are over.
    run = np.cumsum(np.r_[True, (series[1:] != series[:-1]) | ~np.isin(series[1:], FAILED)]) - 1
    run[run == run[-1]] += np.arange(np.count_nonzero(run == run[-1]))
    padded = np.r_[0, excess[np.unique(run, return_index=True)[1]], 0]
    company = np.maximum(side * padded[run], side * padded[run + 2])
    single = (side != 0) & (company < np.clip(bar, size / _BEYOND, size / 2))
    return float(f"{usual:.4g}"), side, single


def _median(values: Vector) -> float:
    """Of two in the middle, the lower."""
    middle = (len(values) - 1) // 2
    return float(np.partition(values, middle)[middle])


def spikes_told(jumps: Sequence[Jump], names: Sequence[str], left_out: bool) -> list[Notice]:
    """`names` are the roster's."""
    spiked = [each for each in jumps if each.spikes and not each.stuck]
    notices = list[Notice]()
    if stuck := [each for each in jumps if each.stuck]:
        runs = [
            said.Run(names[each.place], each.reading, iso(each.time or 0), each.spikes)
            for each in stuck[: said.NAMED]
        ]
        notices.append(said.stuck_readings([names[each.place] for each in stuck], runs, left_out))
    if not spiked:
        return notices
    latest = [
        said.Spike(names[each.place], each.reading, each.usual, None if each.time is None else iso(each.time))
        for each in sorted(spiked, key=lambda each: -(each.time or 0))[: said.NAMED]
    ]
    count = sum(each.spikes for each in spiked)
    return [*notices, said.spikes([names[each.place] for each in spiked], latest, count, left_out)]


def jump_of_most(
    jumps: Sequence[Jump], names: Sequence[str], sensors: int, end: float
) -> tuple[list[FieldEvent], list[Notice]]:
    """Where most of the `sensors` jump, none stands out from its neighbours. That is an event all the same."""
    for side in (1, -1):
        lasting = [each for each in jumps if not each.spikes and side * (each.reading - each.usual) > 0]
        if 2 * len(lasting) > sensors:
            jumped = [names[each.place] for each in lasting]
            start = iso(min(each.time or end for each in lasting))
            reading = _median(np.array([each.reading for each in lasting]))
            usual = _median(np.array([each.usual for each in lasting]))
            event = FieldEvent(sensors=tuple(jumped), start=start, end=iso(end))
            return [event], [said.event_everywhere(jumped, reading, usual, start)]
    return [], []
