"""Scores of predictions. The agents made those; this only sums them up."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from ...model.arrays import Vector
from ...model.field import BAND
from ...model.schema import Record
from ...model.transform import Transform, direction


class Accuracy(Record):
    rmse: float
    mae: float
    bias: float
    crps: float
    coverage: float
    standardized_rmse: float
    baseline_rmse: float


class BlockAccuracy(Accuracy):
    """Each block counts alike, as each stands for about as much of the map."""

    blocks: int
    sensors_scored: int
    gap: float


class Rival(Record):
    """A simpler way, and the model, on the same cells."""

    cells: int
    rmse: float
    model_rmse: float


class CellAccuracy(Accuracy):
    """Over time. The baseline is the plain mean of all cells, and `step_means` that of the others in the same step."""

    cells: int
    step_means: Rival | None
    separate_maps: Rival | None
    interpolation: Rival | None


class VariogramBin(Record):
    distance: float
    pairs: int
    semivariance: float
    expected: float


class Validation(Accuracy):
    """The content of validation.json. docs/model/validation.md explains each key."""

    format: int = 1
    converged: bool
    scale: str
    sensors_scored: int
    sensors_not_scored: list[str]
    kernel: dict[str, Any]
    noise: dict[str, float]
    fitted: list[str]
    suspects: list[str]
    variogram: list[VariogramBin]
    warnings: list[str]
    blocks: BlockAccuracy | None = None
    grade: str = ""
    verdict: str = ""
    time: dict[str, Any] | None = None
    stations: CellAccuracy | None = None
    stretches: CellAccuracy | None = None


def score(residual: Vector, std: Vector, baseline: Vector, weight: Vector | None = None) -> Accuracy:
    """`baseline` holds the residuals of the simple way that the model is held against."""

    def mean(values: Vector) -> float:
        return float(np.average(values, weights=weight))

    std = np.maximum(std, 1e-100)
    return Accuracy(
        rmse=math.sqrt(mean(np.square(residual))),
        mae=mean(np.abs(residual)),
        bias=mean(residual),
        crps=mean(crps(residual, std)),
        coverage=mean((np.abs(residual) <= BAND * std).astype(np.float64)),
        standardized_rmse=math.sqrt(mean(np.square(residual / std))),
        baseline_rmse=math.sqrt(mean(np.square(baseline))),
    )


def crps(residual: Vector, std: Vector) -> Vector:
    """The continuous ranked probability score of a normal forecast: std · (w(2Φ(w) − 1) + 2φ(w) − 1/√π)."""
    w = residual / std
    return std * (w * (2 * ndtr(w) - 1) + 2 * np.exp(-w * w / 2) / math.tau**0.5 - math.pi**-0.5)


def plain_mean(transform: Transform, average: Vector) -> float:
    if not transform.circular:
        return float(average.mean())
    north, east = transform.components(average)
    return float(direction(north.sum(keepdims=True), east.sum(keepdims=True))[0])


def mean_of_the_others(transform: Transform, average: Vector) -> Vector:
    if not transform.circular:
        return average.mean() - (average - average.mean()) / (len(average) - 1)
    north, east = transform.components(average)
    return direction(north.sum() - north, east.sum() - east)
