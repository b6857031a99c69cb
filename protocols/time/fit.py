"""Fits the terms and the noise by Fisher's scoring, with one sum for each step."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.arrays import Vector
from ...model.covariance.kernels import FAMILIES
from ...model.field import BAND
from ...model.geometry.distances import diameter, spacing
from ...model.model import Model
from ...model.observations import Observations
from ...model.time.likelihood import Likelihood, Score
from ...model.time.terms import LASTING, Term, with_nugget
from ...model.time.unknowns import Extents, TermSearch, usual_terms
from ..network.neighbourhood import Neighbourhood
from .rows import gather_rows
from .timeline import Timeline, quantile

_PASSES = 60
_SETTLED = 0.3  # a gain in deviance that is not worth another sum
_NEEDED = 10.0  # what a term must gain to earn its place in the filter's state
_WILD = 200.0  # times the usual scatter of a cell
_ERRORS = 2.0 ** np.arange(-3, 5, 1 / 16)  # the sizes at which they are counted, in std
_ROUNDING = 1e-13
_FURTHEST = 1e3  # std: a wilder cell counts as this, or it would swamp the information matrix
_OFTEN_STILL = 0.2  # of the rows
_ENOUGH_ROWS = 400  # to tell how wide the band must be
_FEW_CELLS = 100


class FittedTerms(NamedTuple):
    terms: list[Term]  # without the nugget's
    noise: float
    fitted: list[str]  # the config keys that the network estimated
    warnings: list[str]


class _Optimum(NamedTuple):
    search: TermSearch
    point: Vector
    deviance: float


async def fit_terms(
    net: Neighbourhood, model: Model, timeline: Timeline, history: Observations, residual: Vector
) -> FittedTerms:
    """`residual` is each cell's average less the first guess of the mean."""
    time, noise = model.settings.time, model.settings.noise.variance
    assert time is not None and time.step is not None
    given = [Term.of(term, model) for term in time.terms or ()]
    extents = await _extents(net, timeline, history, residual, time.step)
    terms = given or usual_terms(model.family() or FAMILIES["askey"], extents)
    search = TermSearch(with_nugget(terms, model), noise, extents)
    if not search.free.any():
        return FittedTerms(terms, noise or 0.0, [], [])

    net.note("terms")
    furthest = _FURTHEST * extents.variance**0.5
    blocks = await gather_rows(net, timeline, history, residual.clip(-furthest, furthest), time.step)
    # An error of exactly 0 makes a variance of 0 infinitely likely.
    still = blocks.still()
    shares = np.round(await net.sum(np.array([still.sum(), len(still)], dtype=np.float64)))
    likelihood = Likelihood(blocks.where(~still), net.layout.positions, time.step)
    best = await _descend(net, likelihood, search, search.start)
    while not given and (simpler := await _simplified(net, likelihood, best)) is not None:
        best = simpler
    found, fitted_noise = best.search.at(best.point)
    if search.scales_freely:
        factor = await _widening(net, likelihood, found, fitted_noise)
        found = [replace(term, variance=term.variance * factor) for term in found]
        fitted_noise *= factor
    fitted = ["time.terms"] * bool(search.free[1:].any()) + ["noise.variance"] * (noise is None)
    return FittedTerms(
        found[:-1] if model.settings.noise.nugget else found,
        fitted_noise,
        fitted,
        _warnings(timeline, float(shares[0] / max(shares[1], 1))),
    )


async def _extents(
    net: Neighbourhood, timeline: Timeline, history: Observations, residual: Vector, step: float
) -> Extents:
    # A high quantile is moved neither by wild readings nor by a night or a drought that holds most of the cells.
    sizes = np.abs(residual)
    cells, size = await quantile(net, sizes[sizes > _ROUNDING * np.abs(history.average)], 0.8)
    variance = (size / 1.28) ** 2 if cells else 1e-20
    across = diameter(net.layout.tree) or 1.0
    near = spacing(net.layout.tree, 2) or across / 100
    return Extents(variance, await _scatter(net, timeline, history), near, across, step, step * len(timeline))


