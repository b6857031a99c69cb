"""Grids of points over the sensors. The first axis varies fastest, and every axis rises."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from .. import limits
from ..arrays import Matrix, Vector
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
