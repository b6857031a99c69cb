"""The polygons of a layer: named, mended, and in the coordinates of the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from shapely.affinity import translate

from ...model import limits
from ...model.arrays import Vector
from ...model.errors import InputError
from ...model.geometry.grid import extent
from ...model.geometry.sites import Sites
from ...model.schema import suggest
from ..inputs.advice import some
from .layers import Layer, read_layer
from .systems import conversion, span, system_advice, system_of

_FAR = 20  # sizes of the sensors' region: polygons beyond that are in another coordinate system


@dataclass(frozen=True, eq=False)
class Polygons:
    """Valid shapes with an area, in the data's coordinates. Longitudes lie within half a turn of the sensors."""

    names: tuple[str, ...]
    shapes: Sequence[Any]
    warnings: tuple[str, ...]


def read_polygons(
    source: object, who: str, sensors: Sites, crs: str | None, name_from: str | None = None
) -> Polygons:
    """`source` is a path, a GeoPandas object, shapely geometries or GeoJSON as a dict. `who` starts messages."""
    if len(sensors.axes) == 1:
        raise InputError(f"{who}: polygons need two coordinates, and the sensors have one.")
    layer = read_layer(source, who)
    limits.require(len(layer.shapes), limits.AREAS, f"polygons in {who}", "Split the file, or merge them.")
    names, notes = _names(layer, name_from, who), list(layer.warnings)
    if not (np.abs(shapely.get_coordinates(layer.shapes)) < limits.MAGNITUDE).all():
        raise InputError(f"{who}: its coordinates must be finite and below {limits.MAGNITUDE:g}.")
    shapes = [_valid(one) for one in layer.shapes]
    kept = [at for at, one in enumerate(shapes) if one.area > 0]
    if not kept:
        raise InputError(f"{who} holds no polygons. Close its lines, or buffer its points, in a GIS.")
    if skipped := [name for name, one in zip(names, shapes, strict=True) if not one.area > 0]:
        notes.append(f"{who}: skipped {len(skipped):,} feature(s) that are no polygons: {some(skipped)}.")
    if mended := [names[at] for at in kept if not layer.shapes[at].is_valid]:
        notes.append(
            f"{who}: mended {len(mended):,} polygon(s) whose outline crosses itself: {some(mended)}."
        )
    target = system_of(sensors, crs)
    if sensors.geographic and conversion(layer.crs, target, who) is None:
        notes += _about_long_edges(names, shapes, who)
    shapes = _converted([shapes[at] for at in kept], layer.crs, target, who)
    if sensors.geographic:
        shapes = _on_globe(shapes, float(extent(sensors)[0].mean()), who)
    _require_nearby(shapes, sensors, who, target is not None)
    return Polygons(tuple(names[at] for at in kept), shapes, tuple(notes))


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


def _about_long_edges(names: list[str], shapes: list[Any], who: str) -> list[str]:
    wide = [at for at, (west, _, east, _) in enumerate(shapely.bounds(shapes)) if east - west > 180]
    long = [names[at] for at in wide if (np.abs(np.abs(_eastward(shapes[at])) - 270) < 89.99).any()]
    return [
        f"{who}: an edge of {some(long)} spans over 180 degrees, and was taken the long way round the Earth. If it "
        "crosses the date line, split the polygon there, or write its longitudes past 180."
    ] * bool(long)


def _rejoined(geometry: Any) -> Any:
    """Conversion to degrees tears a ring that crosses the date line, and opens one that goes round a pole."""

    def within(ring: Any) -> Any:
        lon, lat = shapely.get_coordinates(ring).T
        lon = np.unwrap(lon, period=360)
        if abs(lon[-1] - lon[0]) > 180:
            lon, lat = np.append(lon, lon[[-1, 0]]), np.append(lat, [np.copysign(90, lat.mean())] * 2)
        whole, world = _valid(shapely.Polygon(np.column_stack([lon, lat]))), shapely.box(-180, -90, 180, 90)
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
