"""The `[output]` section of a config. docs/outputs.md explains each key."""

from typing import Literal

from ...model.schema import Section
from ...model.sites import Sites


class OutputSettings(Section):
    """What to write besides field.csv, sensors.csv, summary.json and field.png."""

    formats: tuple[Literal["geojson", "ascii", "geotiff"], ...] = ()
    crs: str | None = None


def check_output(settings: OutputSettings, points: Sites, grid: tuple[int, ...] | None) -> None:
    """Refuse, before the run, what could not be written after it."""
