"""The coordinate reference system that a file states. Only an unusual one, or a conversion, needs pyproj."""

from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np

from ....model.arrays import Matrix
from ....model.errors import InputError
from ....model.extras import require_extra

if TYPE_CHECKING:
    from pyproj import CRS

WGS84 = "EPSG:4326"
_WGS84_NAMES = (WGS84, "OGC:CRS84", "EPSG:4979")


def is_geographic(crs: str | None, points: Matrix) -> bool:
    """Whether the points are in degrees. Where the system is not known, their numbers decide."""
    if crs in _WGS84_NAMES:
        return True
    known = points[~np.isnan(points).any(axis=1)]
    if crs is not None and find_spec("pyproj"):
        return _parsed(crs).is_geographic
    return bool(len(known)) and within_degrees(known) and (crs is not None or look_like_degrees(known))


def within_degrees(points: Matrix) -> bool:
    """Whether most rows may be a longitude and a latitude; a few may be placeholders."""
    return bool(np.mean((np.abs(points[:, 0]) <= 360) & (np.abs(points[:, 1]) <= 90)) >= 0.8)


def look_like_degrees(coordinates: Matrix) -> bool:
    """Within the range of degrees, finer than quarters, and not starting near 0 as a local frame does."""
    if np.abs(coordinates[:1]).max(initial=0) > 360:
        return False
    coordinates = coordinates[coordinates.any(axis=1)]  # 0, 0 is what a GPS with no fix gives
    if not len(coordinates):
        return False
    low, high = coordinates.min(axis=0), coordinates.max(axis=0)
    size, span = np.maximum(-low, high), high - low
    if size.max() > 360 or size.min() > 90 or np.allclose(coordinates[:1000] * 4 % 1, 0):
        return False
    whole_earth = low[0] < -150 and 150 < high[0] <= 180 and size[1] <= 90
    return bool(whole_earth or (np.maximum(low, -high) > np.maximum(span / 2, 5)).any())


def same_system(first: str, second: str) -> bool:
    if first == second or {first, second} <= set(_WGS84_NAMES):
        return True
    if not find_spec("pyproj"):
        return False
    return _parsed(first).to_2d().equals(_parsed(second).to_2d(), ignore_axis_order=True)


def converted(points: Matrix, source: str, target: str, name: str) -> Matrix:
    """Two coordinates, east before north, in the system `target`."""
    if same_system(source, target):
        return points
    require_extra("pyproj", f"{name} has another coordinate system than the sensors, and converting it")
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        transformer = Transformer.from_crs(_parsed(source), _parsed(target), always_xy=True)
    except ProjError:
        raise InputError(f"{name}: its coordinate system cannot be converted to the sensors'.") from None
    moved = np.column_stack(transformer.transform(*points.T))
    if np.isinf(moved[~np.isnan(points).any(axis=1)]).any():
        raise InputError(f"{name} has points that lie outside the sensors' coordinate system.")
    return np.where(np.isfinite(moved), moved, np.nan)


def _parsed(crs: str) -> "CRS":
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        return CRS.from_user_input(crs)
    except (CRSError, UnicodeError):
        raise InputError(f"the file's coordinate system, {crs[:80]!r}, is not known.") from None
