"""The `[output]` section of a config. docs/outputs.md explains each key."""

from importlib.util import find_spec
from typing import Annotated, Literal

from pydantic import Field, field_validator

from ...model.errors import InputError
from ...model.geometry.sites import Sites
from ...model.schema import Section
from .gis.crs import check_crs
from .gis.lattice import raster_lattice

Layer = Literal["prior_mean", "mean", "std", "std_plugin", "std_reading", "lower", "upper"]


class OutputSettings(Section):
    """What to write besides field.csv, sensors.csv, summary.json and field.png."""

    formats: tuple[Literal["geojson", "ascii", "geotiff"], ...] = ()
    crs: str | None = None
    layers: Annotated[tuple[Layer, ...], Field(min_length=1)] = ("mean", "std")

    @field_validator("formats", "layers", mode="before")
    @classmethod
    def _one_or_several(cls, given: object) -> object:
        return (given,) if isinstance(given, str) else given

    @field_validator("crs", mode="before")
    @classmethod
    def _a_number_is_an_epsg_code(cls, given: object) -> object:
        return f"EPSG:{given}" if type(given) is int else given


def check_output(settings: OutputSettings, points: Sites, grid: tuple[int, ...] | None) -> None:
    """Refuse, before the run, what could not be written after it."""
    if "geotiff" in settings.formats:
        _require_extra("rasterio", 'output.formats: "geotiff"')
    if settings.crs is not None:
        _require_extra("pyproj", "output.crs")
        check_crs(settings.crs, points)
    if settings.formats and len(points.axes) == 1:
        raise InputError("output.formats: GIS files are maps, but these points have only one coordinate.")
    if "geojson" in settings.formats and not points.geographic and settings.crs is None:
        raise InputError(
            "output.formats: GeoJSON holds longitude and latitude, so x and y need their coordinate system. "
            'Set output.crs, as in "EPSG:32633".'
        )
    if {"ascii", "geotiff"}.intersection(settings.formats):
        raster_lattice(points, grid)


def _require_extra(module: str, who: str) -> None:
    if find_spec(module) is None:
        raise InputError(f"{who} needs {module}. Install it with: pip install 'fieldmesh[gis]'")
