"""From the files of `[data]` to a dataset."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...model.sites import Sites
from ..dataset import Dataset
from .settings import DataSettings
from .text import read_text


def load_dataset(settings: DataSettings, base: Path, covariates: Sequence[str]) -> Dataset:
    rows = list(csv.DictReader(read_text(base / settings.readings[0]).splitlines()))
    axes = [axis for axis in ("x", "y", "z", "lon", "lat") if axis in rows[0]]
    keys = [row.get("sensor") or " ".join(row[axis] for axis in axes) for row in rows]
    sensors = dict(zip(keys, rows, strict=True))
    index = {key: number for number, key in enumerate(sensors)}
    sites = Sites.of(
        [[float(row[axis]) for axis in axes] for row in sensors.values()],
        {name: [float(row[name]) for row in sensors.values()] for name in covariates if name not in axes},
        geographic="lon" in axes,
    )
    ids = tuple(sensors) if "sensor" in rows[0] else tuple(str(number + 1) for number in index.values())
    value = np.array([float(row[str(settings.value or "value")] or "nan") for row in rows])
    kept = np.isfinite(value)
    return Dataset(ids, sites, np.array([index[key] for key in keys])[kept], value[kept])
