"""What all sensors share in time is not noise, and a sensor that reported only in summer is not warmer.

    reading = level of the sensor + effect of the bin + effect of the phase + noise

The two effects are the common time effect. The levels drop out of this two-way fit sensor by sensor. Conjugate
gradients find the effects, with one sum a step. docs/model/readings.md has the method.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from ...model.arrays import Indices, Matrix, Vector, distinct
from ...model.notices import readings as said
from ...model.notices.notice import Notice
from ...model.observations import UNTIMED, HeldReadings
from ..network.neighbourhood import Neighbourhood

_HOUR, _DAY, _MONTH = 3600.0, 86400.0, 365.2425 * 86400 / 12
_PHASES = 12 * 24  # at most
_BINS = 200  # in a usual record, at most: each sum of the fit carries a number for each
_EDGE = 0.382  # of a bin's width: readings on the hour or half hour keep clear of it, even if they jitter
_CHANCE = 1e-3  # that noise alone passes for an effect
_WILD = 4.0  # times the usual variance of a sensor's readings, past which it counts for less
# The span is cut into so many, where sensors are compared. A break of more than one is not bridged.
STRETCHES = 8
STRONG = 0.25  # a share of the variance that is worth a notice
_MANY = 0.1  # and one of the sensors, or of the span


class TimeEffect(NamedTuple):
    steady: HeldReadings  # as they would have been, were the field always at its mean over the span
    error: Vector  # the variance that the gaps in each own sensor's record add to its average
    parameters: int  # the degrees of freedom that the effect has taken from the scatter
    notices: list[Notice]


class Timed:
    """The rows that have times, with the quantities side by side. `held` must be `coarsened`."""

    def __init__(self, held: HeldReadings) -> None:
        self.held, self.sensors = held, len(held.places)
        self.mask = held.table.step != UNTIMED
        table = held.table.where(self.mask)
        first = table.of_quantity(0)
        self.sensor, self.count, self.error = first.sensor, first.count, first.error
        self.time: Vector = (first.step + 0.5) * held.width / 1000
        self.values = table.average.reshape(held.quantities, len(first))
        self.scatter = table.scatter.reshape(self.values.shape).sum(axis=0)
        self.readings = self.total(self.count)

    def total(self, terms: Vector) -> Vector:
        """Over each sensor's rows."""
        return np.bincount(self.sensor, terms, self.sensors).astype(np.float64)

    def means(self, values: Vector) -> Vector:
        """Over each sensor's readings."""
        return self.total(self.count * values) / np.maximum(self.readings, 1)

    def with_values(self, values: Matrix) -> HeldReadings:
        average = self.held.table.average.copy()
        average[self.mask] = values.ravel()
        return replace(self.held, table=replace(self.held.table, average=average))


class Cadence(NamedTuple):
    """How the network's sensors report. The times are in seconds."""

    middle: float  # the mean time of the rows
    length: float  # of a span over which they would spread as they do, if they lay evenly
    rows: int
    repeats: int  # the readings beyond each sensor's first
    spacing: float  # between a usual sensor's rows; 0 if none has two
    record: float  # the mean length of a sensor's record, without its gaps
    variance: float  # of a usual sensor's readings


class _CadenceSums(NamedTuple):
    rows: float
    seconds: float
    squares: float
    repeats: float
    records: float
    log_spacing: float
    lengths: float
    voices: float
    log_variance: float


async def find_cadence(net: Neighbourhood, timed: Timed, about: float) -> Cadence:
    """`about` is near the mean time, and spares digits."""
    since, (spacing, steps) = timed.time - about, _spacings(timed)
    variance = _variances(timed)
    varies = variance > 1e-24 * np.square(timed.means(timed.values[0]))
    voice = np.sqrt(timed.readings[varies] - 1)
    own = _CadenceSums(
        rows=len(since),
        seconds=since.sum(),
        squares=float(since @ since),
        repeats=np.maximum(timed.readings - 1, 0).sum(),
        records=len(spacing),
        log_spacing=np.log(spacing).sum(),
        lengths=float(spacing @ steps),
        voices=voice.sum(),
        log_variance=float(voice @ np.log(variance[varies])),
    )
    total = await net.sum_parts(own)
    rows, records = round(total.rows), round(total.records)
    return Cadence(
        middle=about + total.seconds / rows,
        length=math.sqrt(12 * max(total.squares / rows - (total.seconds / rows) ** 2, 0)),
        rows=rows,
        repeats=round(total.repeats),
        spacing=math.exp(total.log_spacing / records) if records else 0.0,
        record=total.lengths / max(records, 1),
        variance=math.exp(total.log_variance / max(total.voices, 1)),
    )


