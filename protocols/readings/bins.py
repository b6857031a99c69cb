"""The bins of time in which the sensors' shared course is fitted. The network agrees on them in a sum and a union."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.arrays import Indices, Vector, distinct
from ..network.neighbourhood import Neighbourhood

_HOUR, _DAY, _YEAR = 3600.0, 86400.0, 365.2425 * 86400
_PHASES = 12 * 24  # at most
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
_BREAK = 1 / 12  # of the span: a longer time with no reading is not bridged
_FAR = 1 << 21  # bins from the middle, so that a cell has 31 bits; a stray date beyond that shares the last


@dataclass(frozen=True, eq=False)
class Bins:
    """`bin` and `phase` place each own reading. `cell_bin` and `cell_phase` list the network's pairs that hold any.

    Where a bin is too wide to show a cycle, the phase does: the hour of the day, with the weekday or the month.
    """

    bin: Indices
    phase: Indices
    cell_bin: Indices
    cell_phase: Indices
    length: Vector  # of the time that each bin stands for, in widths
    silence: float  # the share of the span that lies in long breaks, for which no bin stands

    @property
    def count(self) -> int:
        return int(self.cell_bin[-1]) + 1

    @property
    def phases(self) -> int:
        return int(self.cell_phase.max()) + 1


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
    fine = min(_most_need(pace.spacings), sparse)
    width = max(fine, _most_need(pace.lengths))

    number = np.clip(np.floor(time / width + _EDGE) - np.floor(middle / width), -_FAR, _FAR - 1) + _FAR
    number, phase = number.astype(np.int64), _phase(time, width, width > fine)
    cells = await net.union(number * _PHASES + phase, 2 * _FAR * _PHASES)
    occupied, phases = distinct(cells // _PHASES), distinct(cells % _PHASES)
    merged = -(-len(occupied) // (2 * _MOST))  # as where short records follow one another
    cells = distinct(occupied.searchsorted(cells // _PHASES) // merged * _PHASES + cells % _PHASES)
    lengths, silence = _lengths(await _gaps(net, occupied, number, (time / width + _EDGE) % 1))
    return Bins(
        occupied.searchsorted(number) // merged,
        phases.searchsorted(phase),
        cells // _PHASES,
        phases.searchsorted(cells % _PHASES),
        np.bincount(np.arange(len(occupied)) // merged, lengths).astype(np.float64),
        silence,
    )


def _phase(time: Vector, width: float, long_records: bool) -> Indices:
    """Only long records have the readings for an effect of each hour in the week, or in each month."""
    hours = np.floor(time / _HOUR + _EDGE)
    if not long_records or width <= _DAY:
        return (hours % 24).astype(np.int64) * (width > _HOUR)
    if width <= 31 * _DAY:
        return (hours % (7 * 24)).astype(np.int64)
    return (np.floor(12 * time / _YEAR + _EDGE) % 12 * 24 + hours % 24).astype(np.int64)


async def _gaps(net: Neighbourhood, occupied: Indices, number: Indices, into: Vector) -> Vector:
    """From each bin that holds readings to the next, in widths. Across empty bins, from mean time to mean time."""
    gaps = np.diff(occupied).astype(np.float64)
    if (gaps == 1).all() or len(occupied) > 2 * _MOST:
        return gaps
    own = [np.bincount(occupied.searchsorted(number), terms, len(occupied)) for terms in (None, into)]
    count, total = await net.sum(np.array(own, dtype=np.float64))
    return np.where(gaps > 1, gaps + np.diff(np.round(total / count, 6)), gaps)


def _lengths(gaps: Vector) -> tuple[Vector, float]:
    """Each bin stands for the time up to halfway to the next, so that a spell of fast readings counts for no more.

    Nothing is known of a long break. One that follows the first bin or precedes the last may be a stray date's.
    """
    if not len(gaps):
        return np.ones(1), 0.0
    usual = float(np.median(gaps))
    long = gaps > max(3 * usual, _BREAK * gaps.sum())
    bridged = np.where(long, usual, gaps)
    sides = np.r_[bridged[0], bridged, bridged[-1]]
    inner = slice(int(long[0]), len(gaps) - int(long[-1]))
    return (sides[:-1] + sides[1:]) / 2, float((gaps - bridged)[inner].sum() / max(gaps[inner].sum(), 1))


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
