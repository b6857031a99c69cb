"""The `[output]` section of a config. docs/files/outputs.md explains each key."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from ...model.schema import Section

Layer = Literal["prior_mean", "mean", "std", "std_plugin", "std_reading", "lower", "upper"]


class OutputSettings(Section):
    """What to write besides field.csv, sensors.csv, summary.json and field.png."""

    formats: tuple[Literal["geojson", "ascii", "geotiff", "netcdf"], ...] = ()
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
