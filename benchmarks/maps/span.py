"""One map of a span from uneven records, on real data: python -m benchmarks.maps.span"""

import asyncio
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fieldmesh.files.inputs.dataset import Dataset
from fieldmesh.model.arrays import Vector
from fieldmesh.runner.config import Config, make_config
from fieldmesh.runner.fleet.launch import run_job
from fieldmesh.runner.job import load_data, prepare

from ..measure import show

TIMED: dict[str, dict[str, Any]] = {
    "ozone2": {"readings": "readings.csv"},
    "epa_aqs": {"readings": "*.csv", "value": "Daily Max 1-hour NO2 Concentration"},
    "intel": {
        "readings": "data*.txt",
        "columns": ["date", "time", "epoch", "sensor", "value", "humidity", "light", "voltage"],
        "time": ["date", "time"],
        "sensors": "mote_locs.txt",
        "sensors_columns": ["sensor", "x", "y"],
    },
    "sensor_community": {"readings": "*.csv", "value": "P1"},
    "aqi36": {"readings": "readings.csv", "sensors": "sensors.csv"},
    "beijing_folds": {"readings": "readings.csv", "sensors": "sensors.csv"},
}


def config_of(name: str, **sections: Any) -> Config:
    folder = Path(os.environ.get("FIELDMESH_DATA", "../shared/data")).absolute() / name
    return make_config({"data": TIMED[name], "network": {"agents": 2}, **sections}, folder, name)


def _map(config: Config, data: Dataset) -> Vector:
    return asyncio.run(run_job(prepare(config, data, data.sites))).field.mean


def _row(name: str) -> list[object]:
    """A third of the sensors keep only one quarter of the span, for each quarter in turn."""
    config = config_of(name)
    data = load_data(config)
    assert data.time is not None
    whole = _map(config, data)
    quarter = np.minimum((data.time - data.time.min()) / np.ptp(data.time) * 4, 3) // 1
    errors: list[list[Vector]] = []
    for kept in ((data.sensor % 3 > 0) | (quarter == each) for each in range(4)):
        thinned = replace(data, sensor=data.sensor[kept], value=data.value[kept], time=data.time[kept])
        errors.append([_map(config, each) - whole for each in (replace(thinned, time=None), thinned)])
    return [name, float(whole.std()), *np.sqrt(np.mean(np.square(errors), axis=(0, 2))).tolist()]


if __name__ == "__main__":
    columns = ["data", "std of the map", "plain averages", "time effect taken out"]
    show("RMS distance from the map of the whole records", columns, [_row(name) for name in TIMED])
