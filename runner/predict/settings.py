"""The `[predict]` section of a config. docs/files/places.md explains each key."""

from typing import Self

from pydantic import Field, model_validator

from ...model.geometry.sites import GEOGRAPHIC, PLANAR
from ...model.schema import Number, Positive, Section
from ...model.settings import AtLeastOne


class PredictSettings(Section):
    points: str | None = None
    grid: tuple[AtLeastOne, ...] | AtLeastOne | None = None  # points along each axis
    cell: Positive | tuple[Positive, ...] | None = None  # or their spacing
    bounds: tuple[tuple[Number, Number], ...] | None = (
        None  # of the grid; default: of the mask, or the sensors
    )
    mask: str | None = None
    rasters: dict[str, str] = Field(default_factory=dict[str, str])
    areas: str | None = None
    area_name: str | None = None  # the property that names each area

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.points is not None and (self.grid, self.cell, self.bounds) != (None, None, None):
            raise ValueError("give points or a grid, not both.")
        if self.grid is not None and self.cell is not None:
            raise ValueError("give grid, the number of points, or cell, their spacing, not both.")
        if any(low >= high for low, high in self.bounds or ()):
            raise ValueError("each of bounds must be [low, high] with low < high.")
        if self.area_name is not None and self.areas is None:
            raise ValueError("area_name goes with areas.")
        for name in self.rasters.keys() & {*PLANAR[:2], *GEOGRAPHIC}:
            raise ValueError(f'rasters: "{name}" is a coordinate. Give the covariate another name.')
        return self

    def files(self) -> list[str]:
        return [name for name in (self.points, self.mask, self.areas, *self.rasters.values()) if name]
