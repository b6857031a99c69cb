"""From an agent's readings to the table that the estimate works on: a row for each sensor, or for each of its steps."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.arrays import Mask, Vector
from ...model.cautions import Histogram, about_range
from ...model.errors import InputError
from ...model.model import Model
from ...model.notices import readings as said
from ...model.notices.notice import Notice
from ...model.observations import UNTIMED, WIDTHS, HeldReadings, Observations
from ...model.outliers import unchanging
from ...model.settings import Correction
from ...model.spikes import KINDS, Jump
from ...model.transform import DECIBEL
from ..network.neighbourhood import Neighbourhood
from . import checks
from .time_effect import Timed, TimeEffect, agree_on_bins, find_cadence, take_out_time_effect

_AGE = 1e9  # seconds
_SHARES = np.r_[0, 2.0 ** np.arange(-20, 0.5)]  # of the plain scatter, which are tried as σ²
_FEW_STILL = 0.25  # of the sensors. If more never move, it is the field that stands still.
_LEAST_SHARE = 0.05  # of its plain average, that a sensor keeps where nothing is negative


class Averages(NamedTuple):
    """For one map, `table` has a row for each quantity and own sensor, also for one with no readings."""

    table: Observations
    notices: tuple[Notice, ...]
    histogram: tuple[int, ...]  # of all the network's readings
    level: float | None  # about their mean, where every sensor has one and none is censored: that spares sums
    jumps: tuple[Jump, ...]  # of all its sensors
    # Only for a mixed network. Then `table` has all rows, in steps of so many milliseconds.
    width: int | None = None


class _Tally(NamedTuple):
    sensors: float  # that have readings
    levels: Vector  # the sum of their averages, for each quantity
    readings: float
    timed: float  # rows
    seconds: float  # the sum of their times
    with_errors: float  # agents
    histogram: Vector
    jumps: float
    moving: float  # agents
    censored: float  # agents
    still: float  # rows

    @property
    def repeats(self) -> int:
        """The readings beyond each sensor's first."""
        return round(self.readings) - round(self.sensors)


async def take_averages(net: Neighbourhood, model: Model, held: HeldReadings) -> Averages:
    """Readings with no times and no errors take one sum, and give the paper's plain averages."""
    net.note("census")
    given, time = model.reading_noise, model.settings.time
    held = _corrected(net, model, held) if model.settings.calibration.known else held
    table = held.by_sensor(given if time is None else None)
    tally = await net.sum_parts(_own_tally(held, table))
    histogram = Histogram(model.settings.transform, np.round(tally.histogram).astype(np.int64))
    notices, width = about_range(histogram), None
    if model.settings.calibration.mixed or round(tally.moving):
        held = in_steps(model, held) if time else await _coarsened(net, model, held, tally)
        table, width = held.table, held.width
    elif time is None:
        plain, (table, of_span) = table, await _over_span(net, model, held, table, tally)
        notices += of_span
        if not model.transform.circular and histogram.all_within(0, np.inf):
            # The time effect is one for all sensors, and may be more than all that a low one reads.
            table = replace(table, average=np.maximum(table.average, _LEAST_SHARE * plain.average))
    else:
        table = in_steps(model, held).table
    whole = time is None and width is None and round(tally.sensors) == len(net.layout)
    if model.transform.curved:  # a run has refused these, but a live node must go on
        refused = (table.count > 0) & (table.quantity == 0) & ~model.transform.admits(table.average)
        if rows := round((await net.sum(refused.sum(dtype=np.float64, keepdims=True)))[0]):
            notices.append(said.averages_not_admitted(rows, model.settings.transform.scale))
            table, whole = table.where(~refused), False
    level = float(tally.levels[0]) / len(net.layout) if whole and not round(tally.censored) else None
    jumps = await _all_jumps(net, held.jumps) if round(tally.jumps) else ()
    return Averages(table, tuple(notices), tuple(histogram.counts.tolist()), level, jumps, width)


