"""One epoch's estimate of a mixed network, from its rows to the posterior and to what is said of each sensor."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from ...model import limits
from ...model.arrays import Indices, Vector, distinct, runs
from ...model.errors import InputError
from ...model.kernels import Covariance, Term
from ...model.mixed.kriging import RowKriging
from ...model.mixed.linear_fit import LinearFit
from ...model.mixed.regression import Regression, RowParts
from ...model.mixed.rows import Classes, Surroundings
from ...model.model import Model
from ...model.notices import mixed as said
from ...model.notices.notice import Notice
from ...model.observations import Observations
from ...model.outliers import Outliers
from ...model.settings import Anisotropy
from ..estimate import BY_CHANCE, Estimated, Solution
from ..faults import Verdicts
from ..fit.covariance import FittedCovariance
from ..network.neighbourhood import Neighbourhood
from .announce import Announced, announce, digest, net_of_rows
from .fit import ConditionedRows, MixedFit
from .outvoting import outvoted
from .screening import find_units, screen

_EXACT = 1_200  # rows


async def estimate_mixed(
    net: Neighbourhood, model: Model, table: Observations, width: int
) -> tuple[Estimated | None, list[Notice]]:
    """None if other quantities were all that is mixed about the network, and none of them helps.

    `table` is in the readings' unit, with steps of `width` milliseconds.
    """
    model.check_mixed()
    announced = await announce(net, model, table, width)
    classes = Classes.of(model.settings.calibration)
    if not (announced.rows.of_class == 0).any():
        raise InputError("no reference has a reading, so nothing tells what a reference would read.")
    given, dropped = model.covariance(), list[int]()
    if given is not None and len(given.noises) < len(classes.names) - 1:
        dropped = [*classes.quantities]  # as they were by the fit that it comes from
    calibrates = classes.anchored or bool(model.settings.calibration.covariates)
    found = None
    while found is None:
        kept = announced.without_classes(dropped)
        if not (calibrates or kept.rows.of_class.any() or len(kept.rows.moving)):
            break
        epoch = _MixedEpoch(net, model, kept)
        if idle := await epoch.fit():
            dropped += idle
        else:
            found = await epoch.finish()
    unused = [classes.names[each] for each in sorted(dropped)]
    return found, [said.quantities_not_used(unused)] if unused else []


class _MixedEpoch:
    def __init__(self, net: Neighbourhood, model: Model, announced: Announced) -> None:
        self._outer, self._model, self._announced = net, model, announced
        self._rows, settings = announced.rows, model.settings
        self._classes = Classes.of(settings.calibration)
        self._of_class = self._rows.of_class[announced.own]
        self._around = self._surroundings(settings.kernel.stretch)
        self._net = net_of_rows(net, self._rows.sensor, self._around.positions)
        method = settings.solver.method
        if method == "exact":
            advice = 'Set solver.method = "neighbours".'
            limits.require(len(self._rows), limits.EXACT_ROWS, "rows in one exact solve", advice)
        self._exact = method == "exact" or (method == "auto" and len(self._rows) <= _EXACT)
        self._own = ConditionedRows(self._net, self._around, self._exact)

    def _surroundings(self, anisotropy: Anisotropy | None) -> Surroundings:
        layout = self._outer.layout
        return layout.shared(
            (self._rows, anisotropy), lambda: Surroundings(self._rows, anisotropy, layout.seed)
        )

    def _regression(self, covariance: Covariance) -> Regression:
        around, settings = self._surroundings(covariance.anisotropy), self._model.settings
        return self._net.layout.shared(
            (around, covariance, digest(*self._units)),
            lambda: Regression(around, settings, self._units, covariance, self._exact),
        )

    # The fit

    async def fit(self) -> list[int]:
        """The other quantities that turn out not to help. Without them, all is to be done again."""
        model, table = self._model, self._announced.table
        self._screened = screened = await screen(self._outer, model, self._announced, self._around)
        covariates = table.covariates[:, : len(model.settings.calibration.covariates)]
        self._parts = RowParts(
            readings=table.count,
            used=self._used(),
            as_read=screened.rows.average,
            average=screened.solved.average,
            error=screened.solved.error,
            level=np.zeros(len(table)),
            covariates=np.zeros(covariates.shape),
        )
        await self._tell()
        doubted, self._sure = await outvoted(self._own, self._classes, self._parts)
        screened.fault |= doubted | self._sure
        used = self._used()
        self._units = units = await find_units(
            self._net, model, self._announced, screened.solved.average, used > 0
        )
        await self._tell(
            used=used,
            level=np.full(len(table), units.centres[0]),
            covariates=np.nan_to_num((covariates - units.covariate_centres) / units.covariate_spreads),
        )
        self._search = self._fitted = None
        if model.covariance() is not None:
            return []
        gains = np.zeros((len(units.spreads), 1))
        gains[: self._classes.of_sensors, 0] = units.spreads[: self._classes.of_sensors] / units.spreads[0]
        if self._classes.known is not None:
            gains[self._classes.known] = 1
        guess = Term(1.0, loadings=tuple(map(tuple, gains.tolist())))
        guessed = self._regression(Covariance((guess,), 0.0, model.settings.kernel.stretch))
        advice = "Give the mean fewer terms, or give calibration.terms."
        limits.require(
            len(guessed.mean.names), limits.MIXED_PARAMETERS, "parameters of a mixed network's mean", advice
        )
        (repeats,) = await self._net.sum((table.count > 1).sum(dtype=np.float64, keepdims=True))
        self._search = MixedFit(self._own, model, guessed, repeats > 0.5)
        self._fitted = await self._search.search()
        return await self._search.idle_quantities(self._fitted.covariance)

    async def _solve(self) -> LinearFit:
        fitted, given = self._fitted, self._model.covariance()
        covariance = fitted.covariance if fitted else given
        assert covariance is not None
        self._net.note("solve")
        of_gains = fitted.factor * fitted.of_gains if fitted else np.zeros(len(self._classes.names))
        return await self._own.solve(self._regression(covariance), of_gains)

    async def finish(self) -> Estimated:
        """A fault that the fitted model expects comes back. Then the field is known well enough for sensors' gains."""
        solved, fault, search = await self._solve(), self._screened.fault, self._search
        doubted = fault & ~self._sure
        (before,) = await self._net.sum(fault.sum(dtype=np.float64, keepdims=True))
        if doubted.any():
            _, error = self._own.foretold(solved, doubted)
            fault[doubted] = np.abs(error) > -ndtri(BY_CHANCE / 2 / len(self._rows))
        faults = await self._net.union(self._net.own[fault])
        if len(faults) < round(before):
            await self._tell(used=self._used())
            solved = await self._solve()
        if search is not None and self._fitted is not None and search.may_have_gains:
            await self._tell_levels(solved)
            plain, self._fitted = self._fitted, await search.with_gains(self._fitted)
            if self._fitted.covariance != plain.covariance:
                solved = await self._solve()
        elif solved.regression.has_gains:
            await self._tell_levels(solved)
            solved = await self._solve()
        if solved.regression.has_gains:
            await self._tell_levels(solved)
            if search is not None and self._fitted is not None:
                self._fitted = await search.again(self._fitted)
            solved = await self._solve()
        return self._estimated(solved, faults)

    def _used(self) -> Vector:
        return np.where(self._screened.fault & self._model.settings.suspects.leave_out, 0.0, 1.0)

    async def _tell(self, **changed: Vector) -> None:
        self._parts = self._parts._replace(**changed)
        await self._own.tell(self._parts)

    async def _tell_levels(self, solved: LinearFit) -> None:
        """A row's level must owe nothing to its own reading, or the noise would pass for gain."""
        which = np.isin(self._of_class, self._classes.calibrated)
        level = np.zeros(len(self._of_class))
        level[which] = solved.levels(self._net.own[which], self._own.foretold(solved, which)[0])
        await self._tell(level=level)

    # What is said of it

    def _estimated(self, solved: LinearFit, faults: Indices) -> Estimated:
        rows = self._rows
        classes = self._classes
        screened = self._screened
        settings, layout = self._model.settings, self._outer.layout
        heard = np.isin(layout.sensors, rows.sensor[rows.of_class < classes.of_sensors])
        outer = self._outer if heard.all() else self._outer.without(np.flatnonzero(~heard))
        sensors = outer.layout.sensors[outer.own]
        posterior = RowKriging(outer.layout, solved)

        mapped = self._of_class < classes.of_sensors
        table = screened.rows.where(mapped)
        cells = replace(
            table,
            sensor=sensors.searchsorted(rows.sensor[self._announced.own[mapped]]),
            step=np.zeros_like(table.step) if settings.time is None else table.step,
            position=np.zeros((0, 0)),
            covariates=np.column_stack([screened.score, screened.fault])[mapped],
        ).pooled()
        score, faulty = cells.covariates.T
        fault, packed = faulty > 0.5, self._parts.pack()
        values, errors = solved.mean_parameters()
        fitted = self._fitted
        outliers, notices = self._outliers(faults)
        if self._announced.stretch:
            notices.append(said.tracks_averaged(self._announced.stretch, rows.sites.geographic, len(rows)))
        solution = Solution(
            net=self._net,
            posterior=posterior,
            transform=screened.transform,
            part=lambda own: packed[own],
            kernel=FittedCovariance(
                solved.regression.covariance, ["calibration.terms"] if fitted else [], [], {}
            ),
            values=values,
            errors=errors,
            z=None,
            converged=fitted is None or fitted.converged,
            notices=notices,
            hint={},
        )
        return Estimated(
            solution=solution,
            sensors=sensors,
            observed=cells,
            stand_in=np.array([cells.average, 0 * cells.average]),
            verdicts=replace(Verdicts.sound(len(cells)), score=score),
            used=~(fault & settings.suspects.leave_out),
            fault=fault,
            outliers=outliers,
            silent=np.setdiff1d(layout.sensors, rows.sensor),
            rounds=self._net.mailbox.round,
            notices=notices,
            calibration=self._described(solved),
            corrections=posterior.corrections(sensors).pack(),
        )

    def _outliers(self, faults: Indices) -> tuple[Outliers, list[Notice]]:
        """Those that are all that a sensor read, in its step if there are any. Of other faults, a notice."""
        rows, settings, parts = self._rows, self._model.settings, list[Outliers]()
        for each in self._screened.outliers:
            parts.append(
                each._replace(event=np.where(each.event < 0, -1, each.event + len(parts) * len(rows)))
            )
        found = Outliers(*map(np.concatenate, zip(*parts, strict=True)))
        step = np.zeros_like(rows.step) if settings.time is None else rows.step
        _, cell, sizes = np.unique(
            np.array([rows.series, step]), axis=1, return_inverse=True, return_counts=True
        )
        whole = (sizes[cell.ravel()] == 1) & (rows.of_class < self._classes.of_sensors)
        whole &= ~np.isin(rows.sensor, rows.moving)
        named = np.flatnonzero(whole[found.sensor] & ((found.event >= 0) | np.isin(found.sensor, faults)))
        named = named[np.argsort(found.sensor[named])]
        found = Outliers._make(column[named] for column in found)
        notices: list[Notice] = []
        if len(others := np.setdiff1d(faults, found.sensor[found.event < 0])):
            ids = [self._outer.layout.roster.sensors[each] for each in distinct(rows.sensor[others]).tolist()]
            notices.append(said.faulty_rows(len(others), len(rows), ids, settings.suspects.leave_out))
        return found._replace(sensor=rows.sensor[found.sensor], step=step[found.sensor]), notices

    def _described(self, solved: LinearFit) -> dict[str, Any]:
        """`calibration` of the summary."""
        classes, covariance = self._classes, solved.regression.covariance
        names, described = self._model.settings.calibration.covariates, dict[str, Any]()
        for number, members in runs(self._rows.of_class):
            entry: dict[str, Any] = {
                "sensors": len(distinct(self._rows.sensor[members])),
                "rows": len(members),
            }
            if number in classes.calibrated:
                found = solved.corrections(np.array([-1]), np.array([number]))
                entry |= {name: float(column[0]) for name, column in vars(found).items()}
            columns = np.column_stack(solved.slopes(number)).tolist()
            for name, (slope, std), at in zip(
                names, columns, self._units.covariate_centres.tolist(), strict=False
            ):
                if slope:  # or else no reading of the class has that covariate
                    entry.setdefault("slopes", {})[name] = {"slope": slope, "std": std, "at": at}
            described[classes.names[number]] = entry
        return {"classes": described, **covariance.joined_keys()}