async def _scatter(net: Neighbourhood, timeline: Timeline, history: Observations) -> float | None:
    """The variance of readings within a cell, beyond their own errors. A wild cell counts as a merely bad one."""
    cells = history.where(history.count > 1)
    repeats = cells.count - 1
    each = cells.scatter / repeats
    totals = await net.sum(
        np.array([repeats.sum(), np.count_nonzero(each), np.log(each[each > 0]).sum()], dtype=np.float64)
    )
    # A few doubled cells say little, and rows that a file holds twice say nothing.
    if totals[0] < 0.2 * timeline.cells.sum() or totals[1] < 0.05 * timeline.cells.sum():
        return None
    each = np.minimum(each, _WILD * math.exp(totals[2] / totals[1])) - cells.error * cells.count
    pooled = float((await net.sum(np.array([each @ repeats])))[0] / totals[0])
    return pooled if pooled > 0 else None


async def _descend(net: Neighbourhood, likelihood: Likelihood, search: TermSearch, point: Vector) -> _Optimum:
    async def score(point: Vector) -> Score:
        return search.penalised(point, await net.sum_parts(likelihood.score(*search.at(point))))

    best, damping = await score(point), 0.3
    for _ in range(_PASSES):
        trial, promise = search.stepped(point, best, damping)
        net.note("terms", promise)
        if promise < _SETTLED:
            break
        found = await score(trial)
        gain = best.deviance - found.deviance
        damping = damping * 8 + 1 if gain < promise / 4 else max(damping / 3, 0.05)
        if gain > 0:
            point, best = trial, found
    return _Optimum(search, point, best.deviance)


async def _simplified(net: Neighbourhood, likelihood: Likelihood, best: _Optimum) -> _Optimum | None:
    """The fit without its least needed terms, if that is nearly as good. Lasting terms cost the filter nothing."""
    terms, noise = best.search.at(best.point)
    tried = [at for at, term in enumerate(terms) if term.course != LASTING]
    rivals = [terms, *(terms[:at] + terms[at + 1 :] for at in tried)]
    deviance = await net.sum(np.array([likelihood.residuals(rival, noise)[1] for rival in rivals]))
    losses = sorted(zip(np.round(deviance[1:] - deviance[0], 3).tolist(), tried, strict=True))
    needed = next((at for _, at in reversed(losses) if not terms[at].own), None)
    losses = [(loss, at) for loss, at in losses if at != needed]
    if not losses:
        return None
    search, point = best.search.without({at for loss, at in losses if loss < 1} or {losses[0][1]}, best.point)
    simpler = await _descend(net, likelihood, search, point)
    return simpler if simpler.deviance < best.deviance + _NEEDED else None


async def _widening(net: Neighbourhood, likelihood: Likelihood, terms: list[Term], noise: float) -> float:
    """The factor on all variances with which the band holds 95% of the rows. It does not move the mean."""
    rows, size = await quantile(net, np.abs(likelihood.residuals(terms, noise)[0]), 0.95, _ERRORS)
    return max(1.0, size / BAND) ** 2 if rows >= _ENOUGH_ROWS else 1.0


def _warnings(timeline: Timeline, still: float) -> list[str]:
    cells, steps = int(timeline.cells.sum()), np.count_nonzero(timeline.cells)
    if steps < 3:
        return [
            f"The readings fall in {steps} step(s), too few to tell how the field changes. Make time.step finer, "
            "or remove [time] for one map."
        ]
    if cells < _FEW_CELLS:
        return [f"The terms were fitted on only {cells} cells, so take them and the band as rough."]
    if still > _OFTEN_STILL:
        return [
            f"In about {still:.0%} of the cells nothing changes, as at night or in dry weather. The terms were fitted "
            "on the others, and serve all steps, so the band is too wide while all is still."
        ]
    return []
