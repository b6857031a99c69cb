"""Runs the network again without some cells, and asks it about them.

A cell is one sensor in one step. One map is the case of a single step, so the same hold-out serves both.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ...files.inputs.dataset import Dataset
from ...model.arrays import Indices, Mask, Matrix, Vector
from ...model.errors import InputError
from ...model.geometry.sites import Sites
from ...model.observations import Observations
from ...model.schema import parse
from ...model.settings import MeanSettings
from ...model.transform import Transform, direction
from ..config import RunConfig
from ..fleet.launch import OnProgress, run_job
from ..job import Job, prepare
from ..network import PER_SENSOR_UP_TO
from ..result import Result

_FEWEST_STATIONS, _FEWEST_STEPS = 3, 4
_MAPS, _MAPPED_SENSORS = 8, 2_000  # separate maps for each fold, at most; fewer where they are large


@dataclass(frozen=True, eq=False)
class Cells:
    """Readings, and tables of their averages with a row for each sensor and a column for each step."""

    data: Dataset
    step: Indices  # of each reading
    count: Indices
    average: Matrix  # in the readings' unit; NaN where there is nothing to score
    noise: (
        Matrix  # on the scale: what turns the variance that a run gives for a cell into that of its average
    )
    fitted: Mapping[str, Mapping[str, Any]]  # sections of a config: what was fitted on all readings

    @property
    def present(self) -> Mask:
        return np.isfinite(self.average)

    def nearest(self, predicted: Matrix) -> Matrix:
        """The averages. One that is only known to be at most a limit is taken as near the prediction as can be."""
        return np.where(self._censored, np.minimum(self.average, predicted), self.average)

    @cached_property
    def _censored(self) -> Mask:
        found = np.full(self.average.shape, self.data.censored is not None)
        if self.data.censored is not None:
            found[self.data.sensor[~self.data.censored], self.step[~self.data.censored]] = False
        return found


class Trial(NamedTuple):
    """How one test predicted the cells' averages, noise included. The tables have NaN where it did not."""

    level: Matrix  # these two are on the scale, and all others in the readings' unit
    level_std: Matrix
    mean: Matrix
    std: Matrix
    rivals: dict[str, Matrix]  # what simpler ways predict

    @classmethod
    def of(cls, transform: Transform, level: Matrix, level_std: Matrix, rivals: dict[str, Matrix]) -> Self:
        return cls(level, level_std, *transform.moments(level, level_std), rivals)


def cells_of(job: Job, result: Result) -> Cells:
    """The cells of a job, given its result with nothing left out."""
    # With any that helps, the network is a mixed one.
    job = replace(job, data=replace(job.data, secondary={}))
    return _of_one_map(job, result) if result.series is None else _over_time(job, result)


def _of_one_map(job: Job, result: Result) -> Cells:
    table, summary, size = result.sensors, result.summary, len(job.data.ids)
    rows = np.flatnonzero(np.isin(job.data.ids, table.ids))
    variance = summary.noise["variance"] / table.count + (0 if table.error is None else table.error)
    count = np.zeros((size, 1), dtype=np.int64)
    (average, noise) = np.full((2, size, 1), np.nan)
    count[rows, 0], noise[rows, 0] = table.count, summary.noise["nugget"] + variance
    average[rows[table.used], 0] = table.average[table.used]
    solver = job.config.settings.solver.model_dump() | {"method": summary.method, "algorithm": "direct"}
    fitted = _as_fitted(result) | {"kernel": summary.kernel, "solver": solver}
    return Cells(job.data, np.zeros_like(job.data.sensor), count, average, noise, fitted)


