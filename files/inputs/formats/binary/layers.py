"""Layers of points in GeoPackages, Shapefiles and FlatGeobuf files, read by GDAL through pyogrio."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .....model import limits
from .....model.arrays import Matrix
from .....model.errors import InputError
from .....model.extras import require_extra
from .....model.notices.files import some
from ...advice import ChoiceError, flag
from ..table import Table, require_width
from ..typed import table_of


def read_layer(source: Path | bytes, name: str, kind: str, layer: str | None, key: str) -> Table:
    """`kind` names the format, and `key` the setting that chooses a layer."""
    for module in ("pyogrio", "shapely", "pyproj"):
        require_extra(module, f"{name} is {kind}, which")
    import pyogrio
    from pyogrio import raw

    source = source.absolute() if isinstance(source, Path) else source
    try:
        with warnings.catch_warnings(action="ignore"):  # about measures and file names, which do not matter
            layer = _chosen(dict(pyogrio.list_layers(source).tolist()), layer, name, key)
            about: Any = pyogrio.read_info(source, layer=layer)
            require_width(len(about["fields"]), name)
            cells = about["features"] * (len(about["fields"]) + 2)
            limits.require(cells, limits.TABLE_CELLS, f"cells in {name}", "Export fewer rows or columns.")
            meta, _, shapes, fields = raw.read(source, layer=layer, datetime_as_string=True)
    except (RuntimeError, UnicodeError) as error:
        raise InputError(f"{name} is {kind} that cannot be read: {error}") from None
    columns = dict(zip(meta["fields"], fields, strict=True))
    points = None if shapes is None else points_of(shapes, name)
    return table_of(name, columns, points=points, crs=None if points is None else meta["crs"])


def _chosen(kinds: dict[str, str | None], layer: str | None, name: str, key: str) -> str:
    if layer is not None and layer in kinds:
        return layer
    if not kinds:
        raise InputError(f"{name} has no layer of points.")
    likely = [title for title, kind in kinds.items() if "Point" in (kind or "")] or list(kinds)
    if len(kinds) == 1 or (layer is None and len(likely) == 1):
        return likely[0]
    lack = "several layers" if layer is None else f'no layer "{layer}". It has'
    text = f"{name} has {lack}: {some(list(kinds))}. Choose one, as in {flag(key, likely[0])}"
    raise ChoiceError(text, key, likely)


def points_of(shapes: Any, name: str) -> Matrix:
    """The x, y and z of each shape, given as WKB; NaN for one that is no single point."""
    import shapely

    parsed = shapely.from_wkb(shapes, on_invalid="ignore")
    single = shapely.get_num_coordinates(parsed) == 1
    if not single.any() and (others := parsed[shapely.get_num_coordinates(parsed) > 1]).size:
        raise InputError(f"{name} holds shapes of the type {others[0].geom_type}, where points are needed.")
    points = np.full((len(parsed), 3), np.nan)
    points[single] = shapely.get_coordinates(parsed[single], include_z=True)
    return points
