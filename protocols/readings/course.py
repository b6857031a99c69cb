"""What all sensors share in time is not noise, and a sensor that reported only in summer is not warmer.

    reading = level of the sensor + course at its time + noise,    course = effect of the bin + effect of the phase

The levels drop out of this two-way fit sensor by sensor. Conjugate gradients find the effects, with one sum a step.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from ...model.arrays import Indices, Matrix, Vector, distinct
from ..network.neighbourhood import Neighbourhood
from .bins import Bins, agree_on_bins
from .observations import HeldReadings, summarise

_STEPS = 300
_FREEDOM = 4  # below which the readings cannot tell a course from noise
_CHANCE = 1e-3  # that noise alone passes for a course
_STRONG = 0.25  # of the scatter within sensors
_STRETCHES = 8  # into which the span is cut, to see how far sensors depart from the shared course
_DOUBTFUL = 0.1  # the variance that gaps add to an average, as a share of that among the averages
_MANY = 0.1  # of the sensors, or of the span
_APART = (
    "The field changes with time, and some sensors' records end before the others begin. So a difference between "
    "them may be one of time, not of place. Set data.start and data.end to a span that they share."
)


class Course(NamedTuple):
    held: HeldReadings  # as they would have been, were the field always at its mean over the span
    error: Vector  # the variance that the gaps in each own sensor's record add to its average
    parameters: float  # the degrees of freedom that the course has taken from the scatter
    warnings: list[str]


class _Design:
    """The own readings' rows of the fit, each taken about its sensor's weighted mean."""

    def __init__(self, held: HeldReadings, bins: Bins, weight: Vector) -> None:
        self.held, self.bins, self.weight = held, bins, weight
        self.share = weight / held.total(weight)[held.row]
        self.width = bins.count + bins.phases

    def centred(self, values: Vector) -> Vector:
        return values - self.held.total(self.share * values)[self.held.row]

    def at(self, effects: Vector) -> Vector:
        return effects[self.bins.bin] + effects[self.bins.count + self.bins.phase]

    def gather(self, values: Vector) -> Vector:
        bins, weighted = self.bins, self.weight * values
        parts = np.bincount(bins.bin, weighted, bins.count), np.bincount(bins.phase, weighted, bins.phases)
        return np.concatenate(parts).astype(np.float64)

    def course(self, effects: Vector, setup: "_Setup") -> Vector:
        """At each reading, about its mean over the span. Within a bin, all phases count alike.

        Even records at a steady pace all hold that mean, as far as the bins can tell. They keep their plain averages.
        """
        bins, found = self.bins, self.at(effects)
        share = (setup.shares(bins) / np.bincount(bins.cell_bin))[bins.cell_bin]
        cells = effects[bins.cell_bin] + effects[bins.count + bins.cell_phase]
        mean, counts = share @ cells, np.round(setup.counts)
        plain, spread = 2 * counts @ effects / counts.sum(), np.sqrt(share @ np.square(cells - mean))
        if setup.even and abs(plain - mean) <= max(0.02, 2 / bins.count) * spread:
            return found - (self.held.total(found) / np.maximum(self.held.total(), 1))[self.held.row]
        return found - mean


class _Setup(NamedTuple):
    diagonal: Vector  # of the normal equations
    right: Matrix  # a row for each component
    squares: float
    starts: Vector  # how many records start in each bin
    ends: Vector
    counts: Vector  # of readings, for each effect
    count_squares: float  # the same for each sensor, squared

    @property
    def even(self) -> bool:
        """Whether all sensors have the same number of readings in each bin and phase."""
        return round(self.ends.sum()) * round(self.count_squares) == np.square(np.round(self.counts)).sum()

    def shares(self, bins: Bins) -> Vector:
        """Of the span, for each bin. The first and the last may be only partly within it."""
        counts, shares = np.round(self.counts[: bins.count]), bins.length.copy()
        if len(shares) > 2:
            shares[[0, -1]] *= np.minimum(counts[[0, -1]] / counts[[1, -2]], 1)
        return shares / shares.sum()

    @property
    def apart(self) -> bool:
        """Whether at some time all records so far have ended, and others are yet to start."""
        started, ended = np.round(self.starts).cumsum(), np.round(self.ends).cumsum()
        return bool(((started == ended) & (ended < ended[-1])).any())


async def take_out_course(
    net: Neighbourhood, held: HeldReadings, middle: float, repeats: float, noise: float | None = None
) -> Course | None:
    """None if the readings show no course. `middle` is their mean time, `repeats` the scatter's freedom.

    `noise` is σ², if an earlier fit has found it. It says how much the readings' own errors matter.
    """
    net.note("course")
    bins = await agree_on_bins(net, held.row, np.zeros(0) if held.time is None else held.time, middle)
    if bins.count + bins.phases < 3:
        return None
    design = _Design(held, bins, await _weights(net, held, noise))
    deviations = [design.centred(design.centred(values)) for values in held.values]  # twice, for the digits
    setup = await net.sum_parts(_own_setup(design, deviations))
    seen = setup.diagonal > 1e-9 * setup.diagonal.max()
    parameters = sum(max(int(part.sum()) - 1, 0) for part in np.split(seen, [bins.count]))
    if not parameters or repeats - parameters < _FREEDOM or setup.squares <= 0:
        return None
    scale = np.divide(1, setup.diagonal, out=np.zeros(design.width), where=seen)
    effects = [await _solve(net, design, scale, right, setup.squares) for right in setup.right]
    explained = min(float(np.sum(setup.right * effects)) / setup.squares, 1 - 1e-15)
    ratio = explained / parameters / ((1 - explained) / (repeats - parameters))
    if not fdtrc(parameters, repeats - parameters, ratio) < _CHANCE:
        return None

    steady = replace(
        held, values=[v - design.course(each, setup) for v, each in zip(held.values, effects, strict=True)]
    )
    error, warnings = (
        np.zeros(held.sensors),
        _warnings(explained * (1 - 1 / ratio), setup.apart, bins.silence),
    )
    if not setup.even:
        error = await _error_of_gaps(net, design, steady, setup.shares(bins))
        warnings += await _doubts_of_gaps(net, steady, error)
    return Course(steady, error, parameters, warnings)


async def _weights(net: Neighbourhood, held: HeldReadings, noise: float | None) -> Vector:
    """A sensor that scatters far more than the others counts for less, so that its spikes do not become theirs."""
    parts = [summarise(held.row, values, held.sensors) for values in held.values]
    variance = np.sum([part.scatter for part in parts], axis=0) / np.maximum(parts[0].count - 1, 1)
    varies = variance > 1e-24 * np.square(parts[0].average)
    freedom = parts[0].count[varies] - 1
    logs, total = await net.sum(
        np.array([np.log(variance[varies]) @ np.sqrt(freedom), np.sqrt(freedom).sum()])
    )
    usual = np.exp(logs / max(total, 1))
    stated = 0 if held.error is None else np.square(held.error)
    shared = usual if noise is None else noise + 1e-4 * usual
    return 1 / ((shared + stated) * np.maximum(variance / (4 * usual), 1)[held.row])


def _own_setup(design: _Design, deviations: list[Vector]) -> _Setup:
    bins, row, width = design.bins, design.held.row, design.width
    keys = np.concatenate([row * width + bins.bin, row * width + bins.count + bins.phase])
    cells, cell, counts = np.unique(keys, return_inverse=True, return_counts=True)
    weight, share = (
        np.bincount(cell, np.tile(each, 2)).astype(np.float64) for each in (design.weight, design.share)
    )
    origin = distinct(row) * width
    first, last = cells[cells.searchsorted(origin)], cells[cells.searchsorted(origin + bins.count) - 1]

    def by_effect(which: Indices, terms: Vector | None = None) -> Vector:
        return np.bincount(which % width, terms, width).astype(np.float64)

    return _Setup(
        # A sensor says nothing of a bin that holds all its readings.
        diagonal=by_effect(cells, np.where(share > 1 - 1e-9, 0.0, 1 - share) * weight),
        right=np.array([design.gather(each) for each in deviations]),
        squares=sum(float(design.weight @ np.square(each)) for each in deviations),
        starts=by_effect(first)[: bins.count],
        ends=by_effect(last)[: bins.count],
        counts=by_effect(keys),
        count_squares=float(counts @ counts),
    )


async def _solve(net: Neighbourhood, design: _Design, scale: Vector, right: Vector, squares: float) -> Vector:
    """The equations leave a constant open, and more where records do not overlap. The steps do not move those."""
    effects, residual = np.zeros(len(right)), right
    direction = scale * residual
    left = residual @ direction
    for _ in range(_STEPS):
        if left <= 1e-18 * squares:
            break
        image = await net.sum(design.gather(design.centred(design.at(direction))))
        if (curvature := direction @ image) <= 1e-12 * left:
            break
        effects, residual = effects + left / curvature * direction, residual - left / curvature * image
        before, left = left, residual @ (scale * residual)
        direction = scale * residual + left / before * direction
    return effects


async def _error_of_gaps(net: Neighbourhood, design: _Design, steady: HeldReadings, shares: Vector) -> Vector:
    """No place follows the shared course exactly, so a record with gaps says less of the whole span.

    That costs dᵀCd. C is the covariance of a sensor's departures in the stretches of the span, less what noise
    explains, and d is how its readings' shares of the stretches differ from the span's.
    """
    size, row = min(_STRETCHES, design.bins.count), steady.row
    stretch_of = np.arange(design.bins.count) * size // design.bins.count

    def table(terms: Vector | None) -> Matrix:
        cell = row * size + stretch_of[design.bins.bin]
        return np.bincount(cell, terms, steady.sensors * size).astype(np.float64).reshape(-1, size)

    count, weight = table(None), steady.total(design.weight) / np.maximum(steady.total(), 1)
    # Departures are from a sensor's own mean, so only the fuller records show them whole.
    filled = np.count_nonzero(count, axis=1)
    voice = weight * (filled > 1) * (filled / size) ** 8
    products, noise = np.zeros((size, size)), np.zeros(steady.sensors)
    for values in steady.values:
        residual = design.centred(values)
        departure = table(residual) / np.maximum(count, 1)
        products += departure.T * voice @ departure
        within = table(np.square(residual)) - count * np.square(departure)
        noise += within.sum(axis=1) / np.maximum(count.sum(axis=1) - filled, 1)
    present = (count > 0).astype(np.float64)
    products -= np.diag(voice * noise @ (present / np.maximum(count, 1)))
    products, pairs = await net.sum(np.array([products, present.T * voice @ present]))
    covariance = np.divide(products, pairs, out=np.zeros_like(pairs), where=pairs > 1e-9 * pairs.max())
    off = count / np.maximum(count.sum(axis=1, keepdims=True), 1) - np.bincount(stretch_of, shares)
    return np.maximum(np.einsum("ij,jk,ik->i", off, covariance, off), 0)


async def _doubts_of_gaps(net: Neighbourhood, steady: HeldReadings, error: Vector) -> list[str]:
    """Gaps that neighbours share do not average out in the map, as the band takes them to."""
    present = steady.total() > 0
    levels = np.array([steady.moments(each).average[present] for each in range(len(steady.values))])
    sensors, *totals = await net.sum(np.r_[present.sum(), levels.sum(axis=1)])
    squares = np.square(levels - np.array(totals)[:, None] / sensors).sum()
    variance = (await net.sum(np.array([squares])))[0] / sensors
    doubtful = round((await net.sum(np.array([np.sum(error > _DOUBTFUL * variance, dtype=np.float64)])))[0])
    warning = (
        f"{doubtful:,} of {round(sensors):,} sensors cover only part of the span, and places differ in their course "
        "in time. So the means of those sensors over the span are rough, and the map may be off where they stand "
        "together. Add [time], or set data.start and data.end to a span that all share."
    )
    return [warning] * bool(doubtful >= _MANY * round(sensors))


def _warnings(share: float, apart: bool, silence: float) -> list[str]:
    if share < _STRONG:
        return []
    together = (
        f"The readings rise and fall together: that makes up {min(share, 0.99):.0%} of their scatter in time. The map "
        'is their mean over the whole span. For a map of each step, add [time] with step = "auto".'
    )
    breaks = (
        f"No sensor reported for {min(silence, 0.99):.0%} of the span. The map's mean leaves that time out."
    )
    return [together, *[_APART] * apart, *[breaks] * (silence > _MANY)]
