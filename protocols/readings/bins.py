"""The bins of time in which the sensors' shared course is fitted. The network agrees on them in a sum and a union."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.arrays import Indices, Vector, distinct
from ..network.neighbourhood import Neighbourhood

HOURS = 24
_HOUR, _DAY = 3600.0, 86400.0
# Loggers report at such spacings, so these widths give each bin as many readings as the next.
_WIDTHS = np.r_[
    2.0 ** np.arange(-10, 0),
    [1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 900, 1800],
    _HOUR * np.array([1, 2, 3, 6, 12]),
    _DAY * np.array([1, 2, 4, 7, 14, 31, 92, 366, 3653]),
]
_MOST = 200  # bins, about: each sum of the fit carries a number for each
_FEWEST, _FILL = 24, 6  # sparse records get up to so many bins, of so many readings
_EDGE = 0.382  # of a bin's width: readings on the hour or half hour keep clear of it, even if they jitter
_FAR = 1 << 25  # bins from the middle; a stray date beyond that shares the last


@dataclass(frozen=True, eq=False)
class Bins:
    """`bin` and `hour` place each own reading. The others list the network's cells: the pairs that hold any.

    Where a bin is too wide to show the day's cycle, the hour of the day does. Elsewhere all hours are 0.
    """

    bin: Indices
    hour: Indices
    cell_bin: Indices
    cell_hour: Indices

    @property
    def count(self) -> int:
        return int(self.cell_bin[-1]) + 1

    @property
    def hours(self) -> int:
        return HOURS if self.cell_hour.any() else 1


class _Pace(NamedTuple):
    spacings: Vector  # how many sensors need each width, to have a reading in every bin
    lengths: Vector  # and how many, for their record to fit in `_MOST` bins
    readings: float
    seconds: float
    squares: float


async def agree_on_bins(net: Neighbourhood, row: Indices, time: Vector, middle: float) -> Bins:
    """As fine as nine sensors in ten report, so that fast ones do not decide which times count."""
    spacing, count = _spacings(row, time)
    since = time - middle
    own = _Pace(_rungs(spacing), _rungs(spacing * count / _MOST), len(row), since.sum(), float(since @ since))
    pace = await net.sum_parts(own)
    length = np.sqrt(12 * max(pace.squares / pace.readings - (pace.seconds / pace.readings) ** 2, 0))
    sparse = _WIDTHS[_rung(length / np.clip(pace.readings / _FILL, 1, _FEWEST))]
    width = max(min(_most_need(pace.spacings), sparse), _most_need(pace.lengths))

    number = np.clip(np.floor(time / width + _EDGE) - np.floor(middle / width), -_FAR, _FAR - 1) + _FAR
    hour = (np.floor(time / _HOUR + _EDGE) % HOURS).astype(np.int64) * (width > _HOUR)
    number = number.astype(np.int64)
    cells = await net.union(number * HOURS + hour, 2 * _FAR * HOURS)
    occupied = distinct(cells // HOURS)
    merged = -(-len(occupied) // (2 * _MOST))  # as where short records follow one another
    cells = distinct(occupied.searchsorted(cells // HOURS) // merged * HOURS + cells % HOURS)
    return Bins(occupied.searchsorted(number) // merged, hour, cells // HOURS, cells % HOURS)


def _spacings(row: Indices, time: Vector) -> tuple[Vector, Indices]:
    """For each sensor with readings at several times: the median step between them, and how many steps."""
    order = np.lexsort((time, row))
    step, owner = np.diff(time[order]), row[order]
    real = (step > 0) & (owner[1:] == owner[:-1])
    step, owner = step[real], owner[1:][real]
    count = np.bincount(owner)
    count = count[count > 0]
    return step[np.lexsort((step, owner))][np.cumsum(count) - count + (count - 1) // 2], count


def _rung(seconds: Vector | float) -> Indices:
    return np.minimum(_WIDTHS.searchsorted(np.multiply(seconds, 0.93)), len(_WIDTHS) - 1)


def _rungs(seconds: Vector) -> Vector:
    return np.bincount(_rung(seconds), minlength=len(_WIDTHS)).astype(np.float64)


def _most_need(counts: Vector) -> float:
    reached = np.round(counts).cumsum()
    return float(_WIDTHS[reached.searchsorted(0.9 * reached[-1])])
