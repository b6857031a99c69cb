"""Coordinate reference systems. Only a system that the user names needs pyproj."""

from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from ....model.arrays import Matrix
from ....model.errors import InputError
from ....model.geometry.sites import Sites

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

WGS84 = "EPSG:4326"
WGS84_FOR_ESRI = (
    'GEOGCS["GCS_WGS_1984",DATUM["D_WGS_1984",SPHEROID["WGS_1984",6378137.0,298.257223563]],'
    'PRIMEM["Greenwich",0.0],UNIT["Degree",0.0174532925199433]]'
)
_SAME_PLACE = 1e-7  # degrees: a centimetre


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


def parsed(name: str) -> "CRS":
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        return CRS.from_user_input(name)
    except CRSError:
        raise InputError(
            f'output.crs: "{name:.80}" is no known coordinate system. Give a code such as "EPSG:32633", or WKT.'
        ) from None


@cache
def _to_wgs84(name: str) -> "Transformer":
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        return Transformer.from_crs(parsed(name), WGS84, always_xy=True)
    except ProjError:
        raise InputError(f'output.crs: "{name:.80}" cannot be converted to longitude and latitude.') from None
