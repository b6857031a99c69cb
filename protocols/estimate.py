"""One epoch's estimate, from the census to the ML step and the test for broken sensors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model.arrays import Array, Indices, Mask, Vector
from ..model.clock import Clock
from ..model.layout import Layout
from ..model.means.linear import LinearPrior
from ..model.model import Model
from ..model.notices import model as notices
from ..model.notices.notice import Notice
from ..model.observations import Observations
from ..model.posterior.kalman import SpaceTimeModel
from ..model.posterior.kriging import Kriging, SensorParts
from ..model.posterior.patches import Patches
from ..model.posterior.posterior import Posterior
from ..model.posterior.smoothing import CellParts, Smoothing
from ..model.transform import Transform
from .census import Census, Timeline, find_timeline, guess_mean, take_census
from .fit.covariance import FittedCovariance
from .fit.linear_mean import linear_mean, undetermined
from .fit.ml_step import fit_model
from .fit.terms import fit_terms
from .network.neighbourhood import Neighbourhood
from .suspects import find_strays, find_suspects

REPEATS = 4  # of the whole estimate, at most, without suspects
_REPEATS_OVER_TIME = 2  # a long record always has some more


@dataclass(frozen=True, eq=False)
class Solution:
    """What the ML step leaves at an agent. `part` gives what the posterior fetches of some of `net.own`."""

    net: Neighbourhood
    posterior: Posterior
    transform: Transform  # its scale is the posterior's, and never "auto"
    part: Callable[[Indices], Array]
    kernel: FittedCovariance
    values: dict[str, float]  # γ, in the user's units
    errors: dict[str, float | None]
    z: Vector | None  # of the own rows in use; a Kalman filter has none
    converged: bool
    notices: list[Notice]
    hint: dict[str, float]  # where the next estimate can start from


class Verdicts(NamedTuple):
    """For each own row."""

    used: Mask
    score: Vector  # how far it is from what its neighbours predict, in std
    outlier: Mask


@dataclass(frozen=True, eq=False)
class Estimated:
    """What an agent keeps of an epoch. `sensors` are the places in the roster of those that `observed` names."""

    solution: Solution
    sensors: Indices
    observed: Observations
    verdicts: Verdicts
    rounds: int
    notices: list[Notice]
    vectors: Array | None = None  # for directions: the north and east parts of the averages and of z
    histogram: tuple[int, ...] = ()  # of all the network's readings


async def estimate(
    net: Neighbourhood, model: Model, observed: Observations, hint: dict[str, float]
) -> Estimated:
    """Suspects are set aside and the rest tested again. Only `suspects.leave_out` lets that change the answer."""
    if model.covariance() is None and model.settings.time is None:
        net = net.slim()  # the fit's sums are long, and would weigh on the root of a bushy tree
    if model.transform.settings.scale == "auto":
        model = model.on_scale(model.transform.on("linear"))
    census = await take_census(net, model.transform.observed(observed.substituted()))
    rows = len(census.observed)
    verdicts = Verdicts(np.full(rows, True), np.zeros(rows), np.full(rows, False))
    if model.settings.time is None:
        passes = _OneMap(census, model, verdicts, hint)
    else:
        passes = _Steps(census, model, verdicts, await find_timeline(census.net, census.observed))
    kept = None
    for left in range(passes.repeats, -1, -1):
        solution, rounds, used = await passes.fit(), net.mailbox.round, verdicts.used.copy()
        again = await passes.test(last=not left)
        if kept is None or model.settings.suspects.leave_out:
            sensors, said = census.net.layout.sensors[census.net.own], census.notices + solution.notices
            kept = Estimated(solution, sensors, census.observed, verdicts._replace(used=used), rounds, said)
        if not again:
            break
    assert kept is not None
    return kept


class _OneMap:
    repeats = REPEATS

    def __init__(self, census: Census, model: Model, verdicts: Verdicts, hint: dict[str, float]) -> None:
        self._net, self._observed, self._level, _ = census
        self._model, self._verdicts, self._hint = model, verdicts, hint

    async def fit(self) -> Solution:
        net, observed = self._net, self._observed.where(self._verdicts.used)
        self._fitted = kernel, system, mean = await fit_model(
            net, self._model, observed, self._level, self._hint
        )
        if system.method == "exact":
            parts = SensorParts(mean.z, system.noise, mean.weights, mean.carried)
        else:
            parts = SensorParts(mean.mu - observed.average, system.noise, mean.jacobian, mean.carried)
        twins, packed = int(np.count_nonzero(system.nearby.twins)), parts.pack()
        return Solution(
            net=net,
            posterior=Kriging(
                net.layout, kernel.covariance, system.method, mean.prior, mean.covariance, parts
            ),
            transform=self._model.transform,
            part=lambda rows: packed[rows],
            kernel=kernel,
            values=mean.values,
            errors=mean.errors,
            z=mean.z,
            converged=kernel.converged and mean.converged,
            notices=kernel.notices + mean.notices + ([notices.sensors_averaged(twins)] if twins else []),
            hint={f"mean.{name}": value for name, value in mean.values.items()} | mean.memory | kernel.hint,
        )

    async def test(self, last: bool) -> bool:
        """True if sensors were set aside."""
        net, (used, score, outlier) = self._net, self._verdicts
        score[used], outlier[used], again = await find_suspects(
            net, self._model, self._observed.where(used), self._fitted
        )
        del self._fitted  # a large network's system takes much memory
        if last or not len(again):
            return False
        used[np.flatnonzero(used)[np.isin(net.own, again)]] = False
        self._net = net = net.without(again)
        # A wild reading would cost the others their digits if it stayed in the level.
        self._level = float((await net.sum(self._observed.average[used].sum(keepdims=True)))[0]) / len(
            net.layout
        )
        return True


class _Steps:
    repeats = _REPEATS_OVER_TIME

    def __init__(self, census: Census, model: Model, verdicts: Verdicts, timeline: Timeline) -> None:
        self._net, self._cells = census.net, census.observed
        self._model, self._verdicts, self._timeline = model, verdicts, timeline

    async def fit(self) -> Solution:
        """The mean's parameters are a first guess. The smoother gives the exact ones with its answers."""
        net, model, layout, timeline = self._net, self._model, self._net.layout, self._timeline
        time, cells = model.settings.time, self._cells.where(self._verdicts.used)
        assert time is not None and time.step is not None
        mean = linear_mean(net, model.settings.mean)
        level, gamma = await guess_mean(net, mean, cells)
        prior = LinearPrior(mean, gamma, level)
        if (given := model.covariance()) is not None:
            kernel = FittedCovariance(given, [], [], {})
        else:
            residual = cells.average - prior.value(layout.sites[net.own])[cells.sensor]
            kernel = await fit_terms(net, model, timeline, cells, residual)
        self._fitted = SpaceTimeModel(kernel.covariance, prior, layout.space, time.step, len(layout))
        ahead = Clock(time.step).steps_in(time.ahead)
        patches = patches_of(layout, model, len(timeline) + ahead)
        return Solution(
            net=net,
            posterior=Smoothing(
                layout, self._fitted, patches, timeline.steps, ahead, model.settings.suspects.leave_out
            ),
            transform=model.transform,
            part=self._part,
            kernel=kernel,
            values=prior.values(),
            errors={},
            z=None,
            converged=kernel.converged,
            notices=kernel.notices + undetermined(mean, len(layout)),
            hint={},
        )

    async def test(self, last: bool) -> bool:
        """True if cells were set aside. A wild one sways the terms, and so hides lesser faults."""
        net, (used, score, outlier) = self._net, self._verdicts
        score[used], outlier[used] = await find_strays(
            net, self._fitted, self._timeline, self._cells.where(used)
        )
        if last or not self._model.settings.suspects.leave_out:
            return False
        again = len(await net.union(net.own[self._cells.sensor[outlier & used]])) > 0
        used &= ~outlier
        return again

    def _part(self, rows: Indices) -> Array:
        asked = np.isin(self._cells.sensor, rows)
        cells, outlier = self._cells.where(asked), self._verdicts.outlier[asked].astype(np.float64)
        packed = CellParts(cells.count, cells.average, cells.error, outlier).pack()
        return cells.spread(packed, rows, np.array(self._timeline.steps))


def patches_of(layout: Layout, model: Model, steps: int) -> Patches:
    method = model.settings.solver.method
    return layout.shared(("patches", steps), lambda: Patches(layout.tree, steps, method))
