"""The coordinate system of the data, and the way between it and that of a polygon file or a raster."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ...model.arrays import Matrix
from ...model.errors import InputError
from ...model.extras import require_extra
from ...model.geometry.sites import Sites
from ..inputs.formats.crs import WGS84, same_system
from ..outputs.gis.crs import parsed

Conversion: TypeAlias = Callable[[Matrix], Matrix]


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
