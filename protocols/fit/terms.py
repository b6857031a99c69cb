"""Estimates whatever the user left out of the terms over time, by the search that serves one map.

The rows of the likelihood are a sample of cells. All agents take the same sample of steps, the anchors. A cell at an
anchor is given its sensor's nearest predecessors in that step, its nearest neighbours just before, and its sensor's
own past. At some anchors that past ends long before, as at the end of a gap or at a new station: only those rows tell
of what is slow or lasts. At others the whole network is silent for some steps, as in a forecast: those tell of what
all sensors share.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ...model.arrays import Array, Indices, Mask, Matrix, Vector
from ...model.fitting import starts
from ...model.fitting.guesses import NOISE, Lengths, Unknowns, printed
from ...model.fitting.likelihood import BlockPlaces, Blocks, Likelihood
from ...model.fitting.rows import CELLS, Sample
from ...model.fitting.search import Batch, SearchOverTime
from ...model.geometry.distances import diameter, nearest_earlier, shuffled_ranks, spacing
from ...model.kernels import DAY, FAMILIES, Covariance
from ...model.layout import Layout
from ...model.model import Model
from ...model.notices import model as notices
from ...model.notices.notice import Notice
from ...model.observations import Observations
from ..census import Timeline, quantile
from ..network.exchange import Channel, Pattern
from ..network.neighbourhood import Neighbourhood
from ..witnesses import circles_of
from .covariance import FittedCovariance
from .remembered import as_hint, digest_of, recalled
from .scoring import follow

_WILD = 200.0  # times the usual scatter of a cell
_ROUNDING = 1e-13
_FURTHEST = 1e3  # std: a wilder cell counts as this
_WIDEST = 30  # diameters, for a term's range: what all places share is a term too
_LEAST_LASTING = 4.0  # gaps, for the lasting pattern's range: a finer one would take in the sensors' offsets
_PULL_TO_SCATTER = 4.0
_OFTEN_STILL = 0.2  # of the rows
_FEW_CELLS = 100


async def fit_terms(
    net: Neighbourhood,
    model: Model,
    whole: Timeline,
    cells: Observations,
    residual: Vector,
    hint: dict[str, float],
) -> FittedCovariance:
    """On the settled steps. `residual` is each cell's average less the first guess of the mean."""
    time, noise, layout = model.settings.time, model.settings.noise.variance, net.layout
    assert time is not None and time.step is not None
    net.note("kernel")
    timeline = whole.settled
    settled = cells.step < timeline.steps.stop
    cells, residual = cells.where(settled), residual[settled]
    variance, scatter = await _variance(net, cells, residual), await _scatter(net, timeline, cells)
    standard = (residual / variance**0.5).clip(-_FURTHEST, _FURTHEST)
    blocks, turn = await gather_rows(net, timeline, cells, standard, time.step)
    still = _still(blocks)  # an error of exactly 0 makes a variance of 0 infinitely likely
    unchanged, rows, *marks = await net.sum(np.r_[still.sum(), len(still), _marks(blocks, layout)])
    unchanged, rows = round(unchanged), round(rows)
    likelihoods: dict[Sample, Likelihood] = {}

    async def likelihood_for(batch: Batch) -> Likelihood:
        if batch.sample not in likelihoods:
            scored = ~still & (turn < batch.sample.rows)
            places = BlockPlaces(layout.positions, layout.sensors)
            likelihoods[batch.sample] = Likelihood(blocks[scored], places, robust=True)
        return likelihoods[batch.sample]

    across = diameter(layout.tree) or 1.0
    gap = spacing(layout.tree, 2) or across / 100
    unknowns = Unknowns(
        variance=variance,
        distance=gap,
        lengths=Lengths(gap, gap, _WIDEST * across),
        noise=noise,
        rows=rows - unchanged,
        # Readings scatter within a step by their noise and by the field's change, so that bounds the noise.
        lean={} if scatter is None else {NOISE: -_PULL_TO_SCATTER},
        noisiest=scatter or math.inf,
        step=time.step,
        steps=len(timeline),
        least_lasting=_LEAST_LASTING,
    )
    usual = (
        [] if time.terms else starts.usual_terms(model.family() or FAMILIES["askey"], time.step, len(whole))
    )
    start = starts.over_time(
        {str(place): term for place, term in enumerate(usual)} | model.terms(), unknowns, across
    )
    forms = [(term.family.name, term.time.kind, term.joins, term.numbers()) for term in start.terms.values()]
    digest = digest_of(repr((unknowns, forms, [f"{mark:.10g}" for mark in marks])).encode())
    key = "search", repr(unknowns), model.settings.time
    found = recalled(hint, digest, model) or await follow(
        net, key, lambda: SearchOverTime(unknowns, start, prune=bool(usual)).run(), likelihood_for
    )

    estimated = {"time.terms": any(label for label, _ in start.point), "noise.variance": noise is None}
    said = _notices(timeline, unchanged / max(rows, 1))
    return FittedCovariance(
        replace(_restricted(found.covariance, model, len(layout)), anisotropy=model.settings.kernel.stretch),
        [key for key, applies in estimated.items() if applies],
        said if found.converged else [*said, notices.fit_not_converged()],
        hint=as_hint(found, digest, model),
        converged=found.converged,
    )


