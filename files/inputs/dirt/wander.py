"""A fixed sensor whose GPS gives a slightly different position in each row."""

import numpy as np

from ....model.arrays import Indices, Matrix, Vector
from ....model.geometry.sites import GEOGRAPHIC, Sites
from ....model.geometry.space import ground_positions
from ...crs import look_like_degrees

_METRES = 100.0
# Planar coordinates have no known unit, so the network's size bounds the allowance too.
_PLANAR, _SHARE_OF_SPAN = 50.0, 0.02


def medians(sensor: Indices, points: Matrix, count: int, geographic: bool) -> Matrix:
    """The median position of each of `count` sensors, from its rows; NaN for a sensor with none."""
    points, found = points.copy(), np.full((count, points.shape[1]), np.nan)
    if geographic:  # the short way round from one of the sensor's own longitudes
        own = np.empty(count)
        own[sensor] = points[:, 0]
        points[:, 0] -= 360 * np.round((points[:, 0] - own[sensor]) / 360)
    sizes = np.bincount(sensor, minlength=count)
    starts, seen = np.cumsum(sizes) - sizes, sizes > 0
    for axis, column in enumerate(points.T):
        ordered = column[np.lexsort((column, sensor))]
        found[seen, axis] = (
            ordered[(starts + (sizes - 1) // 2)[seen]] + ordered[(starts + sizes // 2)[seen]]
        ) / 2
    return found


def distances(first: Matrix, second: Matrix, geographic: bool) -> Vector:
    """In metres for longitude and latitude, and else in the coordinates' unit."""
    if geographic:
        first, second = (1000 * ground_positions(Sites(part, GEOGRAPHIC)) for part in (first, second))
    return np.linalg.norm(first - second, axis=1)


def allowance(positions: Matrix, geographic: bool) -> float:
    """How far a sensor may wander, where the settings do not say."""
    if geographic:
        return _METRES
    known = positions[~np.isnan(positions[:, 0])]
    if known.shape[1] < 2:
        return 0.0
    most = _METRES / 111_000 if look_like_degrees(known) else _PLANAR
    return min(most, _SHARE_OF_SPAN * float(np.linalg.norm(np.ptp(known, axis=0))))
