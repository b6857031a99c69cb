"""The rows of the likelihood: a sample of cells, each with the cells that it is predicted from.

All agents take the same sample of steps, the anchors. A cell at an anchor is given its sensor's nearest
predecessors in that step, its nearest neighbours just before, and its sensor's own past. At some anchors that
past ends long before, as at the end of a gap or at a new station: only those rows tell of what is slow or lasts.
At others the whole network is silent for some steps, as in a forecast: those tell of what all sensors share.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ...model.arrays import Array, Indices, Mask, Matrix, Vector
from ...model.covariance.kernels import DAY
from ...model.fitting.likelihood import Blocks
from ...model.fitting.rows import CELLS
from ...model.geometry.distances import shuffled_ranks
from ...model.layout import Layout
from ...model.observations import Observations
from ...model.time.patches import nearest
from ..network.exchange import Channel, Pattern
from ..network.neighbourhood import Neighbourhood
from .timeline import Timeline

_PREDECESSORS, _NEIGHBOURS = 12, 4
_OWN_LAGS = (0, 1, 2, 3, 5, 9, 15, 29)  # before the last own cell that a row may see
_AFTER_A_GAP = 0.3  # the share of anchors
_FORECASTS, _HORIZON = 0.2, 64  # their share of anchors, and how many steps ahead they reach
_EARLY = (
    100  # the first sensors of the random order lie far apart and tell of long ranges, so more are sampled
)
_GOLDEN = (5**0.5 - 1) / 2


class Circle(NamedTuple):
    """For each sensor of a layout, the sensors that its rows read. Where there are too few, it reads itself."""

    predecessors: Indices
    neighbours: Indices
    pattern: Pattern


def others_nearest(layout: Layout, count: int) -> Indices:
    """For each sensor, the nearest others."""
    found = nearest(layout.tree, layout.positions, count + 1)
    last = np.argsort(found == np.arange(len(layout))[:, None], axis=1, kind="stable")
    return np.take_along_axis(found, last[:, :-1], 1)


async def gather_rows(
    net: Neighbourhood, timeline: Timeline, history: Observations, residual: Vector, step: float
) -> Blocks:
    """One exchange brings the neighbours' last cells at each anchor, one and two steps before, and at the gap."""
    layout = net.layout
    circle = layout.shared("circle", lambda: _circle(layout))
    anchors, gaps, forecast = _anchors(timeline, len(layout))
    cells = np.column_stack([history.step - timeline.first, history.count, residual, history.error])
    cells = np.vstack([cells, np.zeros(4)], dtype=np.float64)  # where `latest` finds none

    back = np.where(forecast, [gaps, gaps + 1, gaps + 3], [0 * gaps + 1, 0 * gaps + 2, np.maximum(gaps, 3)])
    steps = anchors[:, None] - np.column_stack([0 * gaps, *back])
    mine = cells[history.latest(np.arange(len(net.own))[:, None, None], steps)]
    channel = Channel.of(net, circle.pattern)
    known = await channel.exchange(mine)

    present = (mine[:, :, 0, 1] > 0) & (mine[:, :, 0, 0] == anchors - timeline.first)
    row, anchor = await _sample(net, present)
    sensor, at = net.own[row], anchor[:, None]
    before, around = circle.predecessors[sensor], circle.neighbours[sensor]
    day = max(1, round(DAY / step))
    lags = np.column_stack([gaps[:, None] + _OWN_LAGS, -(-gaps // day) * day, 0 * gaps])[anchor]
    live = ~forecast[anchor, None, None]
    parts = [
        (before, known[channel.places(before), at, 0] * (before != sensor[:, None])[..., None] * live),
        *((around, known[channel.places(around), at, place]) for place in (1, 2, 3)),
        (sensor[:, None] + 0 * lags, cells[history.latest(row[:, None], anchors[at] - lags)]),
    ]
    return _blocks(
        np.hstack([sensors for sensors, _ in parts]), np.hstack([found for _, found in parts]), step
    )


def _anchors(timeline: Timeline, sensors: int) -> tuple[Indices, Indices, Mask]:
    """Their steps, how far back a sensor's own past ends at each, and which are forecasts."""
    size = int(np.clip(8 * CELLS.rows // sensors, 32, CELLS.rows))
    anchors = timeline.sample(min(size, int(np.count_nonzero(timeline.cells))))
    even = np.arange(len(anchors)) * _GOLDEN % 1
    power = np.ceil((even - 1 + _AFTER_A_GAP) / _AFTER_A_GAP * np.log2(4 * len(timeline)))
    forecast = np.arange(len(anchors)) * 2**0.5 % 1 < _FORECASTS
    power = np.where(forecast, np.floor(even * np.log2(min(_HORIZON, len(timeline)))), np.maximum(power, 0))
    return anchors, 2 ** power.astype(np.int64), forecast


async def _sample(net: Neighbourhood, present: Array) -> tuple[Indices, Indices]:
    """About `CELLS.rows` of the network's cells at the anchors, whoever owns them: their own sensors and anchors."""
    rank, anchors = net.layout.rank[net.own], present.shape[1]
    weight = present / (rank[:, None] + _EARLY)
    total = float((await net.sum(weight.sum(keepdims=True).ravel()))[0])
    lot = (shuffled_ranks(anchors, net.layout.seed) / anchors + rank[:, None] * _GOLDEN) % 1
    row, anchor = np.nonzero(lot * float(np.float32(total)) < CELLS.rows * weight)
    return row, anchor


def _blocks(sensor: Indices, cells: Array, seconds: float) -> Blocks:
    """A sensor's last cell up to two steps may be the same one. It counts once."""
    step, count = cells[..., 0].astype(np.int64), cells[..., 1]
    key = np.where(count > 0, sensor << 32 | step, -1)
    kept = (count > 0) & ~np.triu(key[:, :, None] == key[:, None, :], 1).any(axis=2)
    return Blocks(
        sensor, step * kept * seconds, count * kept, cells[..., 3] * kept, (cells[..., 2] * kept)[..., None]
    )


def _circle(layout: Layout) -> Circle:
    predecessors = _predecessors(layout.positions, layout.rank)
    neighbours = others_nearest(layout, _NEIGHBOURS)
    read = np.hstack([predecessors, neighbours])
    reader = np.repeat(np.arange(len(layout)), read.shape[1])
    return Circle(predecessors, neighbours, Pattern(len(layout), reader, read.ravel()))


def _predecessors(positions: Matrix, rank: Indices) -> Indices:
    """Nearly the nearest sensors of lower rank: they are looked for among a few times as many."""
    order, size = np.argsort(rank), len(rank)
    found = np.repeat(np.arange(size)[:, None], min(_PREDECESSORS, size - 1), axis=1)
    while size > 1:
        ranks = np.arange(size // 2, size)[:, None]
        near = nearest(cKDTree(positions[order[:size]]), positions[order[ranks[:, 0]]], 3 * _PREDECESSORS)
        near = np.take_along_axis(near, np.argsort(near >= ranks, axis=1, kind="stable"), 1)[
            :, : found.shape[1]
        ]
        found[order[ranks[:, 0]], : near.shape[1]] = order[np.minimum(near, ranks)]
        size //= 2
    return found
