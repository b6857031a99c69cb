"""One epoch's estimate, from the census and the review of the readings to the ML step and the band."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..model.arrays import Array, Indices, Mask, Matrix, Vector
from ..model.clock import Clock
from ..model.layout import Layout
from ..model.means.linear import LINEAR_KINDS
from ..model.model import Model
from ..model.notices import model as notices
from ..model.notices.notice import Notice
from ..model.observations import Observations
from ..model.outliers import DOUBT, Outliers
from ..model.posterior.kriging import Kriging, SensorParts
from ..model.posterior.patches import Patches
from ..model.posterior.posterior import Posterior
from ..model.posterior.process import SpaceTimeModel
from ..model.posterior.smoothing import CellParts, Smoothing
from ..model.spikes import Jump
from ..model.transform import Transform
from .census import Census, Timeline, find_timeline, take_census
from .faults import FEWEST, Verdicts, against_mean, name_outliers
from .fit.covariance import FittedCovariance
from .fit.covariates import select_over_time
from .fit.fitted_mean import FittedMean
from .fit.mean_over_time import mean_over_time
from .fit.ml_step import FittedModel, fit_model, with_sharp_edge
from .fit.terms import fit_terms
from .network.neighbourhood import Neighbourhood
from .review import Review
from .solve.system import LocalSystem
from .widening import calibrate_map, calibrate_steps, with_strays

_FITS = 3  # of one map, at most: a mean that is not level is fitted again without the faults that it shows
_HARMLESS = 0.5  # a variance on the log scale that raises the expected value by under a third
BY_CHANCE = 0.002  # that a sound network has a residual which, under a given kernel, can make a fault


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


@dataclass(frozen=True, eq=False)
class Estimated:
    """What an agent keeps of an epoch. From `observed` to `fault`, each has an entry for each own row."""

    solution: Solution
    sensors: Indices  # the places in the roster of those that `observed` names
    observed: Observations  # on the scale
    stand_in: Matrix  # what the solver took for a censored row: another average, and under it more error
    verdicts: Verdicts
    used: Mask
    fault: Mask
    outliers: Outliers  # of the whole network
    silent: Indices  # the network's sensors that have no readings, as places in the roster
    rounds: int
    notices: list[Notice]
    vectors: Array | None = None  # for directions: the north and east parts of the averages and of z
    histogram: tuple[int, ...] = ()  # of all the network's readings
    jumps: tuple[Jump, ...] = ()  # among them
    calibration: dict[str, Any] | None = None  # of a mixed network: its classes and its terms
    corrections: Matrix | None = None  # and the packed `Corrections` of `sensors`


async def estimate(
    net: Neighbourhood,
    model: Model,
    observed: Observations,
    hint: dict[str, float],
    level: float | None = None,
) -> Estimated:
    """What is learnt of the readings comes first, then the fit, and then the band.

    `observed` is in the readings' unit, and `level` is as in `Averages`.
    """
    time = model.settings.time
    if model.calibrated and time is None:
        net = net.slim()  # the fit's sums are long, and would weigh on the root of a bushy tree
    census = await take_census(net, observed, whole=level is not None)
    epoch = _Epoch(census, model, time and await find_timeline(census.net, census.observed))
    await epoch.settle_scale()
    solution = await (epoch.one_map(hint, level) if time is None else epoch.each_step(hint))
    sensors = census.net.layout.sensors[census.net.own]
    return Estimated(
        solution=solution,
        sensors=sensors,
        observed=epoch.rows,
        stand_in=np.array([epoch.solved.average, epoch.solved.error - epoch.rows.error]),
        verdicts=epoch.verdicts,
        used=epoch.used,
        fault=epoch.fault,
        outliers=epoch.outliers,
        silent=census.silent,
        rounds=epoch.rounds or net.mailbox.round,
        notices=census.notices + solution.notices,
    )


class Screening:
    """What is learnt of the readings before any fit: their scale, their faults, and stand-ins for censored ones."""

    def __init__(self, census: Census, model: Model, timeline: Timeline | None) -> None:
        self._net, self._observed, self._asked, self._timeline = census.net, census.observed, model, timeline
        self._model = model
        self._review, size = Review(census.net, census.observed, timeline), len(census.observed)
        self.rows = self.solved = census.observed
        self.verdicts, self.used, self.fault = Verdicts.sound(size), np.full(size, True), np.full(size, False)
        self.outliers = Outliers.none()
        self._errors = np.zeros(size)  # each row less what its witnesses predict, in the readings' unit

    @property
    def transform(self) -> Transform:
        return self._model.transform

    async def screen(self, test: bool) -> None:
        """All of it, for rows about a level mean. With no `test`, all are trusted."""
        await self.settle_scale()
        if test:
            await self._test_about_level()
        self.solved = await self._review.with_stand_ins(self.rows, self.used)

    async def _test_about_level(self) -> None:
        """The last test is that of a run which is given the scale, so that the printed lines repeat this one."""
        await self._test()
        if not self._asked.learns_scale or not len(self.outliers.sensor):
            return
        first, in_events = self.transform, self.outliers.sensor[self.outliers.event >= 0]
        await self.settle_scale(out=self.fault)  # faults may have skewed the readings, and events do
        if self.transform == first:
            return
        await self._test()
        if np.isin(in_events, self.outliers.faults()[0]).any():  # no scale may cost an event its peak
            self._put_on(first)
            await self._test()

    async def settle_scale(self, out: Mask | None = None) -> None:
        asked = self._asked
        transform = asked.transform
        if asked.learns_scale:
            transform = await self._review.choose_scale(transform, out)
        elif transform.settings.scale == "auto":
            transform = transform.on("linear")
        self._put_on(transform)

    def _put_on(self, transform: Transform) -> None:
        self._model, rows = self._asked.on_scale(transform), transform.observed(self._observed)
        if self._asked.calibrated and transform.settings.limits[1] == np.inf:
            rows = replace(rows, censored=rows.censored | (rows.average <= transform.ends[0]))
        self.rows = self.solved = rows

    async def _test(self, baseline: Vector | None = None, beyond: Vector | None = None) -> bool:
        """True if other rows are in use now."""
        self._net.note("suspects")
        before, few = self.outliers.faults(), len(self._net.layout) < FEWEST
        if few and self._model.settings.mean_changes and baseline is not None and self._timeline is not None:
            residual = self.rows.average - baseline
            self.verdicts = await against_mean(self._net, self.rows, residual, self._timeline)
        else:
            self.verdicts = await self._review.test(self.rows, baseline, beyond)
        transform, read = self._model.transform, self._observed
        expected = transform.back(self.rows.average - self.verdicts.residual)
        if transform.of_energy:
            read = self.rows
        self._errors = read.average - expected
        self.outliers, self.fault = await name_outliers(
            self._net, read, self.verdicts, expected, self._timeline
        )
        leave_out = self._model.settings.suspects.leave_out
        self.used = ~(self.fault & leave_out)
        return leave_out and not np.array_equal(before, self.outliers.faults())


class _Epoch(Screening):
    rounds = 0  # up to the paper's answer, where the test that follows finds nothing

    async def one_map(self, hint: dict[str, float], level: float | None) -> Solution:
        calibrated = self._model.calibrated
        if calibrated and self._model.settings.mean.kind in LINEAR_KINDS:
            await self._test_about_level()
        fitted = net = None
        may_be_censored = calibrated or level is None
        for left in range(_FITS - 1, -1, -1):
            del fitted  # a large network's system takes much memory
            net = self._net
            if self._model.settings.suspects.leave_out and len(faults := self.outliers.faults()[0]):
                net = net.without(net.layout.places_of(faults))
            if may_be_censored:
                self.solved = await self._review.with_stand_ins(self.rows, self.used)
            rows = self.solved.where(self.used)
            # A wild reading would cost the others their digits if it stayed in the level.
            if level is None or net is not self._net or self._model.settings.transform.scale != "linear":
                level = float((await net.sum(rows.average.sum(keepdims=True)))[0]) / len(net.layout)
            fitted = await self._fit(net, rows, level, hint)
            level_mean = self._model.settings.mean.kind in LINEAR_KINDS and len(fitted.mean.values) <= 1
            if (calibrated and level_mean) or not left or not await self._test_residuals(net, fitted):
                break
        assert net is not None and fitted is not None
        return await self._kriging(net, fitted)

    async def _fit(
        self, net: Neighbourhood, rows: Observations, level: float, hint: dict[str, float]
    ) -> FittedModel:
        """An event must not pass for noise."""
        fitted, settings = await fit_model(net, self._model, rows, level, hint), self._model.settings
        given = settings.kernel.extent, settings.kernel.second, settings.noise.nugget
        if not (self.outliers.event >= 0).any() or any(each is not None for each in given):
            return fitted
        errors = self._errors * np.exp(self.transform.log_slope(self._observed.average))
        ordinary = ~self.verdicts.outlier & ~self.rows.censored
        if (kernel := await with_sharp_edge(net, fitted, errors[self.used], ordinary[self.used])) is None:
            return fitted
        fitted = await fit_model(net, replace(self._model, pinned=kernel.covariance), rows, level, hint)
        return fitted._replace(kernel=kernel)

    async def _test_residuals(self, net: Neighbourhood, fitted: FittedModel) -> bool:
        """Under a given kernel, a sound network pays one sum for it. True if other rows are in use now."""
        mean, used, beyond = fitted.mean, self.used, None
        if not self._model.calibrated:
            self.rounds, standard = net.mailbox.round, await _standard_residuals(fitted.system, mean)
            doubted = ~used
            doubted[used] = np.abs(standard) > -ndtri(BY_CHANCE / 2 / len(net.layout))
            self.verdicts.score[used] = standard
            if (await net.sum(doubted[used].sum(dtype=np.float64, keepdims=True)))[0] < 0.5:
                return False
            self.rounds, beyond = 0, np.where(doubted, 0.0, np.inf)
            beyond[used] += DOUBT * np.sqrt(fitted.system.noise)
        # An implicit mean has no value at a sensor that is left out, so that one keeps its residual.
        scores, baseline = self.verdicts.score, self.rows.average - self.verdicts.residual
        baseline[used] = mean.mu
        if not mean.carried.shape[1]:
            sites = self._net.layout.sites[self._net.own[~used]]
            baseline[~used] = mean.prior.at(sites, net.own[:0], mean.carried[:0])[0]
        changed = await self._test(baseline, beyond)
        if beyond is not None:
            self.verdicts.score[~self.verdicts.outlier] = scores[~self.verdicts.outlier]
        return changed

    async def _kriging(self, net: Neighbourhood, fitted: FittedModel) -> Solution:
        kernel, system, mean = fitted
        average, widening, factors = self.solved.average[self.used], None, list[Vector]()
        if self._model.calibrated:
            witnesses, standard = self._review.witnesses, await _standard_residuals(system, mean)
            widening, *factors = await calibrate_map(
                witnesses, net, self.used, ~self.rows.censored, system, average - mean.mu, standard
            )
            if self.transform.settings.scale == "log":
                # The expected value grows with exp(std² / 2), and must not run away beside an event.
                room = (
                    max(kernel.covariance.kernel.sill, _HARMLESS) * await system.factor_transposed.squares()
                )
                factors = [np.minimum(factors[0], np.maximum(np.log(room) - widening.by_distance.max(), 0))]
            if len(net.layout) < len(self._net.layout):
                widening = await with_strays(self._net, widening, self.verdicts.score[~self.used])
        if not self._model.settings.solver.direct:
            from .algorithms.running import run_algorithm  # which most nodes do without

            mean, self.rounds = await run_algorithm(net, self._model, system, mean, average)
        if system.method == "exact":
            parts = SensorParts(mean.z, system.noise, mean.weights, mean.carried)
        else:
            parts = SensorParts(mean.mu - average, system.noise, mean.jacobian, mean.carried)
        twins, packed = int(np.count_nonzero(system.nearby.twins)), np.column_stack([*parts, *factors])
        posterior = Kriging(net.layout, kernel.covariance, system.method, mean.prior, mean.covariance, parts)
        return Solution(
            net=net,
            posterior=posterior.calibrated(widening),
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

    async def each_step(self, hint: dict[str, float]) -> Solution:
        """Faults and terms are those of what a guess of the mean leaves. The mean's fit needs the terms."""
        net, layout, timeline = self._net, self._net.layout, self._timeline
        model, said, _ = await select_over_time(net, self._model, self.rows)
        time = model.settings.time
        assert time is not None and time.step is not None and timeline is not None
        mean = mean_over_time(net, model, timeline, hint)
        baseline = None if mean.flat else await mean.guess(self.rows)
        await self._test(baseline)
        self.solved = await self._review.with_stand_ins(self.rows, self.used)
        cells = self.solved.where(self.used)
        residual = cells.average - await mean.guess(cells)
        if (given := model.covariance()) is not None:
            kernel = FittedCovariance(given, [], [], {})
        else:
            # Beside the cells of an event, all their neighbours would seem to have nothing in common.
            ordinary = (self.fault | ~self.verdicts.outlier)[self.used]
            kernel = await fit_terms(net, model, timeline, cells.where(ordinary), residual[ordinary], hint)

        widening, factors = None, None
        if model.calibrated:
            told = self.used & ~self.rows.censored & (self.verdicts.standard != 0)
            events, rows = bool((self.outliers.event >= 0).any()), self.rows.where(told)
            widening, factors = await calibrate_steps(
                self._review.witnesses, timeline, rows.sensor, rows.step, self.verdicts.standard[told], events
            )
        ahead, leave_out = Clock(time.step).steps_in(time.ahead), model.settings.suspects.leave_out
        follows = model.calibrated and leave_out
        guessed = SpaceTimeModel(kernel.covariance, mean.prior, layout.space, time.step, len(layout), follows)
        patches = patches_of(layout, model, len(timeline) + ahead)
        found = await mean.fit(guessed, patches, cells)
        fitted = replace(guessed, prior=found.prior)
        posterior = Smoothing(layout, fitted, patches, timeline.steps, ahead, leave_out)
        solved = self.solved
        parts = CellParts(
            solved.count, solved.average, solved.error, self.fault.astype(np.float64), self.rows.average
        )
        return Solution(
            net=net,
            posterior=posterior.calibrated(widening),
            transform=model.transform,
            part=partial(_cells_of, solved, parts, factors, timeline),
            kernel=kernel,
            values=found.values,
            errors=found.errors,
            z=None,
            converged=kernel.converged and found.converged,
            notices=said + kernel.notices + found.notices,
            hint=found.hint | kernel.hint,
        )


