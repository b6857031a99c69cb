"""Polygons from GIS files or from Python: named, mended, and in the coordinates of the data.

They serve as a mask for points, or as areas, whose averages are sums over nodes.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson
import shapely
from shapely.affinity import translate
from shapely.errors import ShapelyError
from shapely.geometry import shape

from ...model import limits
from ...model.arrays import Indices, Mask, Matrix, Vector
from ...model.errors import InputError
from ...model.extras import require_extra
from ...model.geometry.grid import extent
from ...model.geometry.sites import Sites
from ...model.notices import places as say
from ...model.notices.notice import Notice
from ...model.schema import suggest
from ..crs import WGS84, conversion, span, system_advice, system_of
from ..inputs.disk import read_text

_FAR = 20  # sizes of the sensors' region: polygons beyond that are in another coordinate system
_QUARTERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
_FORMATS = "Give GeoJSON, a GeoPackage or a Shapefile."
_MALFORMED = (LookupError, TypeError, ValueError, OverflowError, AttributeError, RecursionError, ShapelyError)
_PROPERTIES = 1_000  # that are looked at for a name


class Layer(NamedTuple):
    shapes: list[Any]  # None for a feature with no geometry
    properties: dict[str, list[Any]]
    crs: str | None
    notices: tuple[Notice, ...] = ()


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
    notices = (say.first_polygon_layer(who, layers[0], len(layers)),) if len(layers) > 1 else ()
    return Layer(shapes, properties, about["crs"], notices)


@dataclass(frozen=True, eq=False)
class Polygons:
    """Valid shapes with an area, in the data's coordinates. Longitudes lie within half a turn of the sensors."""

    names: tuple[str, ...]
    shapes: Sequence[Any]
    notices: tuple[Notice, ...]


def read_polygons(
    source: object, who: str, sensors: Sites, crs: str | None, name_from: str | None = None
) -> Polygons:
    """`source` is a path, a GeoPandas object, shapely geometries or GeoJSON as a dict. `who` starts messages."""
    if len(sensors.axes) == 1:
        raise InputError(f"{who}: polygons need two coordinates, and the sensors have one.")
    layer = read_layer(source, who)
    limits.require(len(layer.shapes), limits.AREAS, f"polygons in {who}", "Split the file, or merge them.")
    names, notices = _names(layer, name_from, who), list(layer.notices)
    if not (np.abs(shapely.get_coordinates(layer.shapes)) < limits.MAGNITUDE).all():
        raise InputError(f"{who}: its coordinates must be finite and below {limits.MAGNITUDE:g}.")
    shapes = [_valid(one) for one in layer.shapes]
    kept = [at for at, one in enumerate(shapes) if one.area > 0]
    if not kept:
        raise InputError(f"{who} holds no polygons. Close its lines, or buffer its points, in a GIS.")
    if skipped := [name for name, one in zip(names, shapes, strict=True) if not one.area > 0]:
        notices.append(say.features_skipped(who, skipped))
    if mended := [names[at] for at in kept if not layer.shapes[at].is_valid]:
        notices.append(say.polygons_mended(who, mended))
    target = system_of(sensors, crs)
    if sensors.geographic and conversion(layer.crs, target, who) is None:
        notices += _about_long_edges(names, shapes, who)
    shapes = _converted([shapes[at] for at in kept], layer.crs, target, who)
    if sensors.geographic:
        shapes = _on_globe(shapes, float(extent(sensors)[0].mean()), who)
    _require_nearby(shapes, sensors, who, target is not None)
    return Polygons(tuple(names[at] for at in kept), shapes, tuple(notices))