def _corrected(net: Neighbourhood, model: Model, held: HeldReadings) -> HeldReadings:
    """By `calibration.known`."""
    table, known = held.table, model.settings.calibration.known
    own = [known.get(net.layout.name(sensor), Correction()) for sensor in net.own.tolist()]
    gain, offset = np.array([(each.gain, each.offset) for each in own]).reshape(-1, 2)[table.sensor].T
    gain, offset = np.where(table.quantity == 0, gain, 1), offset * (table.quantity == 0)
    if model.transform.of_energy:
        level = np.log(np.where(table.quantity == 0, table.average, 1)) / DECIBEL
        return replace(held, table=_times(table, np.exp(DECIBEL * ((level - offset) / gain - level))))
    return replace(held, table=_times(replace(table, average=table.average - offset), 1 / gain))


async def _all_jumps(net: Neighbourhood, own: tuple[Jump, ...]) -> tuple[Jump, ...]:
    codes = np.array([each.code for each in own], np.int64)
    named = await net.union(np.sort(codes), bound=KINDS * len(net.layout.roster.sensors))
    told = np.zeros((len(named), 5))
    for row, each in zip(named.searchsorted(codes), own, strict=True):
        # Gossip adds up only numbers of one size well.
        sizes = np.arcsinh([each.spikes, each.reading, each.usual])
        told[row] = *sizes, (each.time or 0.0) / _AGE, each.time is not None
    return tuple(
        Jump(
            place=code // KINDS,
            spikes=round(math.sinh(spikes)),
            reading=float(f"{math.sinh(reading):.6g}"),
            usual=float(f"{math.sinh(usual):.4g}"),
            time=round(time * _AGE) if round(timed) else None,
            stuck=code % KINDS == 2,
        )
        for code, (spikes, reading, usual, time, timed) in zip(
            named.tolist(), (await net.sum(told)).tolist(), strict=True
        )
    )


def in_steps(model: Model, held: HeldReadings) -> HeldReadings:
    """With `[time]`: a row for each sensor and step. Readings with no time have no part in that."""
    time = model.settings.time
    if time is None or time.step is None:
        raise InputError('time.step = "auto" needs readings from a file. Give a length, such as "10min".')
    width, table = round(time.step * 1000), held.table.where(held.table.step != UNTIMED)
    if held.width != width:  # or they are in those steps already, as a record's are
        table = replace(table, step=time.clock.number_of_milliseconds(table.step * held.width))
    return replace(held, table=table.pooled(), width=width)


def _own_tally(held: HeldReadings, plain: Observations) -> _Tally:
    count, steps = plain.count[: len(held.places)], held.table.step[held.table.step != UNTIMED]
    return _Tally(
        sensors=int(np.count_nonzero(count)),
        levels=plain.average.reshape(held.quantities, len(count)).sum(axis=1),
        readings=count.sum(),
        timed=len(steps),
        seconds=steps.sum(dtype=np.float64) * held.width / 1000,
        with_errors=bool(held.table.error.any()),
        histogram=held.histogram.astype(np.float64),
        jumps=len(held.jumps),
        censored=bool(held.table.censored.any()),
        still=int(np.count_nonzero(_still(plain))),
        moving=not np.isnan(held.table.position).all(),
    )


async def _coarsened(net: Neighbourhood, model: Model, held: HeldReadings, tally: _Tally) -> HeldReadings:
    """In the widest steps that any agent needs for one map of a span."""
    width = held.width
    if round(tally.timed):
        needing = await net.sum(np.equal(WIDTHS, held.width_needed()).astype(np.float64))
        width = int(WIDTHS[needing > 0.5].max())
    return held.coarsened(width, model.reading_noise)


async def _over_span(
    net: Neighbourhood, model: Model, held: HeldReadings, plain: Observations, tally: _Tally
) -> tuple[Observations, list[Notice]]:
    if not round(tally.timed) and not round(tally.with_errors):
        return plain, []
    held = await _coarsened(net, model, held, tally)
    held = replace(held, table=held.table.substituted())
    if model.transform.of_energy:
        table, notices = await _in_proportion(net, held, plain, tally)
    else:
        table, _, notices = await _steady(net, held, tally, model.reading_noise)
    # Of a sensor that never passed its limit or never moved, the time effect tells nothing.
    still = _still(plain)
    if round(tally.timed) and 0 < round(tally.still) <= _FEW_STILL * round(tally.sensors):
        plain = replace(plain, error=plain.error + still * await _usual_variance(net, plain.where(~still)))
    else:
        still[:] = False
    rows = np.arange(len(plain)) + len(plain) * (plain.censored | still)
    return Observations.joined([table, plain]).where(rows), notices