def _restricted(found: Covariance, model: Model, sensors: int) -> Covariance:
    """What lasts is seen once at each sensor, and the guess of a mean with p unknowns may have taken p of those.

    So its fitted variances are put on N − p degrees of freedom. Else γ's intervals are too narrow with few sensors.
    """
    spent = min(len(model.settings.mean.parameters or ()), sensors / 2)
    given = {term.variance for term in model.terms().values()}
    terms = [
        replace(term, variance=printed(term.variance * sensors / (sensors - spent)))
        if spent and term.lasting and term.variance not in given
        else term
        for term in found.terms
    ]
    return replace(found, terms=tuple(terms))


async def _variance(net: Neighbourhood, cells: Observations, residual: Vector) -> float:
    """By a high quantile, which neither wild readings move, nor a night or a drought that holds most of the cells."""
    sizes = np.abs(residual)
    count, size = await quantile(net, sizes[sizes > _ROUNDING * np.abs(cells.average)], 0.8)
    return (size / 1.28) ** 2 if count else 1e-20


async def _scatter(net: Neighbourhood, timeline: Timeline, cells: Observations) -> float | None:
    """The variance of readings within a cell, beyond their own errors. A wild cell counts as a merely bad one."""
    cells = cells.where(cells.count > 1)
    repeats = cells.count - 1
    each = cells.scatter / repeats
    own = np.array([repeats.sum(), np.count_nonzero(each), np.log(each[each > 0]).sum()], dtype=np.float64)
    freedom, varying, logs = await net.sum(own)
    # A few doubled cells say little, and rows that a file holds twice say nothing.
    if freedom < 0.2 * timeline.cells.sum() or varying < 0.05 * timeline.cells.sum():
        return None
    each = np.minimum(each, _WILD * math.exp(logs / varying)) - cells.error * cells.count
    pooled = float((await net.sum(np.array([each @ repeats])))[0] / freedom)
    return pooled if pooled > 0 else None


def _marks(blocks: Blocks, layout: Layout) -> Vector:
    """Sums that change with anything in the rows, and with the place of any sensor that they read."""
    weight = np.cos(layout.rank[blocks.place] + _GOLDEN * blocks.time)
    positions = layout.positions @ np.cos(np.arange(layout.positions.shape[1]))
    tables = blocks.count, blocks.error, blocks.columns[..., -1], positions[blocks.place]
    return np.array([np.vdot(weight, table) for table in tables], dtype=np.float64)


def _still(blocks: Blocks) -> Mask:
    """The rows whose predicted cell equals the newest that they see: all as new as the third newest."""
    time, residual = np.where(blocks.count[:, :-1] > 0, blocks.time[:, :-1], -1), blocks.columns[..., -1]
    third = np.sort(time)[:, -3:-2]
    differs = (time >= third) & (residual[:, :-1] != residual[:, -1:])
    return (third[:, 0] >= 0) & ~differs.any(axis=1)


