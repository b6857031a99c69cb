"""The files that a run leaves in its output folder."""

from pathlib import Path

from ..result import Result, SensorTable
from .atomic import replacing
from .settings import OutputSettings
from .table import Column, write_table


def write_result(result: Result, out: Path, settings: OutputSettings, *, plot: bool) -> list[Path]:
    """Write the result into the folder `out`, and return the files' paths."""
    written = [
        write_table(out / "field.csv", result.field.columns()),
        write_table(out / "sensors.csv", sensor_columns(result.sensors)),
    ]
    with replacing(out / "summary.json") as draft:
        draft.write_bytes(result.summary.model_dump_json(indent=2).encode() + b"\n")
    return [*written, out / "summary.json"]


def sensor_columns(sensors: SensorTable) -> dict[str, Column]:
    """The columns of sensors.csv, in order."""
    names = ("count", "average", "mu", "z_ml", "mean", "std", "suspect", "score", "used")
    coordinates = dict(zip(sensors.sites.axes, sensors.sites.coordinates.T, strict=True))
    return {"sensor": sensors.ids, **coordinates, **{name: getattr(sensors, name) for name in names}}