def _cells_of(
    cells: Observations, parts: CellParts, factors: Matrix | None, timeline: Timeline, rows: Indices
) -> Array:
    asked = np.isin(cells.sensor, rows)
    packed = CellParts(*(column[asked] for column in vars(parts).values())).pack()
    table = cells.where(asked).spread(packed, rows, np.array(timeline.steps))
    return table if factors is None else np.dstack([table, factors[rows]])


async def _standard_residuals(system: LocalSystem, fit: FittedMean) -> Vector:
    """The leave-one-out residual in std is −z_i / √P_ii, P = A⁻¹ − A⁻¹J(JᵀA⁻¹J)⁻¹JᵀA⁻¹, with GᵀG for A⁻¹.

    A sensor that all but sets a parameter of the mean by itself cannot be tested, and gets 0.
    """
    inverse = await system.factor_transposed.squares()
    width = fit.weights.shape[1]
    precision = inverse - np.einsum("ij,ij->i", fit.weights @ fit.covariance[:width, :width], fit.weights)
    testable = precision > 0.2 * inverse
    return np.where(testable, -fit.z / np.sqrt(np.where(testable, precision, 1)), 0)


def patches_of(layout: Layout, model: Model, steps: int) -> Patches:
    method = model.settings.solver.method
    return layout.shared(("patches", steps), lambda: Patches(layout.tree, steps, method))
