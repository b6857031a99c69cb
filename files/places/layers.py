"""Shapes with their properties, from GeoJSON, from any other vector format that GDAL reads, or from Python."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson
import shapely
from shapely.errors import ShapelyError
from shapely.geometry import shape

from ...model.errors import InputError
from ...model.extras import require_extra
from ..inputs.formats.crs import WGS84
from ..inputs.formats.text import read_text

_FORMATS = "Give GeoJSON, a GeoPackage or a Shapefile."
_MALFORMED = (LookupError, TypeError, ValueError, OverflowError, AttributeError, RecursionError, ShapelyError)
_PROPERTIES = 1_000  # that are looked at for a name


class Layer(NamedTuple):
    shapes: list[Any]  # None for a feature with no geometry
    properties: dict[str, list[Any]]
    crs: str | None
    warnings: tuple[str, ...] = ()


def read_layer(source: object, who: str) -> Layer:
    """`who` starts messages."""
    return _from_file(source, who) if isinstance(source, Path) else _from_object(source, who)


def _from_file(path: Path, who: str) -> Layer:
    if not path.exists():
        raise InputError(f"{who}: there is no such file.")
    if path.suffix.lower() in (".parquet", ".geoparquet"):
        raise InputError(f"{who} is Parquet, from which only points are read. {_FORMATS}")
    if path.suffix.lower() not in (".geojson", ".json"):
        return _through_gdal(path, who)
    try:
        document = orjson.loads(read_text(path))
    except orjson.JSONDecodeError as error:
        raise InputError(f"{who} is not valid JSON: {error}.") from None
    topology_or_esri = isinstance(document, dict) and document.keys() & {"arcs", "geometryType"}
    return _through_gdal(path, who) if topology_or_esri else _from_geojson(document, who)


def _from_object(given: Any, who: str) -> Layer:
    if hasattr(given, "geometry") and hasattr(given, "crs"):
        others = [name for name in getattr(given, "columns", ()) if name != given.geometry.name]
        properties = {str(name): given[name].tolist() for name in others}
        if given.index.name is not None or given.index.dtype.kind not in "iu":
            properties.setdefault(str(given.index.name or "id"), given.index.tolist())
        return Layer(list(given.geometry), properties, given.crs and given.crs.to_wkt())
    if isinstance(given, shapely.Geometry):
        return Layer([given], {}, None)
    if isinstance(given, Mapping) and _are_shapes(list(given.values())):
        return Layer(list(given.values()), {"name": list(given)}, None)
    if hasattr(given, "__len__") and _are_shapes(list(given)):
        crs = getattr(given, "crs", None)
        return Layer(list(given), {}, crs and crs.to_wkt())
    document = getattr(given, "__geo_interface__", given)
    if not isinstance(document, Mapping | list):
        raise InputError(
            f"{who} must be a path, a GeoPandas frame, shapely polygons or GeoJSON, not {type(given).__name__}."
        )
    return _from_geojson(document, who)


def _are_shapes(items: list[Any]) -> bool:
    return bool(items) and all(isinstance(item, shapely.Geometry) for item in items)


def _from_geojson(document: Any, who: str) -> Layer:
    if isinstance(document, list):
        document = {"type": "FeatureCollection", "features": document}
    try:
        features = document["features"] if document["type"].lower() == "featurecollection" else [document]
        features = [one if one["type"].lower() == "feature" else {"geometry": one} for one in features]
        with warnings.catch_warnings(action="ignore"):  # about NaN, which is refused later
            shapes = [_shape(one["geometry"]) if one.get("geometry") else None for one in features]
        rows = [{"id": one.get("id"), **(one.get("properties") or {})} for one in features]
        about = (document.get("crs") or {}).get("properties", {})
        stated = f"EPSG:{about['code']}" if "code" in about else str(about.get("name") or "")
    except _MALFORMED as error:
        raise InputError(
            f"{who} is not GeoJSON with polygons ({type(error).__name__}: {error!s:.100})."
        ) from None
    # The standard says degrees, but many programs write their own coordinates and do not say so.
    degrees = (np.abs(shapely.get_coordinates(shapes)) <= [360, 90]).all()
    crs = stated if stated and not stated.endswith(("CRS84", ":4326")) else WGS84 if degrees else None
    names = list(dict.fromkeys(name for row in rows for name in row))[:_PROPERTIES]
    return Layer(shapes, {name: [row.get(name) for row in rows] for name in names}, crs)


def _shape(geometry: Any) -> Any:
    """A position may have a height and a measure, which ArcGIS writes as null. Both are dropped."""

    def flat(rings: Any) -> list[Any]:
        return [[at[:2] if isinstance(at, list) else at for at in ring] for ring in rings]

    if geometry["type"] == "Polygon":
        geometry = {**geometry, "coordinates": flat(geometry["coordinates"])}
    elif geometry["type"] == "MultiPolygon":
        geometry = {**geometry, "coordinates": list(map(flat, geometry["coordinates"]))}
    return shape(geometry)


def _through_gdal(path: Path, who: str) -> Layer:
    require_extra("pyogrio", who)
    import pyogrio
    from pyogrio.raw import read

    try:
        with warnings.catch_warnings(action="ignore"):
            listed = pyogrio.list_layers(path.absolute())
            layers = [name for name, kind in listed if "Polygon" in str(kind)] or [listed[0][0]]
            about, _, geometry, columns = read(path.absolute(), layer=layers[0], force_2d=True)
            shapes = [] if geometry is None else list(shapely.from_wkb(geometry))
    except (RuntimeError, LookupError, ValueError, ShapelyError) as error:
        cause = str(error).partition(";")[0].partition(". ")[0].rstrip(".")
        advice = "Unpack it, and name the .shp file." if path.suffix.lower() == ".zip" else _FORMATS
        raise InputError(f"{who} cannot be read as polygons: {cause:.300}. {advice}") from None
    properties = {str(name): column.tolist() for name, column in zip(about["fields"], columns, strict=True)}
    several = f'{who}: took the layer "{layers[0]}", the first of {len(layers)} with polygons.'
    return Layer(shapes, properties, about["crs"], (several,) * (len(layers) > 1))