def _over_time(job: Job, result: Result) -> Cells:
    data = job.data
    series = result.series
    summary = result.summary
    transform = result.transform
    assert series is not None and data.time is not None and summary.time is not None
    step = np.searchsorted(series.time, data.time + 1e-5, side="right") - 1
    shape = len(data.ids), int(step.max()) + 1
    rows = np.isin(data.ids, series.ids)
    count = np.zeros(shape, np.int64)
    average = np.full(shape, np.nan)
    left_out = series.strayed & job.config.settings.suspects.leave_out
    count[rows] = series.count[:, : shape[1]]
    average[rows] = np.where(left_out, np.nan, series.average)[:, : shape[1]]
    if np.isfinite(average).any(axis=1).sum() < _FEWEST_STATIONS or shape[1] < _FEWEST_STEPS:
        raise InputError(
            f"nothing can be left out: that takes {_FEWEST_STATIONS} sensors with readings, and {_FEWEST_STEPS} steps."
        )
    # A filled cell has the variance of one reading, and an average of several has less.
    divisor = np.maximum(count, 1).astype(np.float64)
    noise = summary.noise["variance"] * (1 / divisor - 1)
    if data.error is not None:
        total = np.bincount(
            data.sensor * shape[1] + step, transform.variances(data.value, data.error), count.size
        )
        (averaged,) = transform.components(np.nan_to_num(average).ravel())
        table = Observations.by_sensor(divisor.ravel(), averaged, 0 * averaged, total / divisor.ravel() ** 2)
        noise = noise + transform.observed(table).error.reshape(shape)
    return Cells(
        data, step, count, average, noise, _as_fitted(result) | {"time": summary.time | {"ahead": 0.0}}
    )


def _as_fitted(result: Result) -> dict[str, Mapping[str, Any]]:
    """What the whole run left out is no longer among the readings, and no other may go."""
    summary = result.summary
    return {
        "transform": summary.transform,
        "noise": summary.noise,
        "suspects": {"leave_out": False},
        "band": {"calibrate": summary.calibrated},
    }


async def hold_out(
    job: Job, result: Result, cells: Cells, folds: list[Mask], phase: str, on_progress: OnProgress
) -> Trial:
    """Leaves out each fold in turn. The scale and the covariance stay as fitted on all readings; γ is fitted anew."""
    transform = result.transform
    level, variance, plain, separate = np.full((4, *cells.average.shape), np.nan)
    maps = [] if result.series is None else _steps_to_map(cells, folds)
    for number, out in enumerate(folds):
        on_progress(phase, number, len(folds) + len(maps))
        kept = cells.present & ~out
        level[out], variance[out] = await _predict(job, result, cells, kept, out)
        plain[out] = _step_means(transform, cells, kept)[out]
    for number, (out, step) in enumerate(maps, len(folds)):
        on_progress(phase, number, len(folds) + len(maps))
        separate[out[:, step], step] = await _map_of_step(job, cells, out, step)
    overall = plain if result.series is None else np.full_like(plain, np.nanmean(cells.average))
    rivals = {"plain": overall, "step_means": plain, "separate_maps": separate}
    return Trial.of(transform, level, np.sqrt(np.maximum(variance + cells.noise, 0)), rivals)


def leave_one_out(job: Job, result: Result, cells: Cells) -> Trial:
    """Of one map. It takes no run, since the agents' answers hold it."""
    table, summary, transform = result.sensors, result.summary, result.transform
    scored = np.isfinite(table.loo_std)
    if scored.sum() < 2:
        raise InputError(
            f"nothing can be left out: the mean's {len(summary.hyperparameters):,} parameter(s) need the "
            f"{summary.sensors_used:,} sensor(s). Choose a mean with fewer, or add sensors."
        )
    level, std, plain = np.full((3, *cells.average.shape), np.nan)
    rows = np.flatnonzero(np.isin(job.data.ids, table.ids))[scored]
    level[rows, 0], std[rows, 0] = table.loo_mean[scored], table.loo_std[scored]
    others = [(part.sum() - part) / (len(rows) - 1) for part in _parts(transform, table.average[scored])]
    plain[rows, 0] = _joined(others)
    return Trial.of(transform, level, std, {"plain": plain})


def interpolated(cells: Cells, out: Mask) -> Matrix:
    """Straight lines across each sensor's own gaps."""
    found, kept = np.full(out.shape, np.nan), cells.present & ~out
    for row in np.flatnonzero(out.any(axis=1)):
        known = np.flatnonzero(kept[row])
        found[row, out[row]] = np.interp(np.flatnonzero(out[row]), known, cells.average[row, known])
    return found


