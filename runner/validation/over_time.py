"""With `[time]`: runs the network again without whole stations, and without stretches of their records."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...files.inputs.dataset import Dataset
from ...model.arrays import Indices, Mask, Matrix
from ...model.errors import InputError
from ...model.field import BAND
from ...model.time.cells import Clock
from ..fleet.launch import OnProgress, run_job
from ..job import Job, prepare
from ..result import Result
from .holdout import config_with

FOLDS = 5
_FEWEST_STATIONS, _FEWEST_STEPS = 3, 4
_LONGEST = 24  # steps in one stretch
_MAPS, _MAPPED_SENSORS = 8, 2_000  # separate maps for each fold, at most; fewer where they are large


@dataclass(frozen=True, eq=False)
class CellTables:
    """The readings on the model's scale, and tables of them with a row for each sensor and a column for each step."""

    data: Dataset
    step: Indices  # of each reading
    count: Indices
    average: Matrix  # NaN where there is nothing to score
    error: Matrix  # the variance that the readings' own errors give the average
    start: float


class Trial(NamedTuple):
    """Tables like those of `CellTables`, with NaN where nothing was predicted."""

    mean: Matrix
    std: Matrix  # of the error, with the noise of the cell's average
    plain: Matrix  # the mean of the sensors that were kept, in the same step
    separate: Matrix  # a map of that step alone, for a sample of the steps


def cells_of(job: Job, result: Result) -> CellTables:
    data, series, transform = job.data, result.series, job.blueprint.model.transform
    assert series is not None and data.time is not None and result.summary.time is not None
    clock = Clock(result.summary.time["step"])
    step = clock.number(data.time) - clock.number(series.time[:1] + clock.step / 2)
    shape = len(data.ids), int(step.max()) + 1
    error = None if data.error is None else transform.errors(data.value, data.error)
    data = replace(data, value=transform.forward(data.value), error=error)

    def total(terms: Matrix | None) -> Matrix:
        sums = np.bincount(data.sensor * shape[1] + step, terms, shape[0] * shape[1])
        return sums.astype(np.float64).reshape(shape)

    count = total(None).astype(np.int64)
    average = np.where(count > 0, total(data.value) / np.maximum(count, 1), np.nan)
    if job.config.settings.suspects.leave_out:
        places = {name: place for place, name in enumerate(data.ids)}
        rows, steps = np.nonzero(series.strayed[:, : shape[1]])
        average[np.array([places[name] for name in series.ids])[rows], steps] = np.nan
    if np.isfinite(average).any(axis=1).sum() < _FEWEST_STATIONS or shape[1] < _FEWEST_STEPS:
        raise InputError(
            f"nothing can be left out: that takes {_FEWEST_STATIONS} sensors with readings, and {_FEWEST_STEPS} steps."
        )
    squares = total(np.zeros(len(step)) if error is None else np.square(error))
    return CellTables(data, step, count, average, squares / np.maximum(count, 1) ** 2, float(series.time[0]))


def stations_left_out(cells: CellTables) -> list[Mask]:
    """A fifth of the stations at a time. Those at one position go together."""
    present = np.isfinite(cells.average)
    rows = np.flatnonzero(present.any(axis=1))
    place = np.unique(cells.data.sites.coordinates[rows], axis=0, return_inverse=True)[1].ravel()
    place = place if place.max() else np.arange(len(rows))
    fold = np.full(len(present), -1)
    fold[rows] = np.random.RandomState(0).permutation(place.max() + 1)[place] % FOLDS
    return [present & (fold == number)[:, None] for number in range(fold.max() + 1)]


