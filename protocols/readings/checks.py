"""Finds readings that do not suit the model, from sums. No estimate depends on this."""

import numpy as np
from scipy.special import fdtrc

from ...model.arrays import Vector
from ...model.cautions import Histogram, about_range, gathers_at_north
from ...model.layout import Layout
from ...model.notices import readings as said
from ...model.notices.notice import Notice
from ...model.observations import Observations
from ...model.transform import TURN, Transform
from ..network.exchange import Channel, Pattern
from ..network.neighbourhood import Neighbourhood
from .time_effect import STRETCHES, STRONG, Cadence, Timed

_NEIGHBOURS = 3
_CHANCE = 0.01  # that the readings of a survey on a steady day seem to go with their times


async def about_values(net: Neighbourhood, readings: Histogram, averages: Observations) -> list[Notice]:
    """`averages` has a row for each own sensor. This takes no message unless the readings fill a turn."""
    if readings.settings.scale != "angle":
        fill_a_turn = readings.settings.scale in ("auto", "linear") and readings.at_ends() > 1
        if gathers_at_north(readings) or (fill_a_turn and await _jumps_by_turns(net, averages)):
            return [said.like_directions()]
    return about_range(readings)


async def _jumps_by_turns(net: Neighbourhood, averages: Observations) -> bool:
    """Whether neighbours differ by nearly a turn more often than by about half of one, as where a wind passes north."""
    layout = net.layout
    if len(layout) < 2 * _NEIGHBOURS:
        return False
    channel = Channel.of(net, layout.shared("nearest sensors", lambda: _nearest(layout)))
    count, average = (await channel.exchange(np.column_stack([averages.count, averages.average]))).T
    both = (count[channel.reads.row] > 0) & (count[channel.column] > 0)
    row, other = channel.reads.row[both], channel.column[both]
    turns = (average[row] - average[other]) / TURN
    high, low = row[turns > 0.8], row[turns < -0.8]
    halves = np.count_nonzero(np.abs(np.abs(turns) - 0.5) < 0.2)
    own = [len(np.unique(high)), len(np.unique(low)), len(high) + len(low) - halves]
    highs, lows, excess = np.round(await net.sum(np.array(own, dtype=np.float64)))
    # One broken sensor jumps against all its neighbours, so it takes two at either end.
    return bool(min(highs, lows) >= 2 and excess > 0)


def _nearest(layout: Layout) -> Pattern:
    near = np.asarray(layout.tree.query(layout.positions, k=_NEIGHBOURS + 1)[1], dtype=np.int64)
    return Pattern(len(layout), np.repeat(np.arange(len(layout)), _NEIGHBOURS + 1), near.ravel())


def own_means(transform: Transform, averages: Observations) -> Vector:
    """The sums over the own sensors of their averages taken back from the scale, and of their plain means.

    A plain mean follows from the scatter: exactly on the root scale, and for lognormal readings on the log scale.
    """
    scale, rows = transform.settings.scale, averages.where(averages.count > 0)
    if scale not in ("log", "sqrt"):
        return np.zeros(2)
    variance = rows.scatter / rows.count
    plain = (
        rows.average + np.minimum(variance / 2, 10) if scale == "log" else np.sqrt(rows.average**2 + variance)
    )
    return np.array([transform.unbounded(rows.average).sum(), transform.unbounded(plain).sum()])


def about_means(readings: Histogram, means: Vector) -> list[Notice]:
    """The mean of roots or logarithms, taken back, lies below the plain mean: far below, for daily rain."""
    typical, plain = means.tolist()
    if not readings.all_within(0, np.inf) or plain <= 0 or typical >= (1 - STRONG) * plain:
        return []
    return [said.below_plain_mean(readings.settings.scale, round(max(typical / plain, 0), 2))]


async def about_visits(net: Neighbourhood, timed: Timed, cadence: Cadence, level: Vector) -> list[Notice]:
    """Where no sensor stays for long, as in a survey, nothing tells a change in time from the field.

    `level` is near the readings of each quantity, and spares digits.
    """
    longest = cadence.length / STRETCHES
    if not longest or cadence.record > longest:
        return []
    sensors, first, rows = np.unique(timed.sensor, return_index=True, return_counts=True)
    stays = np.count_nonzero(timed.time[first + rows - 1] - timed.time[first] > longest)
    staying, visits = np.round(await net.sum(np.array([stays, len(sensors)], dtype=np.float64)))
    if staying or (size := min(STRETCHES, int(visits) // 4)) < 2:
        return []
    # Rounded first, since an even survey has visits right on the borders.
    into = np.round(((timed.time[first] - cadence.middle) / cadence.length + 0.5) * size, 6)
    stretch = np.floor(into).clip(0, size - 1).astype(np.int64)
    values = np.array([timed.means(each)[sensors] for each in timed.values]) - level[:, None]
    terms = [np.ones(len(sensors)), np.square(values).sum(axis=0), *values]
    table = await net.sum(np.array([np.bincount(stretch, each, size) for each in terms], dtype=np.float64))
    table = table[:, table[0] > 0.5]
    count, squares, totals, size = np.round(table[0]), table[1].sum(), table[2:], table.shape[1]
    total = squares - np.square(totals.sum(axis=1)).sum() / visits
    within = max(squares - (np.square(totals) / count).sum(), 1e-12 * squares)
    if size < 2 or total <= 1e-9 * squares:
        return []
    share = 1 - within / (visits - size) / (total / (visits - 1))
    ratio = (total - within) / (size - 1) / (within / (visits - size))
    if share <= STRONG or fdtrc(size - 1, visits - size, ratio) > _CHANCE:
        return []
    return [said.visited_in_turn(round(share, 2))]
