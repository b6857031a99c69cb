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
from ...model.time.cells import CellHistory
from ...model.time.likelihood import Likelihood, Score
from ...model.time.terms import LASTING, Term, with_nugget
from ...model.time.unknowns import Extents, TermSearch, usual_terms
from ..network.neighbourhood import Neighbourhood
from .rows import gather_rows
from .timeline import Timeline

_PASSES = 60
_SETTLED = 0.3  # a gain in deviance that is not worth another sum
_NEEDED, _DAILY_NEEDED = 2.0, 25.0  # what a term must gain to earn its place in the filter's state
_SIZES = 2.0 ** np.arange(-3, 5, 1 / 16)  # of errors in std, at which they are counted
_ENOUGH_ROWS = 400  # to tell how wide the band must be
_FEW_CELLS = 100


class FittedTerms(NamedTuple):
    terms: list[Term]  # without the nugget's
    noise: float
    fitted: list[str]  # the config keys that the network estimated
    warnings: list[str]


class _Sizes(NamedTuple):
    """Sums over cells."""

    varying: float
    logarithms: float  # of the squared residuals that are not zero
    repeats: float
    scatter: float


async def fit_terms(
    net: Neighbourhood, model: Model, timeline: Timeline, history: CellHistory, residual: Vector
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
    blocks = await gather_rows(net, timeline, history, residual, time.step)
    likelihood = Likelihood(blocks, net.layout.positions, time.step)
    point = await _descend(net, likelihood, search, search.start)
    if not given and len(idle := await _idle(net, likelihood, *search.at(point))):
        kept = [at not in idle for at, _ in search.names]
        terms = [term for at, term in enumerate(terms) if at not in idle]
        search = TermSearch(with_nugget(terms, model), noise, extents)
        point = await _descend(net, likelihood, search, point[kept])
    found, fitted_noise = search.at(point)
    if all(
        free
        for (_, name), free in zip(search.names, search.free, strict=True)
        if name in ("noise", "variance")
    ):
        factor = await _widening(net, likelihood, found, fitted_noise)
        found = [replace(term, variance=term.variance * factor) for term in found]
        fitted_noise *= factor
    fitted = ["time.terms"] * bool(search.free[1:].any()) + ["noise.variance"] * (noise is None)
    return FittedTerms(found[: len(terms)], fitted_noise, fitted, _warnings(timeline))


async def _extents(
    net: Neighbourhood, timeline: Timeline, history: CellHistory, residual: Vector, step: float
) -> Extents:
    squares = np.square(residual)
    squares, repeats = squares[squares > 0], history.count - 1
    scatter = history.scatter - history.error * history.count * repeats
    sizes = await net.sum_parts(_Sizes(len(squares), np.log(squares).sum(), repeats.sum(), scatter.sum()))
    # A wild reading hardly moves the mean logarithm. For a Gaussian, that is 1.27 below the variance's.
    variance = math.exp(sizes.logarithms / sizes.varying + 1.27) if sizes.varying > 0.5 else 1e-20
    # A few doubled cells say little, and a row that a file holds twice says nothing.
    repeated = sizes.repeats > 0.2 * timeline.cells.sum() and sizes.scatter > 0
    across = diameter(net.layout.tree) or 1.0
    near = spacing(net.layout.tree, 2) or across / 100
    pooled = float(sizes.scatter / sizes.repeats) if repeated else None
    return Extents(max(variance, 1e-200), pooled, near, across, step, step * len(timeline))


async def _descend(net: Neighbourhood, likelihood: Likelihood, search: TermSearch, point: Vector) -> Vector:
    async def score(point: Vector) -> Score:
        return search.penalised(point, await net.sum_parts(likelihood.score(*search.at(point))))

    best, damping = await score(point), 1.0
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
    return point


async def _idle(net: Neighbourhood, likelihood: Likelihood, terms: list[Term], noise: float) -> list[int]:
    """The terms that the readings do not call for. The first stays, and the lasting ones cost nothing."""
    tried = [at for at, term in enumerate(terms) if at and term.course != LASTING]
    rivals = [terms, *(terms[:at] + terms[at + 1 :] for at in tried)]
    deviance = await net.sum(np.array([likelihood.residuals(rival, noise)[1] for rival in rivals]))
    return [
        at
        for at, loss in zip(tried, deviance[1:] - deviance[0], strict=True)
        if loss < (_DAILY_NEEDED if terms[at].course.kind == "daily" else _NEEDED)
    ]


async def _widening(net: Neighbourhood, likelihood: Likelihood, terms: list[Term], noise: float) -> float:
    """The factor on all variances with which the band holds 95% of the rows. It does not move the mean."""
    sizes = np.sort(np.abs(likelihood.residuals(terms, noise)[0]))
    within = np.round(await net.sum(np.append(np.searchsorted(sizes, _SIZES), len(sizes)).astype(np.float64)))
    if within[-1] < _ENOUGH_ROWS:
        return 1.0
    return max(1.0, float(np.interp(0.95 * within[-1], within[:-1], _SIZES)) / BAND) ** 2


def _warnings(timeline: Timeline) -> list[str]:
    cells, steps = int(timeline.cells.sum()), np.count_nonzero(timeline.cells)
    if steps < 3:
        return [
            f"The readings fall in {steps} step(s), too few to tell how the field changes. Make time.step finer, "
            "or remove [time] for one map."
        ]
    if cells < _FEW_CELLS:
        return [f"The terms were fitted on only {cells} cells, so take them and the band as rough."]
    return []