def _spacings(timed: Timed) -> tuple[Vector, Indices]:
    """For each sensor with rows at several times: the median step between them, and how many steps."""
    step = np.diff(timed.time)
    real = (step > 0) & (np.diff(timed.sensor) == 0)
    step, owner = step[real], timed.sensor[1:][real]
    count = np.bincount(owner)
    count = count[count > 0]
    return step[np.lexsort((step, owner))][np.cumsum(count) - count + (count - 1) // 2], count


def _variances(timed: Timed) -> Vector:
    squares = sum(np.square(values - timed.means(values)[timed.sensor]) for values in timed.values)
    return timed.total(timed.scatter + timed.count * squares) / np.maximum(timed.readings - 1, 1)


# The bins


@dataclass(frozen=True, eq=False)
class Bins:
    """`bin` and `phase` place each own row. `cell_bin` and `cell_phase` list the network's pairs that hold any.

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
        return len(self.length)

    @property
    def phases(self) -> int:
        return int(self.cell_phase.max()) + 1


async def agree_on_bins(net: Neighbourhood, timed: Timed, cadence: Cadence) -> Bins:
    """A bin is as wide as sensors report, or a whole multiple or part of that, so that all hold as many readings."""
    step = timed.held.width / 1000
    spacing = max(round(cadence.spacing / step), 1) * step
    joined = _whole(cadence.record / _BINS / spacing)
    # A few readings of many sensors, each at times of its own, still show the effect: n rows get √n bins.
    parts = _whole(math.sqrt(cadence.rows) * spacing / max(cadence.length, spacing))
    width = spacing * joined if joined > 1 else max(spacing / parts, step)
    if spacing < _DAY < width:  # so that each bin holds all hours of the day alike
        width = _DAY * _whole(width / _DAY)

    number = np.floor(timed.time / width + _EDGE).astype(np.int64) - UNTIMED
    phase = _phase(timed.time, width, long_records=joined > 1)
    cells = await net.union(number * _PHASES + phase, bound=-2 * UNTIMED * _PHASES)
    occupied, phases = distinct(cells // _PHASES), distinct(cells % _PHASES)
    merged = math.ceil(len(occupied) / (2 * _BINS))  # as where short records follow one another
    cells = distinct(occupied.searchsorted(cells // _PHASES) // merged * _PHASES + cells % _PHASES)
    lengths, silence = _lengths(np.diff(occupied).astype(np.float64))
    return Bins(
        bin=occupied.searchsorted(number) // merged,
        phase=phases.searchsorted(phase),
        cell_bin=cells // _PHASES,
        cell_phase=phases.searchsorted(cells % _PHASES),
        length=np.bincount(np.arange(len(occupied)) // merged, lengths).astype(np.float64),
        silence=silence,
    )


def _whole(ratio: float) -> int:
    """Rounded up, but not for the last digits of a sum, which depend on its order."""
    return max(math.ceil(ratio - 1e-6), 1)


def _phase(time: Vector, width: float, long_records: bool) -> Indices:
    """Only long records have the readings for an effect of each hour in the week, or in each month."""
    hours = np.floor(time / _HOUR + _EDGE).astype(np.int64)
    if width <= _HOUR:
        return np.zeros_like(hours)
    if not long_records or width <= _DAY:
        return hours % 24
    if width <= _MONTH:
        return hours % (7 * 24)
    return np.floor(time / _MONTH + _EDGE).astype(np.int64) % 12 * 24 + hours % 24


def _lengths(gaps: Vector) -> tuple[Vector, float]:
    """Each bin stands for the time up to halfway to the next, so that a spell of fast readings counts for no more.

    Nothing is known of a long break. One that follows the first bin or precedes the last may be a stray date's.
    """
    if not len(gaps):
        return np.ones(1), 0.0
    usual = float(np.median(gaps))
    long = gaps > max(3 * usual, gaps.sum() / STRETCHES)
    bridged = np.where(long, usual, gaps)
    sides = np.r_[bridged[0], bridged, bridged[-1]]
    inner = slice(int(long[0]), len(gaps) - int(long[-1]))
    return (sides[:-1] + sides[1:]) / 2, float((gaps - bridged)[inner].sum() / max(gaps[inner].sum(), 1))


# The fit


class _Design:
    """The own rows of the fit, each taken about its sensor's weighted mean.

    A sensor that scatters far more than the others counts for less, so that its spikes do not become theirs.
    """

    def __init__(self, timed: Timed, bins: Bins, usual: float, noise: float | None) -> None:
        self.timed, self.bins = timed, bins
        self.width = bins.count + bins.phases
        shared = usual if noise is None else noise + 1e-4 * usual
        trust = 1 / np.maximum(_variances(timed) / (_WILD * usual), 1)
        self.weight = trust[timed.sensor] * timed.count / (shared + timed.count * timed.error)
        self.share = self.weight / timed.total(self.weight)[timed.sensor]

    def centred(self, values: Vector) -> Vector:
        return values - self.timed.total(self.share * values)[self.timed.sensor]

    def at(self, effects: Vector) -> Vector:
        return effects[self.bins.bin] + effects[self.bins.count + self.bins.phase]

    def gather(self, values: Vector) -> Vector:
        bins, weighted = self.bins, self.weight * values
        parts = np.bincount(bins.bin, weighted, bins.count), np.bincount(bins.phase, weighted, bins.phases)
        return np.concatenate(parts).astype(np.float64)


class _Normal(NamedTuple):
    """The normal equations, and when the sensors reported."""

    diagonal: Vector
    right: Matrix  # a row for each quantity
    squares: float
    starts: Vector  # how many records start in each bin
    ends: Vector
    counts: Vector  # of readings, for each effect
    count_squares: float  # the same for each sensor, squared

    @property
    def even(self) -> bool:
        """Whether all sensors have the same number of readings in each bin and phase."""
        return round(self.ends.sum()) * round(self.count_squares) == np.square(np.round(self.counts)).sum()

    @property
    def apart(self) -> bool:
        """Whether at some time all records so far have ended, and others are yet to start."""
        started, ended = np.round(self.starts).cumsum(), np.round(self.ends).cumsum()
        return bool(((started == ended) & (ended < ended[-1])).any())

    def shares(self, bins: Bins) -> Vector:
        """Of the span, for each bin. The first and the last may be only partly within it."""
        counts, shares = np.round(self.counts[: bins.count]), bins.length.copy()
        if len(shares) > 2:
            shares[[0, -1]] *= np.minimum(counts[[0, -1]] / counts[[1, -2]], 1)
        return shares / shares.sum()


async def take_out_time_effect(
    net: Neighbourhood, timed: Timed, cadence: Cadence, bins: Bins, noise: float | None
) -> TimeEffect | None:
    """None if the readings show none. `noise` is σ², if known. It says how much the readings' own errors matter."""
    design = _Design(timed, bins, cadence.variance, noise)
    normal = await net.sum_parts(_own_normal(design))
    seen = normal.diagonal > 1e-9 * normal.diagonal.max()
    parameters = sum(max(int(part.sum()) - 1, 0) for part in np.split(seen, [bins.count]))
    freedom = cadence.repeats - parameters
    if not parameters or freedom < 4 or normal.squares <= 0:  # fewer cannot tell an effect from noise
        return None
    scale = np.divide(1, normal.diagonal, out=np.zeros(design.width), where=seen)
    effects = [await _solve(net, design, scale, right, normal.squares) for right in normal.right]
    explained = min(float(np.sum(normal.right * effects)) / normal.squares, 1 - 1e-15)
    ratio = explained / parameters / ((1 - explained) / freedom)
    if not fdtrc(parameters, freedom, ratio) < _CHANCE:
        return None

    steady = timed.values - [_about_its_mean(design, normal, each) for each in effects]
    error, notices = np.zeros(timed.sensors), list[Notice]()
    if (share := explained * (1 - 1 / ratio)) >= STRONG:
        notices.append(said.common_time_effect(round(share, 2)))
        if normal.apart:
            notices.append(said.records_apart())
        if bins.silence > _MANY:
            notices.append(said.long_break(round(bins.silence, 2)))
    if not normal.even:
        error = await _error_of_gaps(net, design, steady, normal.shares(bins))
        notices += await _about_gaps(net, timed, steady, error)
    return TimeEffect(timed.with_values(steady), error, parameters, notices)


def _own_normal(design: _Design) -> _Normal:
    timed, bins, width = design.timed, design.bins, design.width
    keys = np.concatenate([timed.sensor * width + bins.bin, timed.sensor * width + bins.count + bins.phase])
    cells, cell = np.unique(keys, return_inverse=True)
    weight, share, counts = (
        np.bincount(cell, np.tile(each, 2)).astype(np.float64)
        for each in (design.weight, design.share, timed.count)
    )
    origin = distinct(timed.sensor) * width
    first, last = cells[cells.searchsorted(origin)], cells[cells.searchsorted(origin + bins.count) - 1]
    deviations = [design.centred(design.centred(values)) for values in timed.values]  # twice, for the digits
    within = design.weight / timed.count @ timed.scatter

    def by_effect(which: Indices, terms: Vector | None = None) -> Vector:
        return np.bincount(which % width, terms, width).astype(np.float64)

    return _Normal(
        # A sensor says nothing of a bin that holds all its readings.
        diagonal=by_effect(cells, np.where(share > 1 - 1e-9, 0.0, 1 - share) * weight),
        right=np.array([design.gather(each) for each in deviations]),
        squares=float(within + sum(design.weight @ np.square(each) for each in deviations)),
        starts=by_effect(first)[: bins.count],
        ends=by_effect(last)[: bins.count],
        counts=by_effect(cells, counts),
        count_squares=float(counts @ counts),
    )


async def _solve(net: Neighbourhood, design: _Design, scale: Vector, right: Vector, squares: float) -> Vector:
    """The equations leave a constant open, and more where records do not overlap. The steps do not move those."""
    effects, residual = np.zeros(len(right)), right
    direction = scale * residual
    left = residual @ direction
    for _ in range(2 * len(right)):  # half of them would do, but for rounding
        if left <= 1e-18 * squares:
            break
        image = await net.sum(design.gather(design.centred(design.at(direction))))
        if (curvature := direction @ image) <= 1e-12 * left:
            break
        effects, residual = effects + left / curvature * direction, residual - left / curvature * image
        before, left = left, residual @ (scale * residual)
        direction = scale * residual + left / before * direction
    return effects


def _about_its_mean(design: _Design, normal: _Normal, effects: Vector) -> Vector:
    """The effect at each row, less its mean over the span. Within a bin, all phases count alike.

    Even records at a steady pace all hold that mean, as far as the bins can tell. They keep their plain averages.
    """
    bins, timed, found = design.bins, design.timed, design.at(effects)
    share = (normal.shares(bins) / np.bincount(bins.cell_bin))[bins.cell_bin]
    cells = effects[bins.cell_bin] + effects[bins.count + bins.cell_phase]
    mean, counts = share @ cells, np.round(normal.counts)
    plain, spread = 2 * counts @ effects / counts.sum(), np.sqrt(share @ np.square(cells - mean))
    if normal.even and abs(plain - mean) <= 2 / min(bins.count, _BINS / 2) * spread:
        return found - timed.means(found)[timed.sensor]
    return found - mean


# Records with gaps


async def _error_of_gaps(net: Neighbourhood, design: _Design, steady: Matrix, shares: Vector) -> Vector:
    """No place follows the common effect exactly, so a record with gaps says less of the whole span.

    That costs dᵀCd. C is the covariance of a sensor's departures in the stretches of the span, less what noise
    explains, and d is how its readings' shares of the stretches differ from the span's.
    """
    timed, size = design.timed, min(STRETCHES, design.bins.count)
    stretch_of = np.arange(design.bins.count) * size // design.bins.count
    cell = timed.sensor * size + stretch_of[design.bins.bin]

    def table(terms: Vector) -> Matrix:
        return np.bincount(cell, terms, timed.sensors * size).astype(np.float64).reshape(-1, size)

    count, weight = table(timed.count), timed.total(design.weight) / np.maximum(timed.readings, 1)
    # Departures are from a sensor's own mean, so only the fuller records show them whole.
    filled = np.count_nonzero(count, axis=1)
    voice = np.where(filled > 1, weight * (filled / size) ** 8, 0)
    products, within = np.zeros((size, size)), timed.total(timed.scatter)
    for values in steady:
        residual = design.centred(values)
        departure = table(timed.count * residual) / np.maximum(count, 1)
        products += departure.T * voice @ departure
        within += timed.total(timed.count * np.square(residual - departure.ravel()[cell]))
    noise, present = within / np.maximum(timed.readings - filled, 1), (count > 0).astype(np.float64)
    products -= np.diag(voice * noise @ (present / np.maximum(count, 1)))
    products, pairs = await net.sum(np.array([products, present.T * voice @ present]))
    covariance = np.divide(products, pairs, out=np.zeros_like(pairs), where=pairs > 1e-9 * pairs.max())
    off = count / np.maximum(timed.readings, 1)[:, None] - np.bincount(stretch_of, shares)
    return np.where(filled > 0, np.maximum(np.einsum("ij,jk,ik->i", off, covariance, off), 0), 0)


async def _about_gaps(net: Neighbourhood, timed: Timed, steady: Matrix, error: Vector) -> list[Notice]:
    """Gaps that neighbours share do not average out in the map, as the band takes them to."""
    levels = np.array([timed.means(values)[timed.readings > 0] for values in steady])
    sensors, *totals = await net.sum(np.r_[levels.shape[1], levels.sum(axis=1)])
    (squares,) = await net.sum(np.array([np.square(levels - np.array(totals)[:, None] / sensors).sum()]))
    (rough,) = await net.sum(np.array([np.sum(error > _MANY * squares / sensors, dtype=np.float64)]))
    if round(rough) < _MANY * round(sensors):
        return []
    return [said.partial_records(round(rough), round(sensors))]
