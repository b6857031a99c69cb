"""Finds readings that do not suit the model, from sums. No estimate depends on this."""

import numpy as np
from scipy.special import fdtrc

from ...model.arrays import Vector
from ...model.notices import readings as said
from ...model.notices.notice import Notice
from ..network.neighbourhood import Neighbourhood
from .time_effect import STRETCHES, STRONG, Cadence, Timed

_CHANCE = 0.01  # that the readings of a survey on a steady day seem to go with their times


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
    count = np.round(table[0])
    squares = table[1].sum()
    totals = table[2:]
    size = table.shape[1]
    total = squares - np.square(totals.sum(axis=1)).sum() / visits
    within = max(squares - (np.square(totals) / count).sum(), 1e-12 * squares)
    if size < 2 or total <= 1e-9 * squares:
        return []
    share = 1 - within / (visits - size) / (total / (visits - 1))
    ratio = (total - within) / (size - 1) / (within / (visits - size))
    if share <= STRONG or fdtrc(size - 1, visits - size, ratio) > _CHANCE:
        return []
    return [said.visited_in_turn(round(share, 2))]
