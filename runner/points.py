"""The `[predict]` section, and grids of points over the sensors."""

from typing import Self

import numpy as np
from pydantic import model_validator

from ..model.errors import InputError
from ..model.geometry.grid import even_axes, extent, grid_of, grid_over, interpolated_covariates
from ..model.geometry.sites import Sites
from ..model.schema import Number, Section
from ..model.settings import AtLeastOne


class PredictSettings(Section):
    points: str | None = None
    grid: tuple[AtLeastOne, ...] | AtLeastOne | None = None  # points along each axis
    bounds: tuple[tuple[Number, Number], ...] | None = None  # of the grid; default: of the sensors

    @model_validator(mode="after")
    def _points_or_grid(self) -> Self:
        if self.points is not None and (self.grid is not None or self.bounds is not None):
            raise ValueError("give points or a grid, not both.")
        if any(low >= high for low, high in self.bounds or ()):
            raise ValueError("each of bounds must be [low, high] with low < high.")
        return self


def make_grid(
    settings: PredictSettings, sensors: Sites, count: int | None = None
) -> tuple[Sites, tuple[int, ...]]:
    """The points, with the first axis varying fastest, and their number along each axis."""
    grid = (settings.grid,) * len(sensors.axes) if isinstance(settings.grid, int) else settings.grid
    for key, given in (("grid", grid), ("bounds", settings.bounds)):
        if given is not None and len(given) != len(sensors.axes):
            raise InputError(f"predict.{key} needs an entry for each coordinate: {', '.join(sensors.axes)}.")
    bounds = np.array(settings.bounds) if settings.bounds else None
    if grid is None:
        return grid_over(sensors, count, bounds)
    points = grid_of(even_axes(extent(sensors) if bounds is None else bounds, grid), sensors.geographic)
    return Sites(points.coordinates, points.axes, interpolated_covariates(sensors, points)), grid
