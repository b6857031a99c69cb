"""The `[predict]` section, and grids of points over the sensors."""

import math
from typing import Self

import numpy as np
from pydantic import model_validator
from scipy.spatial import cKDTree

from ..model import limits
from ..model.arrays import Matrix, Vector
from ..model.errors import InputError
from ..model.geometry.sites import Sites
from ..model.geometry.space import central_longitude, ground_positions, unwrapped
from ..model.schema import Number, Section
from ..model.settings import AtLeastOne

_DEFAULT_POINTS = {1: 401, 2: 10_000, 3: 15_625}
_CHUNK = 200_000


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


def make_grid(settings: PredictSettings, sensors: Sites) -> tuple[Sites, tuple[int, ...]]:
    """The points, with the first axis varying fastest, and their number along each axis."""
    grid = (settings.grid,) * len(sensors.axes) if isinstance(settings.grid, int) else settings.grid
    for key, given in (("grid", grid), ("bounds", settings.bounds)):
        if given is not None and len(given) != len(sensors.axes):
            raise InputError(f"predict.{key} needs an entry for each coordinate: {', '.join(sensors.axes)}.")
    bounds = np.array(settings.bounds) if settings.bounds else _extent(sensors)
    shape = grid or _square_cells(bounds, sensors.geographic)
    if grid is None and settings.bounds is None and len(shape) > 1 and not sensors.geographic:
        # Exactly square, as raster formats want: the shorter sides grow by less than a cell.
        lengths = bounds[:, 1] - bounds[:, 0]
        step = lengths.max() / (shape[lengths.argmax()] - 1)
        cells = np.ceil(lengths / step - 1e-9).clip(1)
        bounds += np.outer(cells * step - lengths, [-0.5, 0.5])
        shape = tuple(int(count) + 1 for count in cells)
    limits.require(math.prod(shape), limits.POINTS, "points", "Make predict.grid coarser.")
    axes = [
        np.linspace(low, high, size) if size > 1 else np.array([(low + high) / 2])
        for (low, high), size in zip(bounds.tolist(), shape, strict=True)
    ]
    coordinates = np.column_stack(
        [axis.ravel(order="F") for axis in np.meshgrid(*axes, indexing="ij", copy=False)]
    )
    points = Sites.of(coordinates, geographic=sensors.geographic, what="predict.bounds")
    return Sites(points.coordinates, points.axes, _interpolated_covariates(sensors, points)), shape


def _extent(sensors: Sites) -> Matrix:
    """The sensors' bounding box: the short way round the globe, and never flat."""
    coordinates = sensors.coordinates
    if sensors.geographic:
        turned = unwrapped(sensors, central_longitude(sensors) % 360)
        if np.ptp(turned[:, 0]) < np.ptp(coordinates[:, 0]) - 1e-9:
            coordinates = turned - np.array([360.0 if turned[:, 0].max() > 360 else 0.0, 0.0])
    low, high = coordinates.min(axis=0), coordinates.max(axis=0)
    margin = np.where(high > low, 0, (high - low).max() / 4 or (0.01 if sensors.geographic else 1))
    bounds = np.column_stack([low - margin, high + margin])
    return bounds.clip([[-360], [-90]], [[360], [90]]) if sensors.geographic else bounds


def _square_cells(bounds: Matrix, geographic: bool) -> tuple[int, ...]:
    lengths = bounds[:, 1] - bounds[:, 0]
    if geographic:
        lengths[0] *= math.cos(math.radians(bounds[1].mean()))
    lengths = np.maximum(lengths / lengths.max(), 0.02)
    cell = (lengths.prod() / _DEFAULT_POINTS[len(lengths)]) ** (1 / len(lengths))
    return tuple(max(2, round(length / cell)) for length in lengths)


def _interpolated_covariates(sensors: Sites, points: Sites) -> dict[str, Vector]:
    """Inverse-distance weights on the nearest sensors. Covariates are in the roster, so no reading is used."""
    if not sensors.covariates:
        return {}
    tree, ranks = cKDTree(ground_positions(sensors)), list(range(1, min(6, len(sensors)) + 1))
    columns = {name: np.empty(len(points)) for name in sensors.covariates}
    for first in range(0, len(points), _CHUNK):
        rows = slice(first, first + _CHUNK)
        distance, nearest = map(np.asarray, tree.query(ground_positions(points[rows]), k=ranks))
        weights = np.square(
            np.divide(distance[:, :1], distance, out=np.ones_like(distance), where=distance > 0)
        )
        for name, column in columns.items():
            column[rows] = np.average(
                sensors.covariates[name].take(nearest.astype(np.int64)), axis=1, weights=weights
            )
    return columns
