"""Runs the network again without some cells, and asks it about them.

A cell is one sensor in one step. One map is the case of a single step, so the same hold-out serves both.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...files.inputs.dataset import Dataset
from ...model.arrays import Indices, Mask, Matrix
from ...model.clock import Clock
from ...model.errors import InputError
from ...model.field import BAND
from ...model.geometry.sites import Sites
from ...model.schema import parse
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
    """Readings on the model's scale, and tables of them with a row for each sensor and a column for each step."""

    data: Dataset
    step: Indices  # of each reading
    count: Indices
    average: Matrix  # NaN where there is nothing to score
    noise: Matrix  # what turns the variance that a run gives for a cell into that of its average's error
    fitted: Mapping[str, Mapping[str, Any]]  # sections of a config: what was fitted on all readings

    @property
    def present(self) -> Mask:
        return np.isfinite(self.average)


class Trial(NamedTuple):
    """How one test predicted the cells. The tables have NaN where it did not."""

    mean: Matrix
    std: Matrix  # of the error, with the noise of the cell's average
    rivals: dict[str, Matrix]  # what simpler ways predict


def cells_of(job: Job, result: Result) -> Cells:
    """The cells of a job, given its result with nothing left out."""
    return _of_one_map(job, result) if result.series is None else _over_time(job, result)


def _of_one_map(job: Job, result: Result) -> Cells:
    """Each sensor gives its average as one reading, with the variance that the network found for it."""
    table, summary, size = result.sensors, result.summary, len(job.data.ids)
    rows = np.flatnonzero(np.isin(job.data.ids, table.ids))
    variance = summary.noise["variance"] / table.count + (0 if table.error is None else table.error)
    least, nugget = float(variance.min()), summary.noise["nugget"]
    count, (average, noise) = np.zeros((size, 1), dtype=np.int64), np.full((2, size, 1), np.nan)
    count[rows, 0], noise[rows, 0] = table.count, nugget + variance
    level = result.transform.forward(table.average)
    average[rows[table.used], 0] = level[table.used]
    fitted = {
        "kernel": summary.kernel,
        "noise": {"variance": least, "nugget": nugget},
        "solver": job.config.settings.solver.model_dump() | {"method": summary.method},
        "transform": {"scale": "angle" if summary.scale == "angle" else "linear"},
    }
    data = replace(job.data, sensor=rows, value=level, time=None, error=np.sqrt(variance - least))
    return Cells(data, np.zeros(len(rows), dtype=np.int64), count, average, noise, fitted)


def _over_time(job: Job, result: Result) -> Cells:
    data, series, summary, transform = job.data, result.series, result.summary, result.transform
    assert series is not None and data.time is not None and summary.time is not None
    clock = Clock(summary.time["step"])
    step = clock.number(data.time) - clock.number(series.time[:1] + clock.step / 2)
    shape = len(data.ids), int(step.max()) + 1
    error = None if data.error is None else transform.errors(data.value, data.error)
    data = replace(data, value=transform.forward(data.value), error=error)

    def total(terms: Matrix | None) -> Matrix:
        sums = np.bincount(data.sensor * shape[1] + step, terms, shape[0] * shape[1])
        return sums.astype(np.float64).reshape(shape)

    count = total(None).astype(np.int64)
    divisor = np.maximum(count, 1)
    average = np.where(count > 0, total(data.value) / divisor, np.nan)
    if job.config.settings.suspects.leave_out:
        rows, steps = np.nonzero(series.strayed[:, : shape[1]])
        average[np.flatnonzero(np.isin(data.ids, series.ids))[rows], steps] = np.nan
    if np.isfinite(average).any(axis=1).sum() < _FEWEST_STATIONS or shape[1] < _FEWEST_STEPS:
        raise InputError(
            f"nothing can be left out: that takes {_FEWEST_STATIONS} sensors with readings, and {_FEWEST_STEPS} steps."
        )
    # A filled cell has the variance of one reading, and an average of several has less.
    noise = summary.noise["variance"] * (1 / divisor - 1)
    if error is not None:
        noise = noise + total(np.square(error)) / divisor**2
    fitted = {"time": summary.time | {"ahead": 0.0}, "noise": summary.noise}
    return Cells(data, step, count, average, noise, fitted)


