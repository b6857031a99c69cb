"""Grids of points over the sensors, and the lattice that given points lie on, in any order and with holes.

The first axis varies fastest, and every axis rises.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from .. import limits
from ..arrays import Indices, Matrix, Vector
from .sites import Sites
from .space import EARTH_RADIUS, central_longitude, ground_positions, unwrapped

KM_PER_DEGREE = math.radians(EARTH_RADIUS)
DEFAULT_POINTS = {1: 401, 2: 10_000, 3: 15_625}
_LEVELS = 20  # of a flat volume whose sensors are at no common depths
_MOST_LEVELS = 40  # of one whose sensors are
_PER_LEVEL = 0.16  # of the default number of points
_CHUNK = 200_000


def grid_over(
    sensors: Sites, count: int | None = None, bounds: Matrix | None = None
) -> tuple[Sites, tuple[int, ...]]:
    """About `count` points with their covariates, and their number along each axis. A row of bounds is an axis."""
    axes = default_axes(sensors, extent(sensors) if bounds is None else bounds, count, grow=bounds is None)
    points = grid_of(axes, sensors.geographic)
    return Sites(points.coordinates, points.axes, interpolated_covariates(sensors, points)), tuple(
        map(len, axes)
    )


def grid_of(axes: Sequence[Vector], geographic: bool) -> Sites:
    require_points([len(axis) for axis in axes])
    mesh = np.meshgrid(*axes, indexing="ij", copy=False)
    coordinates = np.column_stack([axis.ravel(order="F") for axis in mesh])
    return Sites.of(coordinates, geographic=geographic, what="predict.bounds")


def require_points(shape: Sequence[float]) -> None:
    limits.require(math.prod(shape), limits.POINTS, "points", "Make predict.grid or predict.cell coarser.")


def even_axes(bounds: Matrix, shape: Sequence[int]) -> list[Vector]:
    require_points(shape)
    return [
        np.linspace(low, high, size) if size > 1 else np.array([(low + high) / 2])
        for (low, high), size in zip(bounds.tolist(), shape, strict=True)
    ]


def default_axes(sensors: Sites, bounds: Matrix, count: int | None, *, grow: bool) -> list[Vector]:
    """Nearly square cells. With `grow` they are exactly so in x and y, as raster formats want."""
    count = count or DEFAULT_POINTS[len(bounds)]
    if len(bounds) == 3 and (sensors.geographic or _is_flat(bounds, count)):
        levels = levels_for(sensors, *bounds[2])
        per_level = max(round(count * _PER_LEVEL) if count >= DEFAULT_POINTS[3] else 4, count // len(levels))
        return [*default_axes(sensors, bounds[:2], per_level, grow=grow), levels]
    shape = _square_cells(bounds, count, sensors.geographic)
    if grow and len(shape) > 1 and not sensors.geographic:
        lengths = bounds[:, 1] - bounds[:, 0]  # the shorter sides grow by less than a cell
        step = lengths.max() / (shape[lengths.argmax()] - 1)
        cells = np.ceil(lengths / step - 1e-9).clip(1)
        bounds = bounds + np.outer(cells * step - lengths, [-0.5, 0.5])
        shape = tuple(int(size) + 1 for size in cells)
    return even_axes(bounds, shape)


def levels_for(sensors: Sites, low: float, high: float) -> Vector:
    """The sensors' own depths where they share a few, as in profiles. Otherwise even steps."""
    depths = np.unique(sensors.coordinates[:, 2])
    shared = 3 * len(depths) <= len(sensors) and len(depths) <= _MOST_LEVELS
    if shared and ((len(depths) == 1 and low < depths[0] < high) or (low, high) == (depths[0], depths[-1])):
        return depths
    return np.linspace(low, high, _LEVELS)


def extent(sensors: Sites) -> Matrix:
    """The sensors' bounding box: the short way round the globe, and never flat."""
    coordinates, geographic = sensors.coordinates, sensors.geographic
    if geographic:
        turned = unwrapped(sensors, central_longitude(sensors) % 360)
        if np.ptp(turned[:, 0]) < np.ptp(coordinates[:, 0]) - 1e-9:
            turned[:, 0] -= 360.0 if turned[:, 0].max() > 360 else 0.0
            coordinates = turned
    low, high = coordinates.min(axis=0), coordinates.max(axis=0)
    longest = (high - low)[: 2 if geographic else 3].max()
    margin = np.where(high > low, 0, longest / 4 or (0.01 if geographic else 1))
    bounds = np.column_stack([low - margin, high + margin])
    if geographic:
        bounds[:2] = bounds[:2].clip([[-360], [-90]], [[360], [90]])
    return bounds


