"""Estimates whatever the user left out of the terms over time, by the search that serves one map."""

import math
from dataclasses import replace

import numpy as np

from ...model.arrays import Mask, Vector
from ...model.covariance.kernels import FAMILIES
from ...model.fitting import starts
from ...model.fitting.guesses import NOISE, Lengths, Unknowns
from ...model.fitting.likelihood import Blocks, Likelihood
from ...model.fitting.search import Batch, SearchOverTime
from ...model.geometry.distances import diameter, spacing
from ...model.model import Model
from ...model.notices import model as notices
from ...model.notices.notice import Notice
from ...model.observations import Observations
from ..fit.covariance import FittedCovariance
from ..fit.scoring import follow
from ..network.neighbourhood import Neighbourhood
from .rows import gather_rows
from .timeline import Timeline, quantile

_WILD = 200.0  # times the usual scatter of a cell
_ROUNDING = 1e-13
_FURTHEST = 1e3  # std: a wilder cell counts as this
_WIDEST = 30  # diameters, for a term's range: what all places share is a term too
_PULL_TO_SCATTER = 4.0
_OFTEN_STILL = 0.2  # of the rows
_FEW_CELLS = 100


async def fit_terms(
    net: Neighbourhood, model: Model, timeline: Timeline, cells: Observations, residual: Vector
) -> FittedCovariance:
    """`residual` is each cell's average less the first guess of the mean."""
    time, noise, layout = model.settings.time, model.settings.noise.variance, net.layout
    assert time is not None and time.step is not None
    net.note("kernel")
    variance, scatter = await _variance(net, cells, residual), await _scatter(net, timeline, cells)
    standard = (residual / variance**0.5).clip(-_FURTHEST, _FURTHEST)
    blocks = await gather_rows(net, timeline, cells, standard, time.step)
    still = _still(blocks)  # an error of exactly 0 makes a variance of 0 infinitely likely
    unchanged, rows = np.round(await net.sum(np.array([still.sum(), len(still)], dtype=np.float64))).tolist()
    likelihood = Likelihood(blocks[~still], layout.positions, layout.sensors, robust=True)

    async def likelihood_for(batch: Batch) -> Likelihood:
        return likelihood

    across = diameter(layout.tree) or 1.0
    gap = spacing(layout.tree, 2) or across / 100
    unknowns = Unknowns(
        variance=variance,
        distance=gap,
        lengths=Lengths(gap, gap, _WIDEST * across),
        noise=noise,
        rows=round(rows - unchanged),
        # Readings scatter within a step by their noise and by the field's change, so that bounds the noise.
        lean={} if scatter is None else {NOISE: -_PULL_TO_SCATTER},
        noisiest=scatter or math.inf,
        step=time.step,
        steps=len(timeline),
    )
    usual = (
        []
        if time.terms
        else starts.usual_terms(model.family() or FAMILIES["askey"], time.step, len(timeline))
    )
    start = starts.over_time(
        {str(place): term for place, term in enumerate(usual)} | model.terms(), unknowns, across
    )
    key = "search", repr(unknowns), model.settings.time
    found = await follow(
        net, key, lambda: SearchOverTime(unknowns, start, prune=bool(usual)).run(), likelihood_for
    )

    estimated = {"time.terms": any(label for label, _ in start.point), "noise.variance": noise is None}
    said = _notices(timeline, unchanged / max(rows, 1))
    return FittedCovariance(
        replace(found.covariance, anisotropy=model.settings.kernel.stretch),
        [key for key, applies in estimated.items() if applies],
        said if found.converged else [*said, notices.fit_not_converged()],
        hint={},
        converged=found.converged,
    )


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
