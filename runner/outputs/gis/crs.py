"""Coordinate reference systems. Only a system that the user names needs pyproj."""

from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from ....model.arrays import Matrix
from ....model.errors import InputError
from ....model.geometry.sites import Sites

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

WGS84 = "EPSG:4326"
_WGS84_FOR_ESRI = (
    'GEOGCS["GCS_WGS_1984",DATUM["D_WGS_1984",SPHEROID["WGS_1984",6378137.0,298.257223563]],'
    'PRIMEM["Greenwich",0.0],UNIT["Degree",0.0174532925199433]]'
)


def check_crs(name: str, points: Sites) -> None:
    crs = _parsed(name)
    if not (crs.is_geographic or crs.is_projected):
        raise InputError(f'output.crs: "{name}" ({crs.name}) is not a system for maps.')
    if points.geographic and not crs.is_geographic:
        raise InputError(
            f'output.crs names the system that the data are in. "{name}" ({crs.name}) is projected, '
            "but the data have lon and lat. Leave it out for WGS 84."
        )
    if len(points.axes) > 1 and len(points):
        plane = points.coordinates[:, :2]
        degrees(points[np.concatenate([plane.argmin(axis=0), plane.argmax(axis=0)])], name)


def degrees(sites: Sites, name: str | None) -> Matrix:
    """Longitude, from -180 to 180, and latitude in WGS 84."""
    lon, lat = sites.coordinates[:, :2].T
    if name is not None:
        lon, lat = _to_wgs84(name).transform(lon, lat)
        if (wrong := ~((np.abs(lon) <= 540) & (np.abs(lat) <= 90))).any():
            x, y = sites.coordinates[np.argmax(wrong), :2]
            raise InputError(f'output.crs: in "{name}" the point ({x:g}, {y:g}) is not on the Earth.')
    return np.column_stack([np.where(np.abs(lon) > 180, (lon + 180) % 360 - 180, lon), lat])


def esri_text(sites: Sites, name: str | None) -> str | None:
    """The content of a .prj file, if the system is known."""
    if name is None:
        return _WGS84_FOR_ESRI if sites.geographic else None
    from pyproj.exceptions import CRSError

    try:
        return _parsed(name).to_wkt("WKT1_ESRI")
    except CRSError:  # a few projections have no name in ESRI's dialect
        return _parsed(name).to_wkt()


def full_text(sites: Sites, name: str | None) -> str | None:
    """The system in a form that GDAL reads, if it is known."""
    if name is None:
        return WGS84 if sites.geographic else None
    return _parsed(name).to_wkt()


def _parsed(name: str) -> "CRS":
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
        return Transformer.from_crs(_parsed(name), WGS84, always_xy=True)
    except ProjError:
        raise InputError(f'output.crs: "{name:.80}" cannot be converted to longitude and latitude.') from None
