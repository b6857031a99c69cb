"""The files that a run leaves in its output folder."""

from pathlib import Path

from ..result import Result, SensorTable
from .atomic import replacing
from .gis.crs import esri_text, full_text
from .gis.geojson import write_geojson
from .gis.lattice import raster_lattice
from .gis.rasters import write_ascii_grid, write_geotiff
from .plots.figure import save_figure
from .plots.maps import draw_maps
from .plots.profile import draw_profile
from .settings import OutputSettings, check_output
from .table import Column, write_table


def write_result(result: Result, out: Path, settings: OutputSettings, *, plot: bool) -> list[Path]:
    """Write the result into the folder `out`, and return the files' paths."""
    written = [
        write_table(out / "field.csv", result.field.columns()),
        write_table(out / "sensors.csv", _sensor_columns(result.sensors)),
        out / "summary.json",
    ]
    with replacing(written[-1]) as draft:
        draft.write_bytes(result.summary.model_dump_json(indent=2).encode() + b"\n")
    if plot:
        draw = draw_profile if len(result.field.points.axes) == 1 else draw_maps
        written.append(save_figure(draw(result), out / "field.png"))
    if settings.formats:
        check_output(settings, result.field.points, result.grid)
        written += _write_for_gis(result, out, settings)
    return written


def _sensor_columns(sensors: SensorTable) -> dict[str, Column]:
    names = ("count", "average", "mu", "z_ml", "mean", "std", "suspect", "score", "used")
    coordinates = dict(zip(sensors.sites.axes, sensors.sites.coordinates.T, strict=True))
    return {"sensor": sensors.ids, **coordinates, **{name: getattr(sensors, name) for name in names}}


def _write_for_gis(result: Result, out: Path, settings: OutputSettings) -> list[Path]:
    points, columns, crs = result.field.points, result.field.columns(), settings.crs
    layers = {name: columns[name] for name in settings.layers}
    written: list[Path] = []
    if "geojson" in settings.formats:
        written.append(write_geojson(out / "field.geojson", points, columns, crs))
        sensors = result.sensors
        written.append(write_geojson(out / "sensors.geojson", sensors.sites, _sensor_columns(sensors), crs))
    if "ascii" in settings.formats:
        lattice = raster_lattice(points, result.grid)
        for name, values in layers.items():
            written += write_ascii_grid(out / f"field_{name}.asc", lattice, values, esri_text(points, crs))
    if "geotiff" in settings.formats:
        lattice = raster_lattice(points, result.grid)
        written.append(write_geotiff(out / "field.tif", lattice, layers, full_text(points, crs)))
    return written