def _names(layer: Layer, given: str | None, who: str) -> list[str]:
    """From the property that is given, or that most looks like a name. A feature with none has its number."""
    texts = {key: [_text(value) for value in column] for key, column in layer.properties.items()}
    texts = {key: column for key, column in texts.items() if any(column)}
    if given is not None and given not in texts:
        raise InputError(
            f'{who} has no property "{given}" (predict.area_name). {suggest(given, list(texts))}'
        )
    ranked = {key: rank for key in texts if (rank := _rank(key, layer.properties, texts)) is not None}
    chosen = texts.get(given or min(ranked, key=ranked.__getitem__, default=""), [""] * len(layer.shapes))
    return [name or str(number) for number, name in enumerate(chosen, 1)]


def _rank(key: str, values: Mapping[str, list[Any]], texts: Mapping[str, list[str]]) -> int | None:
    plain, distinct = key.casefold(), len(set(texts[key])) == len(texts[key])
    worded = distinct and all(isinstance(value, str) for value in values[key])
    tests = (
        plain == "name",
        worded and "name" in plain,
        worded and plain != "id",
        distinct and plain.endswith("id"),
    )
    return tests.index(True) if any(tests) else None


def _text(value: object) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else repr(value).removesuffix(".0")
    return str(value).strip() if isinstance(value, str | int) else ""


def _valid(geometry: Any) -> Any:
    """Its polygons as one valid shape. Parts that overlap count once."""
    parts = polygons_of(shapely.make_valid(polygons_of([geometry])[0]))[0]
    whole = shapely.multipolygons(parts) if len(parts) else shapely.MultiPolygon()
    return shapely.force_2d(whole if whole.is_valid else shapely.union_all(parts))


def polygons_of(shapes: Any) -> tuple[Any, Any]:
    """The single polygons in some shapes, and which shape each is from."""
    parts = np.array(shapes, dtype=object)
    source = np.arange(len(parts))
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        source = source[index]
    kept = (shapely.get_type_id(parts) == shapely.GeometryType.POLYGON) & ~shapely.is_empty(parts)
    return parts[kept], source[kept]


def _converted(shapes: list[Any], source: str | None, target: str | None, who: str) -> list[Any]:
    if (convert := conversion(source, target, who)) is None:
        return shapes
    # An edge that is straight in one system is bent in another.
    moved = shapely.transform(shapely.segmentize(shapes, shapely.length(shapes) / 400), convert)
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        raise InputError(f"{who} reaches beyond the coordinate system of the data. Clip it to the region.")
    from pyproj import CRS

    if CRS.from_user_input(target).is_geographic:
        moved = [_rejoined(one) if (np.abs(_eastward(one)) > 180).any() else one for one in moved]
    return [one if one.is_valid else _valid(one) for one in moved]


def _eastward(geometry: Any) -> Vector:
    """How many degrees each edge goes east."""
    corners, ring = shapely.get_coordinates(shapely.get_rings(polygons_of([geometry])[0]), return_index=True)
    return np.diff(corners[:, 0])[np.diff(ring) == 0]


def _about_long_edges(names: list[str], shapes: list[Any], who: str) -> list[Notice]:
    wide = [at for at, (west, _, east, _) in enumerate(shapely.bounds(shapes)) if east - west > 180]
    long = [names[at] for at in wide if (np.abs(np.abs(_eastward(shapes[at])) - 270) < 89.99).any()]
    return [say.edge_spans_half_the_earth(who, long)] if long else []


def _rejoined(geometry: Any) -> Any:
    """Conversion to degrees tears a ring that crosses the date line, and opens one that goes round a pole."""

    def within(ring: Any) -> Any:
        lon, lat = shapely.get_coordinates(ring).T
        lon = np.unwrap(lon, period=360)
        if abs(lon[-1] - lon[0]) > 180:
            lon = np.append(lon, lon[[-1, 0]])
            lat = np.append(lat, [np.copysign(90, lat.mean())] * 2)
        whole = _valid(shapely.Polygon(np.column_stack([lon, lat])))
        world = shapely.box(-180, -90, 180, 90)
        return shapely.union_all([_valid(translate(whole, turn)) & world for turn in (-360, 0, 360)])

    parts = [list(map(within, shapely.get_rings(part))) for part in polygons_of([geometry])[0]]
    return _valid(shapely.union_all([shell - shapely.union_all(holes) for shell, *holes in parts]))


