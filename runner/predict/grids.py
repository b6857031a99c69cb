"""The `[predict]` section of a config, and the grid that it describes. docs/files/places.md explains each key."""

import math
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ...model.arrays import Mask, Matrix, Vector
from ...model.clock import Seconds
from ...model.errors import InputError
from ...model.geometry.grid import KM_PER_DEGREE, default_axes, even_axes, extent, levels_for, require_points
from ...model.geometry.sites import GEOGRAPHIC, PLANAR, Sites
from ...model.geometry.space import ground_positions
from ...model.schema import Number, Positive, Section
from ...model.settings import AtLeastOne

_GAP = 4  # times the radius of the other sensors
_FEW_LEVELS = 8  # where one `cell` for all axes would give fewer, z gets levels of its own


class PredictSettings(Section):
    points: str | None = None
    grid: tuple[AtLeastOne, ...] | AtLeastOne | None = None  # points along each axis
    cell: Positive | tuple[Positive, ...] | None = None  # or their spacing
    # Those of the grid; default: of the mask, or the sensors.
    bounds: tuple[tuple[Number, Number], ...] | None = None
    mask: str | None = None
    rasters: dict[str, str] = Field(default_factory=dict[str, str])
    areas: str | None = None
    area_name: str | None = None  # the property that names each area
    threshold: Number | None = None  # the tables gain the chance of a value above it
    period: Seconds | None = None  # areas are averaged over it, in place of each step
    draws: AtLeastOne | None = None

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
        if self.period is not None and self.period < 0.001:
            raise ValueError('period must be a length of time, such as "1d".')
        if self.period is not None and self.areas is None:
            raise ValueError("period goes with areas.")
        for name in self.rasters.keys() & {*PLANAR[:2], *GEOGRAPHIC}:
            raise ValueError(f'rasters: "{name}" is a coordinate. Give the covariate another name.')
        return self

    @property
    def beyond_the_map(self) -> bool:
        """Whether it asks for something that only the fitted field tells."""
        return (self.threshold, self.period, self.draws) != (None, None, None)

    def files(self) -> list[str]:
        return [name for name in (self.points, self.mask, self.areas, *self.rasters.values()) if name]


def far_off(sensors: Sites) -> Mask:
    """The few sensors, a tenth at most, that lie beyond a wide gap around all others, as overseas stations do."""
    ground = ground_positions(Sites(sensors.coordinates[:, :2], sensors.axes[:2]))
    distance = np.linalg.norm(ground - np.median(ground, axis=0), axis=1)
    outer = np.sort(distance)[len(distance) - 1 - len(distance) // 10 :]
    gaps = np.flatnonzero((outer[1:] > _GAP * outer[:-1]) & (outer[:-1] > 0))
    return distance > (outer[gaps[0]] if len(gaps) else np.inf)


def grid_axes(
    settings: PredictSettings, sensors: Sites, count: int | None, box: Matrix | None
) -> list[Vector]:
    """The coordinates along each axis. The default has about `count` points. `box` bounds the mask."""
    size = len(sensors.axes)
    grid = (settings.grid,) * size if isinstance(settings.grid, int) else settings.grid
    for key, given in (("grid", grid), ("bounds", settings.bounds), ("cell", settings.cell)):
        if isinstance(given, tuple) and len(given) != size:
            raise InputError(f"predict.{key} needs an entry for each coordinate: {', '.join(sensors.axes)}.")
    bounds = np.array(settings.bounds) if settings.bounds else extent(sensors)
    if box is not None and not settings.bounds:
        bounds[:2] = box
    if grid is not None:
        return even_axes(bounds, grid)
    if settings.cell is not None:
        return _spaced(settings.cell, sensors, bounds, given=bool(settings.bounds))
    return default_axes(sensors, bounds, count, grow=not settings.bounds)


def _spaced(cell: float | tuple[float, ...], sensors: Sites, bounds: Matrix, *, given: bool) -> list[Vector]:
    steps = np.broadcast_to(cell, len(bounds)).astype(np.float64)
    if sensors.geographic:
        steps[:2] /= KM_PER_DEGREE * np.array([max(math.cos(math.radians(bounds[1].mean())), 0.01), 1])
    levels: list[Vector] = []
    flat = len(bounds) == 3 and (sensors.geographic or np.ptp(bounds[2]) < _FEW_LEVELS * steps[2])
    if flat and not isinstance(cell, tuple):
        levels, bounds, steps = [levels_for(sensors, *bounds[2])], bounds[:2], steps[:2]
    require_points([*(np.ptp(bounds, axis=1) / steps + 1).tolist(), *map(len, levels)])
    axes = [
        (_from_low if given else _aligned)(low, high, step)
        for (low, high), step in zip(bounds, steps, strict=True)
    ]
    if sensors.geographic:
        lon, lat = axes[:2]
        axes[:2] = lon[(np.abs(lon) <= 360) & (lon < lon[0] + 360)], lat[np.abs(lat) <= 90]
    if not all(map(len, axes)):
        raise InputError(f"predict.cell: {cell} km is larger than the Earth.")
    return axes + levels


def _from_low(low: float, high: float, step: float) -> Vector:
    return low + step * np.arange(math.floor((high - low) / step + 1e-9) + 1, dtype=np.float64)


def _aligned(low: float, high: float, step: float) -> Vector:
    """The cells' edges are multiples of the step, so that maps of different days lie on each other."""
    first, last = math.floor(low / step - 0.5), math.ceil(high / step - 0.5)
    return step * (np.arange(first, last + 1, dtype=np.float64) + 0.5)