def stretches_left_out(cells: CellTables) -> Mask:
    """About a tenth of each record, in stretches of 1 to 24 steps, at other times for each sensor."""
    present, random = np.isfinite(cells.average), np.random.RandomState(0)
    sensors, steps = present.shape
    longest = int(np.clip(steps // 8, 1, _LONGEST))
    period = min(5 * (longest + 1), steps)  # holds one stretch
    periods, step = -(-steps // period), np.arange(steps)
    length = random.randint(1, longest + 1, (sensors, periods))
    first = (random.random_sample(length.shape) * (period - length + 1)).astype(np.int64)
    into = step % period - first[:, step // period]
    out = present & (into >= 0) & (into < length[:, step // period])
    return out & (present & ~out).any(axis=1, keepdims=True)


async def run_trial(
    job: Job, result: Result, cells: CellTables, folds: list[Mask], phase: str, on_progress: OnProgress
) -> Trial:
    """The terms and the noise stay as they were fitted on all readings. Each separate map fits its own."""
    trial, present = Trial(*np.full((4, *cells.average.shape), np.nan)), np.isfinite(cells.average)
    pairs = [(out, int(step)) for out in folds for step in np.flatnonzero(_mappable(present, out))]
    maps = len(folds) * int(np.clip(_MAPPED_SENSORS // len(present), 1, _MAPS))
    pairs = [pairs[each] for each in np.random.RandomState(0).permutation(len(pairs))[:maps]]
    for number, out in enumerate(folds):
        on_progress(phase, number, len(folds) + len(pairs))
        kept = present & ~out
        mean, std = await _fill(job, result, cells, kept)
        trial.mean[out], trial.std[out], trial.plain[out] = mean[out], std[out], _step_means(cells, kept)[out]
    for number, (out, step) in enumerate(pairs, len(folds)):
        on_progress(phase, number, len(folds) + len(pairs))
        trial.separate[out[:, step], step] = await _map_of_step(job, cells, out[:, step], step)
    bounded = job.blueprint.model.transform.bounded
    return trial._replace(mean=bounded(trial.mean), separate=bounded(trial.separate))


def interpolated(cells: CellTables, out: Mask) -> Matrix:
    """Straight lines across each sensor's own gaps."""
    found, kept = np.full(out.shape, np.nan), np.isfinite(cells.average) & ~out
    for row in np.flatnonzero(out.any(axis=1)):
        known = np.flatnonzero(kept[row])
        found[row, out[row]] = np.interp(np.flatnonzero(out[row]), known, cells.average[row, known])
    return found


def _mappable(present: Mask, out: Mask) -> Mask:
    return np.asarray(out.any(axis=0) & (present & ~out).any(axis=0))


def _step_means(cells: CellTables, kept: Mask) -> Matrix:
    total, count = np.where(kept, cells.average, 0).sum(axis=0), kept.sum(axis=0)
    return np.broadcast_to(
        np.where(count > 0, total / np.maximum(count, 1), total.sum() / count.sum()), kept.shape
    )


async def _fill(job: Job, result: Result, cells: CellTables, kept: Mask) -> tuple[Matrix, Matrix]:
    """What each sensor would read in each step, and the std with which that predicts the cell's average."""
    summary = result.summary
    assert summary.time is not None
    config = config_with(job, time=summary.time | {"ahead": 0.0}, noise=summary.noise)
    data = _only(cells.data, kept[cells.data.sensor, cells.step])
    series = (await run_job(prepare(config, data, data.sites[:0], job.blueprint.model.plugins))).series
    assert series is not None
    # Steps before the first reading that was kept, or after the last, have no series.
    first = round((series.time[0] - cells.start) / summary.time["step"])
    mean, std = np.full((2, *kept.shape), np.nan)
    steps = slice(first, first + len(series.time))
    mean[:, steps], std[:, steps] = series.filled, (series.filled_upper - series.filled) / BAND
    averaged = summary.noise["variance"] * (1 - 1 / np.maximum(cells.count, 1))
    return mean, np.sqrt(np.maximum(np.square(std) - averaged, 0) + cells.error)


async def _map_of_step(job: Job, cells: CellTables, out: Mask, step: int) -> Matrix:
    """As `fieldmesh run` makes it from that step's readings, with the same mean and no other setting."""
    kept = np.isfinite(cells.average[:, step]) & ~out
    data = replace(_only(cells.data, (cells.step == step) & kept[cells.data.sensor]), time=None)
    return (
        await run_job(prepare(config_with(job), data, data.sites[out], job.blueprint.model.plugins))
    ).field.mean


def _only(data: Dataset, rows: Mask) -> Dataset:
    columns = {name: getattr(data, name) for name in ("sensor", "value", "time", "error")}
    return replace(data, **{name: column[rows] for name, column in columns.items() if column is not None})