def _on_globe(shapes: list[Any], longitude: float, who: str) -> list[Any]:
    corners = shapely.get_coordinates(shapes)
    if (np.abs(corners) > [540, 90]).any():
        raise InputError(
            f"{who} spans {span(corners)}, which is not longitude and latitude, and names no coordinate system. "
            "Save it in WGS 84, with longitude first."
        )

    def turned(whole: Any) -> Any:
        parts = [(part, round((longitude - part.centroid.x) / 360)) for part in polygons_of([whole])[0]]
        if not any(turns for _, turns in parts):
            return whole
        return shapely.union_all([translate(part, 360 * turns) for part, turns in parts])

    return [turned(one) for one in shapes]


def _require_nearby(shapes: list[Any], sensors: Sites, who: str, known: bool) -> None:
    (west, east), (south, north) = extent(sensors)[:2]
    size = max(east - west, north - south, *np.ptp(shapely.get_coordinates(shapes), axis=0))
    if shapely.distance(shapes, shapely.box(west, south, east, north)).min() > _FAR * size:
        raise InputError(
            f"{who} spans {span(shapely.get_coordinates(shapes))}, far from the sensors at "
            f"{span(sensors.coordinates)}. {system_advice(known)}"
        )


class Outline:
    """All polygons of a file as one shape. `box` has the bounds of x in one row, and those of y in the other."""

    def __init__(self, polygons: Polygons) -> None:
        self._shape = shapely.union_all(polygons.shapes)
        shapely.prepare(self._shape)
        self.box: Matrix = np.reshape(self._shape.bounds, (2, 2)).T
        self.share = float(self._shape.area / np.ptp(self.box, axis=1).prod())  # of its box

    def holds(self, points: Sites) -> Mask:
        """A point on the outline is inside."""
        x, y = points.coordinates[:, :2].T
        inside = np.zeros(len(points), dtype=np.bool_)
        for turn in (0, -360, 360) if points.geographic else (0,):
            rows = np.flatnonzero((x + turn >= self.box[0, 0]) & (x + turn <= self.box[0, 1]))
            inside[rows] |= shapely.intersects_xy(self._shape, x[rows] + turn, y[rows])
        return inside


def lattice_nodes(shape: Any, cell: Vector) -> tuple[Matrix, Vector]:
    """Squares are quartered down to one `cell`, so the work grows with the outline and not with the bounding box."""
    low, high = np.reshape(shape.bounds, (2, 2))
    origin = low - 0.382 * cell  # off the round numbers where users put their sensors
    in_cells = shapely.transform(shape, lambda at: (at - origin) / cell)
    side = 1 << math.ceil(math.log2(max(((high - origin) / cell).max(), 1)))
    parts = polygons_of([in_cells if in_cells.is_valid else shapely.make_valid(in_cells)])[0]
    corners, inner = np.zeros((len(parts), 2), dtype=np.int64), list[Matrix]()
    while side > 1:
        side //= 2
        parts, corners = _quartered(parts, corners, side)
        whole = shapely.area(parts) >= side * side * (1 - 1e-12)
        if whole.any():
            offsets = np.indices((side, side)).reshape(2, -1).T + 0.5
            inner.append((corners[whole, None] + offsets).reshape(-1, 2))
        parts, corners = parts[~whole], corners[~whole]
    nodes = np.vstack([*inner, shapely.get_coordinates(shapely.centroid(parts))])
    return origin + nodes * cell, np.append(np.ones(len(nodes) - len(parts)), shapely.area(parts))


def _quartered(parts: Any, corners: Indices, side: int) -> tuple[Any, Indices]:
    corners = (corners[:, None] + side * _QUARTERS).reshape(-1, 2)
    squares = shapely.box(*corners.T, *(corners + side).T)
    parts, source = polygons_of(shapely.intersection(parts.repeat(4), squares))
    return parts, corners[source]
