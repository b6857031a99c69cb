"""Leave-one-out scores. The agents computed the residuals; this only sums them up."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr

from ...model.arrays import Vector
from ...model.covariance.kernels import Covariance, Kernel
from ...model.covariance.variogram import variogram
from ...model.errors import InputError
from ...model.field import BAND
from ...model.geometry.space import Space
from ...model.model import Model
from ...model.schema import Record
from ..outputs.atomic import replacing
from ..outputs.table import write_table
from ..result import Result, SensorTable, Summary


class VariogramBin(Record):
    distance: float
    pairs: int
    semivariance: float
    expected: float


class Validation(Record):
    """The content of validation.json. docs/fitting.md explains each key."""

    format: int = 1
    converged: bool
    scale: str
    sensors_scored: int
    sensors_not_scored: list[str]
    rmse: float
    mae: float
    bias: float
    crps: float
    coverage: float
    standardized_rmse: float
    baseline_rmse: float
    kernel: dict[str, Any]
    noise: dict[str, float]
    fitted: list[str]
    suspects: list[str]
    variogram: list[VariogramBin]
    warnings: list[str]


def crps(residual: Vector, std: Vector) -> Vector:
    """The continuous ranked probability score of a normal forecast: std · (w(2Φ(w) − 1) + 2φ(w) − 1/√π)."""
    w = residual / std
    return std * (w * (2 * ndtr(w) - 1) + 2 * np.exp(-w * w / 2) / math.tau**0.5 - math.pi**-0.5)


def covariance_of(summary: Summary, model: Model) -> Covariance:
    family = model.family_named(summary.kernel["family"])
    kernel = Kernel(family, summary.kernel["variance"], summary.kernel["support"])
    return Covariance(kernel, summary.noise["variance"], summary.noise["nugget"])


def validation_of(result: Result, model: Model, space: Space) -> Validation:
    sensors, summary = result.sensors, result.summary
    scored = np.isfinite(sensors.loo_std)
    if scored.sum() < 2:
        raise InputError(
            f"nothing can be left out: the mean's {len(summary.hyperparameters):,} parameter(s) need the "
            f"{summary.sensors_used:,} sensor(s). Choose a mean with fewer, or add sensors."
        )
    average, std = sensors.average[scored], sensors.loo_std[scored]
    residual, used = average - sensors.loo_mean[scored], sensors.used
    bins = variogram(
        space.positions(sensors.sites[used]),
        (sensors.average - sensors.mu)[used],
        sensors.count[used].astype(np.float64),
        covariance_of(summary, model),
    )
    return Validation(
        **summary.model_dump(
            include={"converged", "scale", "kernel", "noise", "fitted", "suspects", "warnings"}
        ),
        sensors_scored=len(residual),
        sensors_not_scored=[sensors.ids[row] for row in np.flatnonzero(~scored)],
        rmse=_rms(residual),
        mae=float(np.abs(residual).mean()),
        bias=float(residual.mean()),
        crps=float(crps(residual, std).mean()),
        coverage=float(np.mean(np.abs(residual) <= BAND * std)),
        standardized_rmse=_rms(residual / std),
        baseline_rmse=float(average.std()) * len(average) / (len(average) - 1),
        variogram=[VariogramBin(**each._asdict()) for each in bins],
    )


def write_validation(validation: Validation, sensors: SensorTable, out: Path) -> list[Path]:
    residual = sensors.average - sensors.loo_mean
    columns = {
        "sensor": sensors.ids,
        **dict(zip(sensors.sites.axes, sensors.sites.coordinates.T, strict=True)),
        **{name: getattr(sensors, name) for name in ("count", "average", "loo_mean", "loo_std")},
        "residual": residual,
        "standardized": residual / sensors.loo_std,
        "crps": crps(residual, sensors.loo_std),
        "suspect": sensors.suspect,
    }
    table = write_table(out / "validation.csv", columns)
    with replacing(out / "validation.json") as draft:
        draft.write_bytes(validation.model_dump_json(indent=2).encode() + b"\n")
    return [table, out / "validation.json"]


def _rms(values: Vector) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
