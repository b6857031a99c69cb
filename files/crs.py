"""Coordinate reference systems: of the data, of other files, and the way between them.

Only an unusual system, or a conversion, needs pyproj.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..model.arrays import Matrix
from ..model.errors import InputError
from ..model.extras import is_installed, require_extra
from ..model.geometry.fixes import look_like_degrees
from ..model.geometry.sites import Sites

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

WGS84 = "EPSG:4326"
Conversion: TypeAlias = Callable[[Matrix], Matrix]
WGS84_FOR_ESRI = (
    'GEOGCS["GCS_WGS_1984",DATUM["D_WGS_1984",SPHEROID["WGS_1984",6378137.0,298.257223563]],'
    'PRIMEM["Greenwich",0.0],UNIT["Degree",0.0174532925199433]]'
)
_SAME_PLACE = 1e-7  # degrees: a centimetre
_OF_FILE = "the system that the file states"
_WGS84_NAMES = (WGS84, "OGC:CRS84", "EPSG:4979")


def is_geographic(crs: str | None, points: Matrix) -> bool:
    """Whether the points are in degrees. Where the system is not known, their numbers decide."""
    if crs in _WGS84_NAMES:
        return True
    known = points[~np.isnan(points).any(axis=1)]
    if crs is not None and is_installed("pyproj"):
        return parsed(crs, _OF_FILE).is_geographic
    return bool(len(known)) and within_degrees(known) and (crs is not None or look_like_degrees(known))


def within_degrees(points: Matrix) -> bool:
    """Whether most rows may be a longitude and a latitude; a few may be placeholders."""
    return bool(np.mean((np.abs(points[:, 0]) <= 360) & (np.abs(points[:, 1]) <= 90)) >= 0.8)


def same_system(first: str, second: str) -> bool:
    if first == second or {first, second} <= set(_WGS84_NAMES):
        return True
    if not is_installed("pyproj"):
        return False
    return parsed(first, _OF_FILE).to_2d().equals(parsed(second, _OF_FILE).to_2d(), ignore_axis_order=True)


def check_crs(name: str, points: Sites) -> None:
    crs = parsed(name)
    if not (crs.is_geographic or crs.is_projected):
        raise InputError(f'output.crs: "{name}" ({crs.name}) is not a system for maps.')
    if points.geographic and not crs.is_geographic:
        raise InputError(
            f'output.crs names the system that the data are in. "{name}" ({crs.name}) is projected, '
            "but the data have lon and lat. Leave it out for WGS 84."
        )
    if len(points.axes) > 1 and len(points):
        degrees(_corners(points), name)


def degrees(sites: Sites, name: str | None) -> Matrix:
    """Longitude, from -180 to 180, and latitude in WGS 84."""
    lon, lat = sites.coordinates[:, :2].T
    if name is not None:
        lon, lat = _to_wgs84(name).transform(lon, lat)
        if (wrong := ~((np.abs(lon) <= 540) & (np.abs(lat) <= 90))).any():
            x, y = sites.coordinates[np.argmax(wrong), :2]
            raise InputError(f'output.crs: in "{name}" the point ({x:g}, {y:g}) is not on the Earth.')
    return np.column_stack([np.where(np.abs(lon) > 180, (lon + 180) % 360 - 180, lon), lat])


def same_places(name: str, text: str | None, sites: Sites) -> bool:
    """Whether a system, as it was read back from a file, puts the sites where the named one does."""
    if text is None:
        return False
    try:
        with np.errstate(invalid="ignore"):
            gaps = degrees(_corners(sites), name) - degrees(_corners(sites), text)
    except InputError:
        return False
    return bool((np.abs((gaps + 180) % 360 - 180) < _SAME_PLACE).all())


def spellings(name: str) -> list[str]:
    """What a .prj file could hold: ESRI's dialect, and GDAL's, which keeps a shift of datum."""
    from pyproj.exceptions import CRSError

    found: list[str] = []
    for dialect in ("WKT1_ESRI", "WKT1_GDAL"):
        with suppress(CRSError):  # some projections have no name in a dialect
            found.append(parsed(name).to_wkt(dialect))
    return found


def _corners(sites: Sites) -> Sites:
    plane = sites.coordinates[:, :2]
    return sites[np.concatenate([plane.argmin(axis=0), plane.argmax(axis=0)])] if len(sites) else sites


def parsed(name: str, who: str = "output.crs") -> "CRS":
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        return CRS.from_user_input(name)
    except (CRSError, UnicodeError):
        raise InputError(
            f'{who}: "{name:.80}" is no known coordinate system. Give a code such as "EPSG:32633", or WKT.'
        ) from None


@cache
def _to_wgs84(name: str) -> "Transformer":
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        return Transformer.from_crs(parsed(name), WGS84, always_xy=True)
    except ProjError:
        raise InputError(f'output.crs: "{name:.80}" cannot be converted to longitude and latitude.') from None


def settled_system(stated: str | None, of_file: str | None) -> str | None:
    """`stated` is `output.crs`. It says where the data are, and cannot move them."""
    if stated is None or of_file is None or stated == of_file:
        return stated or of_file
    require_extra("pyproj", "output.crs")
    if not same_system(parsed(stated).to_wkt(), of_file):
        raise InputError(
            f'output.crs names the system that the data are in. They say "{parsed(of_file).name}", not '
            f'"{parsed(stated).name}". Leave it out: nothing is reprojected.'
        )
    return stated


def system_of(sites: Sites, crs: str | None) -> str | None:
    return crs or (WGS84 if sites.geographic else None)


def conversion(source: str | None, target: str | None, who: str) -> Conversion | None:
    """None where both are one system, or one is not known. A place that has no image becomes infinite."""
    if source is None or target is None or same_system(source, target):
        return None
    require_extra("pyproj", who)
    from pyproj import CRS, Transformer
    from pyproj.exceptions import ProjError

    try:
        systems = CRS.from_user_input(source), CRS.from_user_input(target)
        if any(system.is_engineering for system in systems):
            return None
        transformer = Transformer.from_crs(*systems, always_xy=True)
    except ProjError:
        raise InputError(f"{who}: its coordinate system cannot be converted to that of the data.") from None
    return lambda plane: np.column_stack(transformer.transform(plane[:, 0], plane[:, 1]))


def span(plane: Matrix) -> str:
    """A bounding box, for messages."""
    (west, south), (east, north) = plane[:, :2].min(axis=0), plane[:, :2].max(axis=0)
    return f"({west:.7g}, {south:.7g}) to ({east:.7g}, {north:.7g})"


def system_advice(known: bool) -> str:
    if known:
        return "Check its coordinate system, and the order of its coordinates."
    return 'If the two are in different coordinate systems, name that of the data: output.crs = "EPSG:32633".'