async def _predict(job: Job, result: Result, cells: Cells, kept: Mask, out: Mask) -> tuple[Matrix, Matrix]:
    """The level and the variance on the scale, of the cells that are out."""
    data = cells.data.without_readings(~kept[cells.data.sensor, cells.step])
    if result.series is None:
        field = (await run_again(job, data, data.sites[out[:, 0]], cells.fitted)).field
        return field.level, np.square(field.level_std)
    series = (await run_again(job, data, data.sites[:0], cells.fitted)).series
    assert series is not None
    # Steps before the first reading that was kept, or after the last, have no series.
    first = int(np.searchsorted(result.series.time, series.time[0]))
    level, std = np.full((2, *kept.shape), np.nan)
    steps = slice(first, first + len(series.time))
    level[:, steps], std[:, steps] = series.filled_level, series.filled_level_std
    return level[out], np.square(std[out])


def _steps_to_map(cells: Cells, folds: list[Mask]) -> list[tuple[Mask, int]]:
    """A sample of the steps in which a fold leaves out some sensors and keeps others."""
    pairs = [
        (out, int(step))
        for out in folds
        for step in np.flatnonzero(out.any(axis=0) & (cells.present & ~out).any(axis=0))
    ]
    maps = len(folds) * int(np.clip(_MAPPED_SENSORS // len(cells.average), 1, _MAPS))
    return [pairs[each] for each in np.random.RandomState(0).permutation(len(pairs))[:maps]]


async def _map_of_step(job: Job, cells: Cells, out: Mask, step: int) -> Matrix:
    """As `fieldmesh run` makes it from that step's readings, with the same mean and scale, and no other setting."""
    kept = (cells.present & ~out)[:, step]
    data = replace(cells.data.without_readings((cells.step != step) | ~kept[cells.data.sensor]), time=None)
    return (
        await run_again(job, data, data.sites[out[:, step]], {"transform": cells.fitted["transform"]})
    ).field.mean


async def run_again(
    job: Job, data: Dataset, points: Sites, sections: Mapping[str, object], times: Vector | None = None
) -> Result:
    """With the job's mean and known corrections. Grouping changes no answer, so this takes the quickest."""
    settings = job.config.settings
    network = {"agents": 1} if len(data.ids) <= PER_SENSOR_UP_TO else {}
    mean = settings.mean
    if settings.mean_changes and data.time is None:
        mean = MeanSettings()  # one map has no time for the mean to change in
    elif settings.mean_changes and mean.origin is None and job.data.time is not None:
        # A fold may hide the first step, from which t counts.
        mean = mean.model_copy(update={"origin": datetime.fromtimestamp(job.data.time.min(), UTC)})
    known = {one: settings.calibration.known[one] for one in data.ids if one in settings.calibration.known}
    given = {
        "seed": settings.seed,
        "mean": mean,
        "network": network,
        "calibration": {"known": known},
        **sections,
    }
    config = replace(job.config, settings=parse(RunConfig, given, job.config.source))
    data = replace(data, truth=None, anonymous=False)
    return await run_job(prepare(config, data, points, job.blueprint.model.plugins, times))


def _step_means(transform: Transform, cells: Cells, kept: Mask) -> Matrix:
    """The plain mean of the cells that are kept in each step; where there are none, that of all steps."""
    count, means = kept.sum(axis=0), list[Matrix]()
    for part in _parts(transform, np.where(kept, cells.average, 0)):
        total = np.where(kept, part, 0).sum(axis=0)
        means.append(np.where(count > 0, total / np.maximum(count, 1), total.sum() / count.sum()))
    return np.broadcast_to(_joined(means), kept.shape)


def _parts(transform: Transform, values: Matrix) -> list[Matrix]:
    """What is averaged: the values, or the north and east parts of directions."""
    return list(transform.components(values)) if transform.circular else [values]


def _joined(parts: list[Matrix]) -> Matrix:
    return parts[0] if len(parts) == 1 else direction(parts[0], parts[1])
