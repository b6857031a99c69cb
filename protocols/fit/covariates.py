"""Which columns explain the readings. One sum of the likelihood scores every set of them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.arrays import Matrix
from ...model.fitting.likelihood import Candidates, gram_of_sums
from ...model.fitting.rows import ROUGH
from ...model.fitting.search import Batch
from ...model.geometry.roster import Membership
from ...model.means.linear import Covariates
from ...model.model import Model
from ...model.notices import places as notices
from ...model.notices.notice import Notice
from ...model.observations import Observations
from ...model.settings import MeanSettings, ModelSettings
from ..network.neighbourhood import Neighbourhood
from .covariance import FittedCovariance, fit_covariance
from .linear_mean import linear_mean
from .scoring import SensorRows

FEWEST_SPARE = 10  # sensors beyond the mean's parameters
_SURE = 4.0  # that a column must gain in −2 log L, beyond its price and the luck of being the best of several
_WORTH_TELLING = 0.1  # the share of the error that a column would remove, if the points had it


class ChosenMean(NamedTuple):
    model: Model  # its mean has the columns that earned their place
    notices: list[Notice]
    kernel: FittedCovariance | None = None  # fitted on the way, if it suits that model


async def select_covariates(
    net: Neighbourhood, model: Model, observed: Observations, level: float, hint: dict[str, float]
) -> ChosenMean:
    """The mean takes those of `mean.candidates` that earn their place. The roster's unnamed columns get a notice."""
    settings, sites = model.settings.mean, net.layout.sites
    if not (names := _to_score(net, settings)):
        return ChosenMean(model, [])
    mean, own, kernel = linear_mean(net, settings), sites[net.own], None
    basis, response = mean.basis(own), observed.average - level
    if (covariance := model.covariance()) is None:
        kernel = await fit_covariance(net, model, observed, basis, response, hint)
        covariance = kernel.covariance
    terms = net.layout.shared(("columns", *names), lambda: Covariates(tuple(names), sites))
    rows = SensorRows(net, observed, np.column_stack([basis, terms.basis(own), response]), noiseless=False)
    batch = Batch(Candidates([[covariance]], covariance.kernel.sill), ROUGH, covariance.anisotropy)
    total = await net.sum((await rows.likelihood_for(batch)).sums(batch.candidates))
    count, gram = gram_of_sums(total, len(mean.names) + len(names))
    search, usable = _ForwardSearch(gram, len(mean.names), names, count), len(settings.candidates or ())
    used, lacking = search.take(names[:usable]), search.take(names[usable:])
    said: list[Notice] = [notices.covariates_used(used.names, used.gain)] if used.names else []
    if lacking.gain >= _WORTH_TELLING:
        said.append(notices.covariates_would_help(lacking.names, lacking.gain, used.names))
    if not used.names:
        return ChosenMean(model, said, kernel)
    richer = settings.model_copy(update={"covariates": (*(settings.covariates or ()), *used.names)})
    return ChosenMean(_with_mean(model, richer), said)


async def select_over_time(net: Neighbourhood, model: Model, cells: Observations) -> ChosenMean:
    """What the columns must explain is the map of each sensor's median over the steps."""
    if not _to_score(net, model.settings.mean):
        return ChosenMean(model, [])
    medians, zeros = cells.medians()[1], np.zeros(len(net.own))
    level = float((await net.sum(medians.sum(keepdims=True)))[0]) / len(net.layout)
    one_map = Model(ModelSettings(mean=model.settings.mean, seed=model.settings.seed), model.plugins)
    observed = Observations.by_sensor(count=zeros + 1, average=medians, scatter=zeros, error=zeros)
    found = await select_covariates(net, one_map, observed, level, {})
    return ChosenMean(_with_mean(model, found.model.settings.mean), found.notices)


def price(rows: int, columns: int) -> float:
    """What the best of so many columns must gain in −2 log L."""
    return math.log(max(rows, 100)) + 2 * math.log(columns) + _SURE


def _to_score(net: Neighbourhood, settings: MeanSettings) -> list[str]:
    """The candidates, and then the roster's columns that the mean does not name."""
    if settings.kind not in ("constant", "polynomial"):
        return []
    sites, named = net.layout.sites, settings.variables()
    others = [name for name in sites.covariates if name not in named and not Membership.named(name)]
    names = [*(settings.candidates or ()), *others]
    return names if names and len(sites) >= len(linear_mean(net, settings).names) + FEWEST_SPARE else []


def _with_mean(model: Model, mean: MeanSettings) -> Model:
    return replace(model, settings=model.settings.model_copy(update={"mean": mean}))


class _Taken(NamedTuple):
    names: list[str]
    gain: float  # the share by which they lower the error of a sensor's prediction from its neighbours


class _ForwardSearch:
    """`gram` is that of the whitened [J, columns, y], over so many `rows`. J has `fixed` columns."""

    def __init__(self, gram: Matrix, fixed: int, names: list[str], rows: int) -> None:
        self._gram, self._sizes = gram, np.diag(gram)
        self._place = {name: place for place, name in enumerate(names, fixed)}
        self._freedom = rows - fixed
        self._price = price(rows, len(names))
        for place in range(fixed):
            self._gram = self._without(place)

    def take(self, names: list[str]) -> _Taken:
        """The best in turn, while each pays its price. With the variance free, −2 log L goes as log of the squares."""
        taken, start = list[str](), self._gram[-1, -1]
        while self._freedom >= FEWEST_SPARE and self._gram[-1, -1] > 1e-9 * self._sizes[-1]:
            left = {name: self._without(self._place[name]) for name in names if name not in taken}
            best = min(left, key=lambda name: left[name][-1, -1], default=None)
            enough = self._gram[-1, -1] * math.exp(-self._price / self._freedom)
            if best is None or left[best][-1, -1] > enough:
                break
            self._gram, self._freedom = left[best], self._freedom - 1
            taken.append(best)
        return _Taken(taken, 1 - math.sqrt(max(self._gram[-1, -1], 0) / start) if taken else 0.0)

    def _without(self, place: int) -> Matrix:
        """What is left of all columns once this one has explained what it can."""
        column = self._gram[place]
        if column[place] <= 1e-9 * self._sizes[place]:  # those before it have explained it
            return self._gram
        return self._gram - np.outer(column, column) / column[place]