def _still(plain: Observations) -> Mask:
    """Such a sensor may be stuck. Then its readings are worth one, taken at any time."""
    return unchanging(plain.count, plain.average, plain.scatter) & ~plain.censored


async def _usual_variance(net: Neighbourhood, plain: Observations) -> float:
    """Of a sensor's readings: by the mean of the logarithms, which a few wild ones hardly move."""
    rows = plain.where((plain.count > 1) & (plain.scatter > 0))
    logs, count = await net.sum(np.array([np.log(rows.scatter / (rows.count - 1)).sum(), len(rows)]))
    return math.exp(logs / round(count)) if round(count) else 0.0


async def _in_proportion(
    net: Neighbourhood, held: HeldReadings, plain: Observations, tally: _Tally
) -> tuple[Observations, list[Notice]]:
    """Energies differ by orders of magnitude, so what they share in time is a factor."""
    size = np.where(plain.count > 0, plain.average, 1)
    relative = replace(held, table=_times(held.table, 1 / size[held.table.sensor]))
    table, noise, notices = await _steady(
        net, relative, tally._replace(levels=np.array([tally.sensors])), None
    )
    before = relative.by_sensor(noise).average
    # The factor of the effect, over the sensor's own record.
    factor = np.maximum(1 + before - table.average, _LEAST_SHARE)
    return _times(replace(table, average=before), size / factor), notices


def _times(table: Observations, factor: Vector) -> Observations:
    square = np.square(factor)
    return replace(
        table, average=factor * table.average, scatter=square * table.scatter, error=square * table.error
    )


async def _steady(
    net: Neighbourhood, held: HeldReadings, tally: _Tally, given: float | None
) -> tuple[Observations, float | None, list[Notice]]:
    """A row for each sensor without the time effect, and the σ² by which its readings were weighed."""
    timed, with_errors = round(tally.timed) > 0, round(tally.with_errors) > 0
    found, notices = TimeEffect(held, np.zeros(len(held.places)), 0, []), list[Notice]()
    weights_open = with_errors and given is None
    if timed:
        net, rows = net.slim(), Timed(held)  # the effect's sums are long
        cadence = await find_cadence(net, rows, tally.seconds / tally.timed)
        notices = await checks.about_visits(net, rows, cadence, tally.levels / tally.sensors)
        if cadence.spacing:
            net.note("time effect")
            bins = await agree_on_bins(net, rows, cadence)
            found = await take_out_time_effect(net, rows, cadence, bins, given) or found
            if found.parameters and weights_open:
                noise = await _noise_beside_errors(net, found.steady, tally.repeats - found.parameters)
                found = await take_out_time_effect(net, rows, cadence, bins, noise) or found
    freedom, noise = tally.repeats - found.parameters, given
    if weights_open:
        noise = await _noise_beside_errors(net, found.steady, freedom)
    table = found.steady.by_sensor(noise)
    scatter = table.scatter
    if noise is not None:  # σ² Σw(x − x̄)², which pools to σ² as the scatter of equal readings does
        scatter = np.where(table.error > 0, scatter * (noise / table.reading_variance(noise)), scatter)
    if found.parameters:  # the fit pools the scatter by the readings' own degrees of freedom
        scatter = scatter * (tally.repeats / freedom)
    error = table.error + found.error[table.sensor]
    return replace(table, scatter=scatter, error=error), noise, notices + found.notices


async def _noise_beside_errors(net: Neighbourhood, held: HeldReadings, freedom: int) -> float:
    """The σ² at which the weighted scatter within sensors equals its degrees of freedom (Paule and Mandel)."""

    def weighted_scatter(noise: float) -> float:
        table = held.by_sensor(noise)
        return float((table.scatter / table.reading_variance(noise)).sum())

    if not freedom:
        return 0.0
    (plain,) = await net.sum(held.by_sensor(None).scatter.sum(keepdims=True))
    if not plain:
        return 0.0
    tried = plain / freedom * _SHARES
    # Between two that were tried, 1 / Σw(x − x̄)² is nearly straight. Gossip adds up only numbers of one size well.
    squares = await net.sum(np.minimum([weighted_scatter(noise) for noise in tried], 1e3 * freedom))
    return float(np.interp(1 / freedom, 1 / np.maximum(squares, 1e-100), tried))