async def hold_out(
    job: Job, result: Result, cells: Cells, folds: list[Mask], phase: str, on_progress: OnProgress
) -> Trial:
    """Leaves out each fold in turn. The covariance stays as it was fitted on all readings, and γ is fitted anew."""
    transform = result.transform
    mean, variance, plain, separate = np.full((4, *cells.average.shape), np.nan)
    maps = [] if result.series is None else _steps_to_map(cells, folds)
    for number, out in enumerate(folds):
        on_progress(phase, number, len(folds) + len(maps))
        kept = cells.present & ~out
        mean[out], variance[out] = await _predict(job, result, cells, kept, out)
        plain[out] = _step_means(transform, cells, kept)[out]
    for number, (out, step) in enumerate(maps, len(folds)):
        on_progress(phase, number, len(folds) + len(maps))
        separate[out[:, step], step] = await _map_of_step(job, cells, out, step)
    rivals = {"step_means": plain, "separate_maps": separate}
    return Trial(mean, np.sqrt(np.maximum(variance + cells.noise, 0)), rivals)


def leave_one_out(job: Job, result: Result, cells: Cells) -> Trial:
    """Of one map. It takes no run, since the agents' answers hold it."""
    table, summary, transform = result.sensors, result.summary, result.transform
    scored = np.isfinite(table.loo_std)
    if scored.sum() < 2:
        raise InputError(
            f"nothing can be left out: the mean's {len(summary.hyperparameters):,} parameter(s) need the "
            f"{summary.sensors_used:,} sensor(s). Choose a mean with fewer, or add sensors."
        )
    mean, std, plain = np.full((3, *cells.average.shape), np.nan)
    rows = cells.data.sensor[scored]
    mean[rows, 0], std[rows, 0] = table.loo_mean[scored], table.loo_std[scored]
    others = [(part.sum() - part) / (len(rows) - 1) for part in _parts(transform, cells.data.value[scored])]
    plain[rows, 0] = _joined(others)
    return Trial(mean, std, {"step_means": plain})


def interpolated(cells: Cells, out: Mask) -> Matrix:
    """Straight lines across each sensor's own gaps."""
    found, kept = np.full(out.shape, np.nan), cells.present & ~out
    for row in np.flatnonzero(out.any(axis=1)):
        known = np.flatnonzero(kept[row])
        found[row, out[row]] = np.interp(np.flatnonzero(out[row]), known, cells.average[row, known])
    return found


async def _predict(job: Job, result: Result, cells: Cells, kept: Mask, out: Mask) -> tuple[Matrix, Matrix]:
    """The mean and the variance of the cells that are out."""
    data = _only(cells.data, kept[cells.data.sensor, cells.step])
    if result.series is None:
        field = (await _run(job, data, data.sites[out[:, 0]], cells.fitted)).field
        return field.mean, np.square(field.std)
    series = (await _run(job, data, data.sites[:0], cells.fitted)).series
    assert series is not None
    # Steps before the first reading that was kept, or after the last, have no series.
    first = int(np.searchsorted(result.series.time, series.time[0]))
    mean, std = np.full((2, *kept.shape), np.nan)
    steps = slice(first, first + len(series.time))
    mean[:, steps], std[:, steps] = series.filled, (series.filled_upper - series.filled) / BAND
    return mean[out], np.square(std[out])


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
    """As `fieldmesh run` makes it from that step's readings, with the same mean and no other setting."""
    kept = (cells.present & ~out)[:, step]
    data = replace(_only(cells.data, (cells.step == step) & kept[cells.data.sensor]), time=None)
    return (await _run(job, data, data.sites[out[:, step]], {})).field.mean


async def _run(job: Job, data: Dataset, points: Sites, sections: Mapping[str, object]) -> Result:
    """Grouping and transport change no answer, so this takes the quickest."""
    settings = job.config.settings
    network = {"agents": 1} if len(data.ids) <= PER_SENSOR_UP_TO else {}
    given = {"seed": settings.seed, "mean": settings.mean, "network": network, **sections}
    config = replace(job.config, settings=parse(RunConfig, given, job.config.source))
    return await run_job(prepare(config, data, points, job.blueprint.model.plugins))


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


def _only(data: Dataset, rows: Mask) -> Dataset:
    columns = {name: getattr(data, name) for name in ("sensor", "value", "time", "error")}
    return replace(data, **{name: column[rows] for name, column in columns.items() if column is not None})
