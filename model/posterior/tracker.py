"""A cache of the Kalman filter for live nodes, which ask again and again about the last step and those after it.

There the smoother has nothing to add to the filter. And while the terms and the earlier cells stay as they were, the
filter takes one step for each step of time. No bit of an answer depends on what the cache held.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array, Indices, Matrix
from ..field import AtPoints
from ..geometry.sites import Sites
from ..means.linear import LinearPrior
from .kalman import NO_CELLS, Belief, Filtered, advance
from .posterior import Band, Fetch, widened
from .process import Process, SpaceTimeModel
from .readout import Gamma, Outlook, Readout
from .smoothing import CellParts, Smoothing

_KEPT = 8  # states: a cell that is later by more steps than this makes the filter start over


class Tracker:
    def __init__(self) -> None:
        self._filters: dict[int, _Filter] = {}  # by patch
        self._band: tuple[Smoothing, Band] | None = None

    async def at(self, posterior: Smoothing, fetch: Fetch, points: Sites, step: int) -> Matrix:
        """Packed `AtPoints`, at the last step that has readings or a later one."""
        found, patches = np.zeros((len(points), AtPoints.width())), posterior.patches
        if self._band is None or self._band[0] is not posterior:
            self._band = posterior, Band(posterior, fetch)
        band = self._band[1].through(fetch)
        for patch, (places, weight) in patches.shares(posterior.layout.space.positions(points)).items():
            if patch not in self._filters or self._filters[patch].posterior is not posterior:
                reads, cells = await posterior.of_patch(patch, band.fetch)
                self._filters[patch] = _Filter(posterior, reads, cells, self._filters.get(patch))
            found[places] += weight[:, None] * self._filters[patch].at(points[places], step)
        if posterior.widening is None:
            return found
        return widened(
            AtPoints, found, (await band.spreads(points, np.array([step - posterior.steps.start])))[:, 0]
        )


class _Filter:
    """Over all cells of the sensors that one patch reads. It goes on from the states of `before` that still hold."""

    def __init__(self, posterior: Smoothing, reads: Indices, cells: Array, before: "_Filter | None") -> None:
        self.posterior, self._cells = posterior, cells
        sites, model = posterior.layout.sites[reads], _with_lasting_guess(posterior, cells)
        numbers = (posterior.layout.sites.coordinates, *sites.covariates.values(), reads, model.prior.gamma)
        leaps = posterior.leaps(CellParts(*cells.T))
        self._key = (
            model.covariance,
            leaps,
            model.prior.level if isinstance(model.prior, LinearPrior) else model.prior,
            posterior.recorded.start,
            [each.tobytes() for each in numbers],
        )
        self._process, self._states = Process(model, sites, leaps=leaps), dict[int, Filtered]()
        if before is not None and before._key == self._key:
            common = min(cells.shape[1], before._cells.shape[1])
            same = (cells[:, :common] == before._cells[:, :common]).all(axis=(0, 2))
            self._states = {
                step: state
                for step, state in before._states.items()
                if step < common and same[: step + 1].all()
            }
        done = max(self._states, default=-1)
        jets = self._process.jets(sites, np.array(posterior.recorded)[:, None])
        observed = posterior.observed(CellParts(*cells.T), jets)
        for step in range(done + 1, cells.shape[1]):
            self._states[step] = advance(self._process, self._states.get(step - 1), observed.at(step))
            self._states.pop(step - _KEPT - 1, None)

    def at(self, points: Sites, step: int) -> Matrix:
        state = self._states[self._cells.shape[1] - 1]
        for _ in range(self.posterior.recorded[-1], step):
            state = advance(self._process, state, NO_CELLS)
        belief = Belief.at_last(self._process, state)
        gamma = Gamma(self._process, belief, flat=self.posterior.patches.exact)
        jets = self._process.jets(points, np.array([[step]]))[0]
        return Outlook(self._process, points).at(Readout(self._process, gamma, belief), jets)


def _with_lasting_guess(posterior: Smoothing, cells: Array) -> SpaceTimeModel:
    """The first guess of the mean moves with each new cell. To a filter over all sensors it only spares digits."""
    model, parts = posterior.model, CellParts(*cells.T)
    if not posterior.patches.exact or not isinstance(model.prior, LinearPrior) or not model.prior.mean.names:
        return model
    trusted = (parts.count > 0) & (parts.outlier == 0)
    first = int(trusted.any(axis=1).argmax())
    level = float(np.median(parts.average[first, trusted[first]])) if trusted.any() else 0.0
    return replace(model, prior=replace(model.prior, gamma=np.zeros_like(model.prior.gamma), level=level))
