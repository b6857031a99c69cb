"""The scores of an estimate over time, beside those of two simpler ways."""

from dataclasses import dataclass

import numpy as np

from ...files.outputs.table import Column
from ...model.arrays import Mask, Matrix, Vector
from ..fleet.launch import OnProgress
from ..job import Job
from ..result import Result
from .over_time import (
    CellTables,
    Trial,
    cells_of,
    interpolated,
    run_trial,
    stations_left_out,
    stretches_left_out,
)
from .scores import CellAccuracy, Rival, score


@dataclass(frozen=True, eq=False)
class TimeTrials:
    cells: CellTables
    stations: Trial
    stretches: Trial
    lines: Matrix  # straight across the stretches

    def accuracy(self) -> tuple[CellAccuracy, CellAccuracy | None]:
        """At stations, and in stretches."""
        average = self.cells.average
        any_gaps = np.isfinite(self.stretches.mean).any()
        stretches = _accuracy(average, self.stretches, self.lines) if any_gaps else None
        return _accuracy(average, self.stations, None), stretches

    @property
    def scored(self) -> Mask:
        return np.asarray(np.isfinite(self.stations.mean).any(axis=1))

    def table(self, suspects: list[str]) -> dict[str, Column]:
        """The columns of validation.csv."""
        data, average = self.cells.data, self.cells.average
        return {
            "sensor": data.ids,
            **dict(zip(data.sites.axes, data.sites.coordinates.T, strict=True)),
            "cells": np.isfinite(average).sum(axis=1),
            "station_rmse": np.sqrt(_row_means(np.square(average - self.stations.mean))),
            "station_bias": _row_means(average - self.stations.mean),
            "stretch_rmse": np.sqrt(_row_means(np.square(average - self.stretches.mean))),
            "interpolation_rmse": np.sqrt(_row_means(np.square(average - self.lines))),
            "suspect": np.isin(data.ids, suspects),
        }


async def try_over_time(job: Job, result: Result, on_progress: OnProgress) -> TimeTrials:
    cells = cells_of(job, result)
    stretches = stretches_left_out(cells)
    return TimeTrials(
        cells,
        await run_trial(job, result, cells, stations_left_out(cells), "stations", on_progress),
        await run_trial(job, result, cells, [stretches], "stretches", on_progress),
        interpolated(cells, stretches),
    )


def _accuracy(average: Matrix, trial: Trial, lines: Matrix | None) -> CellAccuracy:
    residual = average - trial.mean
    scored = np.isfinite(residual)

    def rival(predicted: Matrix | None) -> Rival | None:
        if predicted is None or not (both := scored & np.isfinite(predicted)).any():
            return None
        other, own = (
            float(np.sqrt(np.square(each[both]).mean())) for each in (average - predicted, residual)
        )
        return Rival(cells=int(both.sum()), rmse=other, model_rmse=own)

    scores = score(residual[scored], trial.std[scored], average[scored] - np.nanmean(average))
    return CellAccuracy(
        **dict(scores),
        cells=int(scored.sum()),
        step_means=rival(trial.plain),
        separate_maps=rival(trial.separate),
        interpolation=rival(lines),
    )


def _row_means(table: Matrix) -> Vector:
    count = np.isfinite(table).sum(axis=1)
    return np.divide(np.nansum(table, axis=1), count, out=np.full(len(count), np.nan), where=count > 0)