def _is_flat(bounds: Matrix, count: int) -> bool:
    """Whether cubic cells would leave too few levels, as they do in wells and lakes."""
    shape = _square_cells(bounds, count, geographic=False)
    return 3 * shape[2] < max(shape[:2])


def _square_cells(bounds: Matrix, count: int, geographic: bool) -> tuple[int, ...]:
    lengths = bounds[:, 1] - bounds[:, 0]
    if geographic:
        lengths[0] *= math.cos(math.radians(bounds[1].mean()))
    lengths = np.maximum(lengths / lengths.max(), 0.02)
    cell = (lengths.prod() / count) ** (1 / len(lengths))
    return tuple(max(2, round(length / cell)) for length in lengths)


def interpolated_covariates(sensors: Sites, points: Sites) -> dict[str, Vector]:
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


_OFF_CENTRE = 0.02  # of a cell: coordinates in files are rounded
_CELLS_PER_POINT = 100  # any rounded coordinates lie on some lattice, but on a nearly empty one


@dataclass(frozen=True, eq=False)
class Axis:
    first: float  # the centre of the lowest cell
    step: float
    size: int
    cells: Indices  # of each point

    @property
    def centres(self) -> Vector:
        return self.first + self.step * np.arange(self.size, dtype=np.float64)

    @property
    def edges(self) -> tuple[float, float]:
        return self.first - self.step / 2, self.first + self.step * (self.size - 0.5)


@dataclass(frozen=True, eq=False)
class Lattice:
    x: Axis
    y: Axis

    def raster(self, values: Vector) -> Matrix:
        """A value for each point as an image: north is up, and a hole is NaN."""
        image = np.full((self.y.size, self.x.size), np.nan)
        image[::-1][self.y.cells, self.x.cells] = values
        return image


def find_lattice(plane: Matrix, cells_per_point: float = _CELLS_PER_POINT) -> Lattice | None:
    x = _axis(plane[:, 0])
    y = x and _axis(plane[:, 1])
    if not (x and y):
        return None
    cells = x.size * y.size
    filled = cells <= cells_per_point * len(plane)
    return Lattice(x, y) if filled or (cells <= limits.RASTER_CELLS and _side_by_side(x, y)) else None


def _side_by_side(x: Axis, y: Axis) -> bool:
    """Whether most points have a neighbour in the next cell, as in a grid under the mask of a river or of islands."""
    cells = y.cells * (x.size + 1) + x.cells
    return bool(np.mean(np.isin(cells + 1, cells) | np.isin(cells + x.size + 1, cells)) > 0.5)


def eastings(sites: Sites) -> Vector:
    """The first coordinate. Longitudes move by whole turns if that joins a region that the date line cuts."""
    east = sites.coordinates[:, 0]
    if not sites.geographic or not len(east) or np.ptp(east) <= 180:
        return east
    around = np.unique(east % 360)
    gaps = np.diff(around, append=around[0] + 360)
    if gaps.max() <= 1.5 * (360 - np.ptp(east)) or gaps.max() <= 1.5 * np.median(gaps) < 90:
        return east
    # Mid-gap is a safe place to cut, whatever the rounding.
    cut = (around[np.argmax(gaps)] + gaps.max() / 2) % 360
    cut -= 360 if cut + gaps.max() / 2 > 180 else 0
    return east - 360 * np.floor((east - cut) / 360)


def _axis(values: Vector) -> Axis | None:
    levels = np.unique(values)
    if len(levels) < 2:
        return None
    gaps, span = np.diff(levels), float(levels[-1] - levels[0])
    gaps = gaps[gaps > 1e-7 * span]  # smaller ones are two spellings of one level
    if not len(gaps):
        return None
    count = int(np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).sum())
    first, step = float(levels[0]), span / count
    offsets = (levels - first) / step
    if np.abs(offsets - np.rint(offsets)).max() > _OFF_CENTRE:
        return None
    return Axis(first, step, count + 1, np.rint((values - first) / step).astype(np.int64))