def _notices(timeline: Timeline, still: float) -> list[Notice]:
    cells, steps = int(timeline.cells.sum()), int(np.count_nonzero(timeline.cells))
    if steps < 3:
        return [notices.few_steps(steps)]
    if cells < _FEW_CELLS:
        return [notices.few_cells(cells)]
    return [notices.often_still(still)] if still > _OFTEN_STILL else []


_PREDECESSORS, _NEIGHBOURS = 12, 4
_OWN_LAGS = (0, 1, 2, 3, 5, 9, 15, 29)  # before the last own cell that a row may see
_AFTER_A_GAP = 0.3  # the share of anchors
_FORECASTS, _HORIZON = 0.2, 64  # their share of anchors, and how many steps ahead they reach
# The first sensors of the random order lie far apart and tell of long ranges, so more are sampled.
_EARLY = 100
_GOLDEN = (5**0.5 - 1) / 2


class Circle(NamedTuple):
    """For each sensor of a layout, the sensors that its rows read. Where there are too few, it reads itself."""

    predecessors: Indices
    neighbours: Indices
    pattern: Pattern


async def gather_rows(
    net: Neighbourhood, timeline: Timeline, history: Observations, residual: Vector, step: float
) -> tuple[Blocks, Vector]:
    """The own rows, and their turns in the sample.

    One exchange brings the neighbours' last cells at each anchor, one and two steps before, and at the gap.
    """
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
    row, anchor, turn = await _sample(net, present)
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
    sensors, found = map(np.hstack, zip(*parts, strict=True))
    return _blocks(sensors, found, step), turn


def _anchors(timeline: Timeline, sensors: int) -> tuple[Indices, Indices, Mask]:
    """Their steps, how far back a sensor's own past ends at each, and which are forecasts."""
    size = int(np.clip(8 * CELLS.rows // sensors, 32, CELLS.rows))
    anchors = timeline.sample(min(size, int(np.count_nonzero(timeline.cells))))
    even = np.arange(len(anchors)) * _GOLDEN % 1
    power = np.ceil((even - 1 + _AFTER_A_GAP) / _AFTER_A_GAP * np.log2(4 * len(timeline)))
    forecast = np.arange(len(anchors)) * 2**0.5 % 1 < _FORECASTS
    power = np.where(forecast, np.floor(even * np.log2(min(_HORIZON, len(timeline)))), np.maximum(power, 0))
    return anchors, 2 ** power.astype(np.int64), forecast


async def _sample(net: Neighbourhood, present: Array) -> tuple[Indices, Indices, Vector]:
    """About `CELLS.rows` of the network's cells at the anchors, whoever owns them: their own sensors and anchors.

    Also their turns: about n have one below n.
    """
    rank, anchors = net.layout.rank[net.own], present.shape[1]
    weight = present / (rank[:, None] + _EARLY)
    total = float((await net.sum(weight.sum(keepdims=True).ravel()))[0])
    lot = (shuffled_ranks(anchors, net.layout.seed) / anchors + rank[:, None] * _GOLDEN) % 1
    turn = lot * float(np.float32(total)) * (rank[:, None] + _EARLY)
    row, anchor = np.nonzero(present & (turn < CELLS.rows))
    return row, anchor, turn[row, anchor]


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
    neighbours = circles_of(layout)[:, 1 : _NEIGHBOURS + 1]
    read = np.hstack([predecessors, neighbours])
    reader = np.repeat(np.arange(len(layout)), read.shape[1])
    return Circle(predecessors, neighbours, Pattern(len(layout), reader, read.ravel()))


def _predecessors(positions: Matrix, rank: Indices) -> Indices:
    order, size = np.argsort(rank), len(rank)
    near = nearest_earlier(
        lambda end: cKDTree(positions[order[:end]]), size, positions, min(_PREDECESSORS, size - 1), rank
    )
    return np.where(near < 0, np.arange(size)[:, None], order[near])
