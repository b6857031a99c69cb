"""The `[output]` section: what can be written for which points, and the writing."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from ...model import limits
from ...model.arrays import Matrix
from ...model.errors import InputError
from ...model.extras import require_extra
from ...model.field import Field, Layer
from ...model.geometry.sites import Sites
from ...model.schema import Section
from ..crs import check_crs
from .netcdf import Cube, Quantity, first_step, write_netcdf
from .rasters import RasterBand, projection_text, raster_lattice, write_ascii_grid, write_geotiff
from .table import iso_times, write_geojson


class OutputSettings(Section):
    """What to write besides field.csv, sensors.csv, summary.json and field.png."""

    formats: tuple[Literal["geojson", "ascii", "geotiff", "netcdf"], ...] = ()
    crs: str | None = None
    layers: Annotated[tuple[Layer, ...], pydantic.Field(min_length=1)] = ("mean", "std")
    convergence: pydantic.StrictBool = False

    def files(self) -> list[str]:
        """The names of the tables and rasters that it asks for."""
        of_format = {
            "geojson": ["field.geojson", "sensors.geojson"],
            "ascii": [f"field_{layer}.asc" for layer in self.layers],
            "geotiff": ["field.tif"],
            "netcdf": ["field.nc"],
        }
        names = [name for each in self.formats for name in of_format[each]]
        if self.convergence:
            names.append("convergence.csv")
        return names

    @pydantic.field_validator("formats", "layers", mode="before")
    @classmethod
    def _one_or_several(cls, given: object) -> object:
        return (given,) if isinstance(given, str) else given

    @pydantic.field_validator("crs", mode="before")
    @classmethod
    def _a_number_is_an_epsg_code(cls, given: object) -> object:
        return f"EPSG:{given}" if type(given) is int else given


def check_output(
    settings: OutputSettings, points: Sites, grid: tuple[int, ...] | None, steps: int | None = 0
) -> None:
    """Refuse, before the run, what could not be written after it.

    `steps` counts those of `[time]`. It is None where the points have times of their own.
    """
    for name, module in (("geotiff", "rasterio"), ("netcdf", "netCDF4")):
        if name in settings.formats:
            require_extra(module, f'output.formats: "{name}"')
    if settings.crs is not None:
        require_extra("pyproj", "output.crs")
        check_crs(settings.crs, points)
    if set(settings.formats) - {"netcdf"} and len(points.axes) == 1:
        raise InputError("output.formats: GIS files are maps, but these points have only one coordinate.")
    if "geojson" in settings.formats and not points.geographic and settings.crs is None:
        raise InputError(
            "output.formats: GeoJSON holds longitude and latitude, so x and y need their coordinate system. "
            'Set output.crs, as in "EPSG:32633".'
        )
    if {"ascii", "geotiff"}.intersection(settings.formats):
        _check_rasters(settings, points, grid, steps)


def _check_rasters(
    settings: OutputSettings, points: Sites, grid: tuple[int, ...] | None, steps: int | None
) -> None:
    if steps is None:
        raise InputError(
            'output.formats: a raster has one time for all its cells, but these points have their own. Write "netcdf" '
            'or "geojson", or take the times out of predict.points.'
        )
    raster_lattice(points, grid)
    if "ascii" in settings.formats:
        if steps:
            raise InputError(
                'output.formats: an "ascii" grid has no bands for the steps of [time]. Write "geotiff" or "netcdf".'
            )
        projection_text(points, settings.crs)
    advice = 'Write "netcdf", or set a longer time.step or fewer output.layers.'
    limits.require(steps * len(settings.layers), limits.RASTER_BANDS, "raster bands", advice)


def write_for_gis(
    field: Field,
    grid: tuple[int, ...] | None,
    sensors: tuple[Sites, Mapping[str, Any]],
    quantity: Quantity,
    out: Path,
    settings: OutputSettings,
    draws: Matrix | None = None,
) -> list[Path]:
    """`sensors` are their places, and the columns of their table."""
    crs = settings.crs
    columns, (points, steps) = field.columns(), first_step(field)
    check_output(
        settings, points, grid, len(steps) if steps is not None else None if "time" in columns else 0
    )
    written: list[Path] = []
    if "geojson" in settings.formats:
        written.append(write_geojson(out / "field.geojson", field.points, columns, crs))
        written.append(write_geojson(out / "sensors.geojson", *sensors, crs))
    if "ascii" in settings.formats:
        lattice, projection = raster_lattice(points, grid), projection_text(points, crs)
        for name in settings.layers:
            written += write_ascii_grid(out / f"field_{name}.asc", lattice, columns[name], projection)
    if "geotiff" in settings.formats:
        times = None if steps is None else iso_times(steps)
        bands = [band for name in settings.layers for band in _bands(name, columns[name], quantity, times)]
        written += write_geotiff(out / "field.tif", raster_lattice(points, grid), bands, points, crs)
    if "netcdf" in settings.formats:
        written.append(write_netcdf(out / "field.nc", Cube(field, grid, quantity, crs, draws)))
    return written


def _bands(layer: str, values: np.ndarray, quantity: Quantity, times: list[str] | None) -> list[RasterBand]:
    unit = quantity.unit
    if times is None:
        return [RasterBand(layer, values, unit, {})]
    return [
        RasterBand(f"{layer} {time}", step, unit, {"layer": layer, "time": time})
        for time, step in zip(times, values.reshape(len(times), -1), strict=True)
    ]
