"""Each agent holds its sensors' cells against those of their nearest neighbours, step by step."""

from typing import NamedTuple

import numpy as np

from ...model.arrays import Array, Indices, Mask, Vector, distinct
from ...model.covariance.outliers import cross_examine
from ...model.layout import Layout
from ...model.observations import Observations
from ...model.time import strays
from ...model.time.process import SpaceTimeModel
from ..network.exchange import Channel, Pattern
from ..network.neighbourhood import Neighbourhood
from .rows import others_nearest
from .timeline import Timeline

_USUAL_STEPS = 200  # that a sensor's usual difference from its neighbours is taken from
_STEPS_AT_ONCE, _CELLS_AT_ONCE = 1_024, 2_000_000
_JITTER = 1e-9


class Verdict(NamedTuple):
    """For each own cell."""

    score: Vector
    strayed: Mask


async def find_strays(
    net: Neighbourhood, model: SpaceTimeModel, timeline: Timeline, history: Observations
) -> Verdict:
    """A sensor may stick, or stray from its usual place among its neighbours, or that place may be amiss."""
    layout, score, lively = net.layout, np.zeros(len(history)), np.zeros(len(history))
    if len(layout) <= strays.FEWEST_WITNESSES:
        return Verdict(score, score > 0)
    net.note("suspects")
    circles, pattern = layout.shared("witnesses in time", lambda: _circles(layout))
    channel = Channel.of(net, pattern)
    columns, positions = channel.places(circles[net.own]), layout.positions[circles[net.own]]
    residual = history.average - model.prior.value(layout.sites[net.own])[history.sensor]
    noise = model.covariance.noise / history.count + history.error
    cells, rows = np.column_stack([np.ones(len(history)), residual, noise]), np.arange(len(net.own))

    async def around(steps: Indices) -> Array:
        return await channel.exchange(history.spread(cells, rows, steps))

    sample = await around(distinct(timeline.sample(_USUAL_STEPS)))
    usual = await channel.exchange(np.array([_usual(sample[circle]) for circle in columns], dtype=np.float64))
    least = _JITTER * sum(term.variance for term in model.covariance.terms)
    passing = [term for term in model.covariance.terms if not term.lasting]
    starts = np.searchsorted(history.sensor, np.arange(len(rows) + 1))
    occupied = timeline.first + np.flatnonzero(timeline.cells)
    size = int(np.clip(_CELLS_AT_ONCE // np.bincount(layout.owner).max(), 1, _STEPS_AT_ONCE))
    for steps in np.split(occupied, range(size, len(occupied), size)):
        known = await around(steps)
        for row, circle in enumerate(columns):
            present, values, noises = known[circle].T
            covariance = strays.covariances(passing, positions[row], least)[0]
            found = strays.scores(covariance, values - usual[circle], noises, present > 0)
            own = history.step[starts[row] : starts[row + 1]]
            first, last = starts[row] + np.searchsorted(own, [steps[0], steps[-1] + 1])
            score[first:last] = found[present[:, 0] > 0]
            lively[first:last] = strays.liveliness(values[:, 1:], present[:, 1:] > 0)[present[:, 0] > 0]

    blocks = strays.covariances(model.covariance.terms, positions, least + model.covariance.noise)
    lasting, amiss = cross_examine(blocks, usual[columns], 1.0, len(layout))
    score = np.where(amiss[history.sensor], lasting[history.sensor], score)
    stuck = strays.stuck(history.sensor, history.average, lively)
    return Verdict(score, strays.strayed(history.sensor, score) | stuck | amiss[history.sensor])


def _usual(circle: Array) -> float:
    """The median of a sensor's cells less the median of its neighbours'."""
    present, values = circle[..., 0].T > 0, circle[..., 1].T
    differences = values[:, 0] - strays.median_present(values[:, 1:], present[:, 1:])
    both = present[:, 0] & present[:, 1:].any(axis=1)
    return float(np.median(differences[both])) if both.any() else 0.0


def _circles(layout: Layout) -> tuple[Indices, Pattern]:
    """A row for each sensor: itself, then its witnesses."""
    sensors = np.arange(len(layout))
    circles = np.column_stack([sensors, others_nearest(layout, strays.WITNESSES)])
    return circles, Pattern(len(layout), np.repeat(sensors, circles.shape[1]), circles.ravel())
