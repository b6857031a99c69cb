"""Scores a model by leaving out each sensor and whole blocks of them; with `[time]`, stations and stretches.

Of a mixed network it leaves out references, stretches of tracks, whole tracks, or one quantity of a station.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...files.inputs.dataset import Dataset
from ...files.outputs.atomic import replacing
from ...files.outputs.table import Column, write_table
from ...model.arrays import Mask, Matrix, Vector
from ...model.errors import InputError, RunError
from ...model.geometry.space import Space
from ...model.means.linear import LINEAR_KINDS
from ...model.notices import results as say
from ...model.variogram import variogram
from ..config import Config
from ..fleet.launch import OnProgress, run_job
from ..job import Job, load_data, prepare
from ..network import PER_SENSOR_UP_TO
from ..result import Result
from . import folds
from .holdout import Trial, cells_of, hold_out, interpolated, leave_one_out
from .scores import (
    Accuracy,
    BlockAccuracy,
    Validated,
    Validation,
    VariogramBin,
    crps,
    judged,
    score,
    score_cells,
    standardized,
)
from .spots import Spots

_FROM_SUMMARY = {"converged", "scale", "kernel", "noise", "fitted", "suspects", "time", "calibration"}
_SINGULAR = {"references": "reference", "stations": "station", "stretches": "stretch", "vehicles": "vehicle"}


async def validate_job(
    config: Config,
    data: Dataset | None = None,
    plugins: Mapping[str, object] | None = None,
    on_progress: OnProgress = lambda phase, done, total: None,
) -> Validated:
    """Runs the tests that suit the model.

    Args:
        config: As for a run.
        data: The readings, in place of those that the config names.
        plugins: The user's own objects, by name.
        on_progress: Told the phase, and how far it has come.
    """
    data = load_data(config, plugins) if data is None else data
    # The points show how wide the map's gaps are, which only the blocks need.
    predict = config.settings.predict
    listed = (predict.points or predict.mask) and config.settings.time is None
    job = prepare(config, data, None if listed else data.sites[:0], plugins, quick=True)
    bare = Job(job.config, job.blueprint, job.data, job.readings, job.points[:0], None, job.data.notices)
    result = await run_job(bare, None, on_progress)
    tests = (_Tests if result.summary.calibration is None else _MixedTests)(job, result, on_progress)
    scores, columns = await tests.run()
    scored = tests.scored()
    ids, sites = [job.data.ids[row] for row in tests.rows.tolist()], job.data.sites[tests.rows]
    validation = Validation(
        **scores,
        **result.summary.model_dump(include=_FROM_SUMMARY),
        sensors_scored=int(scored.sum()),
        sensors_not_scored=[name for name, done in zip(ids, scored.tolist(), strict=True) if not done],
        warnings=[notice.text for notice in tests.notices],
    )
    table = {"sensor": ids, **dict(zip(sites.axes, sites.coordinates.T, strict=True)), **columns}
    used = (result.summary.calibration or {}).get("classes", ())
    validation = judged(validation, tests.notices, [name for name in job.data.secondary if name in used])
    return Validated(validation, job, result, tests.cells, tests.trials, table)


def write_validated(found: Validated, out: Path, *, plot: bool) -> list[Path]:
    """Writes the table, the scores and, with `plot`, the picture into the folder `out`. Returns their paths."""
    written = [write_table(out / "validation.csv", found.table), out / "validation.json"]
    with replacing(written[-1]) as draft:
        draft.write_bytes(found.validation.model_dump_json(indent=2).encode() + b"\n")
    if plot:
        from .plot import plot_validation  # matplotlib is slow to import

        written.append(plot_validation(found, out / "validation.png"))
    return written


class _Tests:
    """Each set of tests gives its keys of validation.json, and its columns of validation.csv."""

    def __init__(self, job: Job, result: Result, on_progress: OnProgress) -> None:
        self._job, self.result, self._on_progress = job, result, on_progress
        self._transform = result.transform
        self.cells = cells_of(job, result)
        self.trials: dict[str, Trial] = {}
        self.notices = list(result.summary.notices)
        # The sensors that the table lists.
        self.rows = np.flatnonzero(np.isin(job.data.ids, result.sensors.ids) | (result.series is not None))

    async def run(self) -> tuple[dict[str, Any], dict[str, Column]]:
        return await (self._of_one_map() if self.result.series is None else self._over_time())

    def scored(self) -> Mask:
        """Of the sensors that the table lists."""
        return np.isfinite(next(iter(self.trials.values())).mean[self.rows]).sum(axis=1) > 0

    async def _of_one_map(self) -> tuple[dict[str, Any], dict[str, Column]]:
        sensors, rows = self.result.sensors, self.rows
        single = self.trials["sensors"] = leave_one_out(self._job, self.result, self.cells)
        scores: dict[str, Any] = dict(score(self._transform, self.cells, single))
        scores["variogram"] = self._variogram()
        block, gap = folds.blocks(self._job.data.sites, self.cells.present[:, 0], self._job.points)
        quick = len(rows) <= PER_SENSOR_UP_TO and self._job.config.settings.mean.kind in LINEAR_KINDS
        try:
            held = await self._hold_out("blocks", folds.of_blocks(block, 10 if quick else 5))
        except (InputError, RunError) as error:
            self.notices.append(say.blocks_not_left_out(str(error)))
            nothing = np.full_like(single.mean, np.nan)
            block = np.full_like(block, -1)
            held = Trial.of(self._transform, nothing, nothing, {})
        else:
            scored = block[np.isfinite(held.mean[:, 0])]
            sizes = np.bincount(scored)
            scores["blocks"] = BlockAccuracy(
                **dict(score(self._transform, self.cells, held, weight=1 / sizes[scored])),
                blocks=int(np.count_nonzero(sizes)),
                sensors_scored=len(scored),
                gap=gap,
            )
        average = self.cells.nearest(self._transform.back(single.level))[rows, 0]
        forecast = self._transform, average, sensors.loo_mean, sensors.loo_std
        return scores, {
            "count": sensors.count,
            "average": sensors.average,
            "loo_mean": single.mean[rows, 0],
            "loo_std": single.std[rows, 0],
            "residual": self._transform.difference(self.cells.nearest(single.mean), single.mean)[rows, 0],
            "standardized": standardized(*forecast),
            "crps": crps(*forecast),
            "suspect": sensors.suspect,
            "block": block[rows] + 1,
            "block_mean": held.mean[rows, 0],
            "block_std": held.std[rows, 0],
        }

    async def _over_time(self) -> tuple[dict[str, Any], dict[str, Column]]:
        cells = self.cells
        gaps = folds.stretches(cells.present)
        stations = await self._hold_out("stations", folds.of_stations(cells.data.sites, cells.present))
        stretches = await self._hold_out("stretches", [gaps])
        lines = stretches.rivals["interpolation"] = interpolated(cells, gaps)
        tests = {name: score_cells(self._transform, cells, trial) for name, trial in self.trials.items()}
        overall = {name: getattr(tests["stations"], name) for name in Accuracy.model_fields}
        at_stations, in_stretches, of_lines = (
            cells.nearest(each) - each for each in (stations.mean, stretches.mean, lines)
        )
        return {**overall, **tests, "variogram": []}, {
            "cells": cells.present.sum(axis=1),
            "station_rmse": np.sqrt(_row_means(np.square(at_stations))),
            "station_bias": _row_means(at_stations),
            "stretch_rmse": np.sqrt(_row_means(np.square(in_stretches))),
            "interpolation_rmse": np.sqrt(_row_means(np.square(of_lines))),
            "suspect": np.isin(cells.data.ids, self.result.summary.suspects),
        }

    async def _hold_out(self, name: str, left_out: list[Mask]) -> Trial:
        trial = await hold_out(self._job, self.result, self.cells, left_out, name, self._on_progress)
        self.trials[name] = trial
        return trial

    def _variogram(self) -> list[VariogramBin]:
        sensors, summary, used = self.result.sensors, self.result.summary, self.result.sensors.used
        covariance = self._job.blueprint.model.covariance_of(summary.kernel, summary.noise)
        positions = Space(self._job.data.sites, covariance.anisotropy).positions(sensors.sites[used])
        residual = self._transform.difference(self._transform.forward(sensors.average), sensors.mu)[used]
        bins = variogram(positions, residual, sensors.count[used].astype(np.float64), covariance)
        added = 0.0 if sensors.error is None else float(sensors.error[used].mean())
        return [VariogramBin(**each._replace(expected=each.expected + added)._asdict()) for each in bins]


class _MixedTests:
    """As `_Tests`, for a network with references, moving sensors or other quantities."""

    def __init__(self, job: Job, result: Result, on_progress: OnProgress) -> None:
        self._job, self._result, self._on_progress = job, result, on_progress
        self._spots = Spots(job, result)
        self.cells, self.rows = self._spots.cells, np.unique(self._spots.sensor)
        self.trials: dict[str, Trial] = {}
        self.notices = list(result.summary.notices)

    async def run(self) -> tuple[dict[str, Any], dict[str, Column]]:
        cells, transform = self.cells, self._result.transform
        for name, left_out in self._folds().items():
            try:
                self.trials[name] = await self._spots.hold_out(left_out, partial(self._on_progress, name))
            except (InputError, RunError) as error:
                self.notices.append(say.not_left_out(name, str(error)))
        if not self.trials:
            told = [notice.text for notice in self.notices if notice.code == "not_left_out"]
            raise InputError(" ".join(["nothing can be left out: the network has too few sensors.", *told]))
        tests = {name: score_cells(transform, cells, trial) for name, trial in self.trials.items()}
        overall = {name: getattr(next(iter(tests.values())), name) for name in Accuracy.model_fields}
        count = np.bincount(self._spots.sensor[cells.present[:, 0]], minlength=len(self._job.data.ids))
        columns: dict[str, Column] = {"cells": count[self.rows]}
        for name, trial in self.trials.items():
            residual, single = (cells.nearest(trial.mean) - trial.mean)[:, 0], _SINGULAR[name]
            columns[f"{single}_rmse"] = np.sqrt(self._by_sensor(np.square(residual)))
            columns[f"{single}_bias"] = self._by_sensor(residual)
        columns["suspect"] = np.isin(self._job.data.ids, self._result.summary.suspects)[self.rows]
        return {**overall, **tests, "variogram": []}, columns

    def scored(self) -> Mask:
        return np.any(
            [np.isfinite(self._by_sensor(trial.mean[:, 0])) for trial in self.trials.values()], axis=0
        )

    def _folds(self) -> dict[str, list[Mask]]:
        """In the order of `Validation.tests`. Each fold keeps a reference, and a sensor that is calibrated by it."""
        spots, sites, found = self._spots, self._job.data.sites, dict[str, list[Mask]]()
        others = ~spots.is_reference

        def whole(among: Mask) -> list[Mask]:
            present = np.bincount(spots.sensor[among], minlength=len(sites))[:, None] > 0
            return [out[spots.sensor, 0] for out in folds.of_stations(sites, present)]

        def sensors(among: Mask) -> int:
            return len(np.unique(spots.sensor[among]))

        if sensors(spots.is_reference) > 1:
            found["references"] = whole(spots.is_reference)
        elif spots.is_reference.any():
            self.notices.append(
                say.not_left_out("references", "there is only one, so the map's level is not tested.")
            )
        if not found and sensors(others & ~spots.moving) > max(sensors(spots.moving), 1):
            found["stations"] = whole(others & ~spots.moving)
        if spots.moving.any():
            found["stretches"] = folds.of_tracks(spots.sensor, spots.step, spots.moving)
        if (others & spots.moving).any() and sensors(others) > 1:
            found["vehicles"] = whole(others & spots.moving)
        present = self.cells.present[:, 0]
        found = {name: [out for out in each if (out & present).any()] for name, each in found.items()}
        return {name: each for name, each in found.items() if each}

    def _by_sensor(self, values: Vector) -> Vector:
        """The mean over the spots that have a value, for the sensors that the table lists."""
        count = np.bincount(self._spots.sensor, np.isfinite(values))[self.rows]
        total = np.bincount(self._spots.sensor, np.nan_to_num(values))[self.rows]
        return total / np.where(count > 0, count, np.nan)


def _row_means(table: Matrix) -> Vector:
    count = np.isfinite(table).sum(axis=1)
    return np.divide(np.nansum(table, axis=1), count, out=np.full(len(count), np.nan), where=count > 0)
