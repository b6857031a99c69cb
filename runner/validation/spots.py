"""The hold-out of a mixed network, which has no leave-one-out, and whose sensors need not stay in one place.

A spot is what is scored: a fixed sensor's average in one step, or one reading along a track. As `Cells`, the spots
are the rows of a table with one column. The field is asked for there, and turned into what that sensor would read.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...files.inputs.dataset import Dataset
from ...model.arrays import Mask, Vector
from ...model.mixed.rows import Classes, own_variance
from ...model.observations import Observations
from ..job import Job
from ..result import Result
from .holdout import Cells, Trial, run_again

_ALONG_TRACKS = 20_000  # spots that are scored, at most


class _Response(NamedTuple):
    """For each spot, on the scale: reading = gain × field + offset, with a variance beyond the field's."""

    gain: Vector
    offset: Vector
    variance: Vector


@dataclass(frozen=True, eq=False)
class _Forecast:
    level: Vector
    variance: Vector
    plain: Vector  # these three are in the readings' unit
    step_means: Vector
    references_alone: Vector


class Spots:
    """The columns have an entry for each spot. `result` is that of the `job` with nothing left out."""

    def __init__(self, job: Job, result: Result) -> None:
        self._job, self._result, self._transform = job, result, result.transform
        self._data = data = _corrected(job)
        self._steps = None if job.config.settings.time is None else job.config.settings.time.clock
        step = (
            np.zeros_like(data.sensor) if self._steps is None else self._steps.number(np.asarray(data.time))
        )
        moving = data.moving[data.sensor]
        order = (
            np.arange(len(step)) if data.time is None else np.argsort(np.argsort(data.time, kind="stable"))
        )
        within = np.where(moving, order, step - step.min())
        _, first, self._of_reading = np.unique(
            data.sensor * (within.max() + 1) + within, return_index=True, return_inverse=True
        )
        self.sensor, self.step, self.moving = data.sensor[first], step[first], moving[first]
        self.is_reference = np.isin(data.ids, data.references)[self.sensor]
        self._at = data.take(first)
        self.sites, self._count = self._at.places, np.bincount(self._of_reading)
        settings = job.config.settings.calibration
        self._classes = Classes.of(settings)
        self._of_class = self._classes.of_each(settings, data.ids)[self.sensor]
        self._average, self._error = self._averages()
        scored = self._in_use() & (~self.moving | _sample(self.moving))
        self.cells = Cells(
            data=replace(data, sensor=self._of_reading),
            step=np.zeros_like(self._of_reading),
            count=self._count[:, None],
            average=np.where(scored, self._average, np.nan)[:, None],
            noise=self._error[:, None],
            fitted=self._as_fitted(),
        )

    def _mean(self, values: Vector) -> Vector:
        """Of each spot's readings that have one, or NaN."""
        known = np.bincount(self._of_reading, ~np.isnan(values))
        return np.bincount(self._of_reading, np.nan_to_num(values)) / np.where(known > 0, known, np.nan)

    def _averages(self) -> tuple[Vector, Vector]:
        """In the readings' unit, and the variance that their stated errors give them on the scale."""
        data, transform, count = self._data, self._transform, self._count.astype(np.float64)
        average = self._mean(transform.components(data.value)[0])
        error = (
            0 * count
            if data.error is None
            else self._mean(transform.variances(data.value, data.error)) / count
        )
        rows = transform.observed(Observations.by_sensor(count, average, 0 * count, error))
        return rows.average if transform.of_energy else average, rows.error

    def _in_use(self) -> Mask:
        """All but those that the run left out as faulty."""
        result, ids = self._result, self._data.ids
        if result.series is None or self._steps is None:
            return ~np.isin(ids, result.summary.left_out)[self.sensor]
        faulty = np.zeros((len(ids), len(result.series.time)), bool)
        faulty[np.isin(ids, result.series.ids)] = (
            result.series.strayed & self._job.config.settings.suspects.leave_out
        )
        return ~faulty[self.sensor, self.step - self._steps.number(result.series.time[:1])]

    def _as_fitted(self) -> dict[str, Any]:
        settings, summary = self._job.config.settings, self._result.summary
        assert summary.calibration is not None
        calibration = {
            "covariates": settings.calibration.covariates,
            "known": {one: {} for one in settings.calibration.known},  # the readings are corrected by now
            "terms": summary.calibration["terms"],
            "noise": summary.calibration["noise"],
        }
        sections = {key: getattr(settings, key) for key in ("kernel", "solver", "suspects")}
        sections |= {"transform": summary.transform, "band": {"calibrate": summary.calibrated}}
        return sections | {"calibration": calibration, "time": self._time()}

    def _time(self) -> dict[str, Any] | None:
        return self._steps and {"step": self._steps.step, "timezone": self._steps.zone}

    async def hold_out(self, folds: list[Mask], on_fold: Callable[[int, int], None]) -> Trial:
        """Leaves out the mapped quantity at each fold's spots in turn. The terms, and so the classes' gains, stay."""
        found = _Forecast(*np.full((5, len(self.sensor)), np.nan))
        for number, out in enumerate(folds):
            on_fold(number, len(folds))
            await self._forecast(out, found)
        rivals = {name: getattr(found, name)[:, None] for name in ("plain", "references_alone")}
        if self._steps is not None:
            rivals["step_means"] = found.step_means[:, None]
        return Trial.of(self._transform, found.level[:, None], np.sqrt(found.variance)[:, None], rivals)

    async def _forecast(self, out: Mask, found: _Forecast) -> None:
        transform, asked = self._transform, out & self.cells.present[:, 0]
        data = self._data.without_readings(out[self._of_reading])
        times = self._steps and self._at.time
        times = None if times is None else times[asked]
        helping = (self._result.summary.calibration or {})["classes"]
        secondary = {
            name: part if name in helping else part.take(part.sensor[:0])
            for name, part in data.secondary.items()
        }
        result = await run_again(
            self._job, replace(data, secondary=secondary), self.sites[asked], self.cells.fitted, times
        )
        gain, offset, variance = self._response(result, asked)
        found.level[asked] = gain[asked] * result.field.level + offset[asked]
        found.variance[asked] = np.maximum(
            np.square(gain[asked] * result.field.level_std) + variance[asked], 0
        )

        # The simpler ways get the same corrections, so that the map earns nothing by knowing a sensor's offset.
        at_references = bool(self.is_reference[out].all())
        kept = ~out & self._in_use() & (self.is_reference | (not at_references)) & (gain > 0)
        field = transform.back((transform.forward(self._average[kept]) - offset[kept]) / gain[kept])
        step = self.step - self.step.min()
        count, total = (np.bincount(step[kept], weights, step.max() + 1) for weights in (None, field))
        in_step = np.where(count > 0, total / np.maximum(count, 1), field.mean())[step]
        for rival, level in ((found.plain, np.full(len(step), field.mean())), (found.step_means, in_step)):
            rival[asked] = transform.back(gain * transform.forward(level) + offset)[asked]
        if at_references:
            found.references_alone[asked] = await self._by_references_alone(data, asked, times)

    async def _by_references_alone(self, data: Dataset, asked: Mask, times: Vector | None) -> Vector:
        """As `fieldmesh run` maps them, with the same mean and no other setting."""
        moves = bool(data.moving[np.isin(data.ids, data.references)].any())
        alone = replace(
            data.without_sensors(~np.isin(data.ids, data.references)), references=(), classes={}, secondary={}
        )
        covariates = {
            name: column
            for name, column in alone.covariates.items()
            if moves and name in alone.sites.covariates
        }
        alone = replace(alone, covariates=covariates, position=alone.position if moves else None)
        sections = {"transform": self._job.config.settings.transform, "time": self._time(), "calibration": {}}
        return (await run_again(self._job, alone, self.sites[asked], sections, times)).field.mean

    def _response(self, result: Result, asked: Mask) -> _Response:
        """As the run without some spots found it: for their own sensor if that kept any, and else for its class."""
        summary, of_class, size = result.summary, self._of_class, len(self.sensor)
        assert summary.calibration is not None
        gain = np.ones(size)
        offset = np.zeros(size)
        slopes = np.zeros(size)
        for number, name in enumerate(self._classes.names):
            entry, own = summary.calibration["classes"].get(name, {}), of_class == number
            gain[own], offset[own] = entry.get("gain", 1.0), entry.get("offset", 0.0)
            for covariate, each in entry.get("slopes", {}).items():
                change = np.nan_to_num(self._mean(self._data.covariates[covariate]) - each["at"])
                slopes[own] += each["slope"] * change[own]
        heard = np.isin(self._data.ids, result.sensors.ids)
        seen = heard[self.sensor]
        if (table := result.calibration) is not None:
            row = (np.cumsum(heard) - 1)[self.sensor[seen]]
            gain[seen], offset[seen] = table.gain[row], table.offset[row]

        model = self._job.blueprint.model
        covariance = model.covariance_of(summary.kernel, summary.noise, summary.time, summary.calibration)
        lasting = own_variance(
            [term for term in covariance.terms if term.lasting and not term.local], of_class
        )
        variance = np.array([covariance.noise, *covariance.noises])[of_class] / self._count + self._error
        variance += own_variance(covariance.terms, of_class) - np.where(seen, lasting, 0)
        if self._classes.anchored:  # a class's offset is the mean of those of its sensors
            sensors = np.bincount(
                of_class[seen][np.unique(self.sensor[seen], return_index=True)[1]],
                minlength=len(self._classes.names),
            )
            variance += np.where(seen | (of_class == 0), 0, lasting / np.maximum(sensors[of_class], 1))
        else:
            # The field's std allows for the mean of all offsets, which a known sensor's own offset cancels.
            variance -= np.where(seen, lasting / heard.sum(), 0)
        for term in covariance.terms:
            share = term.variance * (term.between_classes.diagonal()[of_class] if term.loadings else 1.0)
            if term.joins == "gain":
                level = np.zeros(size)
                level[asked] = result.field.level - term.about
                variance += np.where(seen, 0, share * np.square(level))
            elif self._steps is None and not term.own and not term.lasting:
                # One map is of the span, and a reading of a moment.
                variance += np.where(self.moving, share, 0)
        return _Response(gain, offset + slopes, variance)


def _corrected(job: Job) -> Dataset:
    """By `calibration.known`."""
    data, known = job.data, job.config.settings.calibration.known
    if not known:
        return data
    gain, offset = np.array(
        [(known[one].gain, known[one].offset) if one in known else (1, 0) for one in data.ids]
    ).T
    gain, offset = gain[data.sensor], offset[data.sensor]
    return replace(
        data, value=(data.value - offset) / gain, error=None if data.error is None else data.error / gain
    )


def _sample(among: Mask) -> Mask:
    rank = np.cumsum(among, dtype=np.int64)
    return rank % (1 + rank[-1] // _ALONG_TRACKS) == 0
