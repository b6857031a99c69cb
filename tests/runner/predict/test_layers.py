"""The same polygon in the forms that programs write, and in damaged ones."""

import json
import random

import numpy as np
import pytest

from fieldmesh.model.errors import InputError
from fieldmesh.model.geometry.sites import Sites

shapely = pytest.importorskip("shapely")

from fieldmesh.files.places.polygons import (  # noqa: E402
    Outline,
    read_polygons,
)

SENSORS = Sites.of([[14.1, 50.1], [14.9, 50.9]], geographic=True)
RINGS = [
    [[14, 50], [14, 51], [15, 51], [15, 50], [14, 50]],
    [[14.25, 50.25], [14.5, 50.25], [14.5, 50.75], [14.25, 50.25]],
]
BASIN = shapely.Polygon(RINGS[0], RINGS[1:])


def feature(rings=RINGS):
    geometry = {"type": "Polygon", "coordinates": rings}
    return {"type": "Feature", "properties": {"name": "Süd"}, "geometry": geometry}


FORMS = {
    "a bare list": [feature()],
    "open rings": feature([ring[:-1] for ring in RINGS]),
    "heights and measures": feature([[[*at, 300, None] for at in ring] for ring in RINGS]),
    "an old crs": feature() | {"crs": {"type": "EPSG", "properties": {"code": 4326}}},
    "TopoJSON": {
        "type": "Topology",
        "objects": {"basins": {"type": "Polygon", "arcs": [[0], [1]], "properties": {"name": "Süd"}}},
        "arcs": RINGS,
    },
    "Esri's": {
        "geometryType": "esriGeometryPolygon",
        "spatialReference": {"wkid": 4326},
        "fields": [{"name": "name", "type": "esriFieldTypeString"}],
        "features": [{"attributes": {"name": "Süd"}, "geometry": {"rings": RINGS}}],
    },
}


def assert_is_the_basin(source, name="Süd"):
    found = read_polygons(source, "the file", SENSORS, None)
    assert (found.names, found.notices) == ((name,), ()) and found.shapes[0].equals(BASIN)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_json_gives_the_polygon(tmp_path, form):
    (path := tmp_path / "basin.json").write_text(json.dumps(FORMS[form]))
    assert_is_the_basin(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_name_survives_the_encodings_of_windows(tmp_path, encoding):
    (path := tmp_path / "basin.geojson").write_text(json.dumps(feature(), ensure_ascii=False), encoding)
    assert_is_the_basin(path)


def test_shapely_polygons_come_alone_in_a_list_or_under_their_names():
    for source in (BASIN, [BASIN], np.array([BASIN])):
        assert_is_the_basin(source, "1")
    assert_is_the_basin({"Süd": BASIN})
    with pytest.raises(InputError, match="must be a path, a GeoPandas frame"):
        read_polygons(5, "the mask", SENSORS, None)


def damaged(node, chance):
    if chance.random() < 0.03:
        return chance.choice(
            [None, [], {}, "", "x", 1e308, -0.0, True, [[]], [1], 10**400, [node], "Point", 91]
        )
    if isinstance(node, dict):
        return {key: damaged(one, chance) for key, one in node.items() if chance.random() > 0.02}
    return [damaged(one, chance) for one in node] if isinstance(node, list) else node


@pytest.mark.filterwarnings("error")
def test_any_damaged_geojson_gives_valid_polygons_or_a_message():
    parts = feature() | {"geometry": {"type": "MultiPolygon", "coordinates": [RINGS[:1], RINGS[1:]]}}
    crs = {"type": "name", "properties": {"name": "EPSG:4326"}}
    whole, read = {"type": "FeatureCollection", "crs": crs, "features": [feature(), parts]}, 0
    for seed in range(600):
        try:
            found = read_polygons(damaged(whole, random.Random(seed)), "the file", SENSORS, None)
        except InputError:
            continue
        assert all(one.is_valid and one.area > 0 for one in found.shapes), seed
        read += 1
    assert 20 < read < 580


@pytest.mark.parametrize(
    ("crs", "drawn"),
    [
        (3413, shapely.Point(2e5, 1e5).buffer(2e6)),  # round the north pole
        (
            3031,
            shapely.Point(0, 0).buffer(2e6) - shapely.Point(1e5, 0).buffer(5e5),
        ),  # a ring round the south pole
        (3031, shapely.box(0, -1e6, 1e6, 0)),  # with a corner on it
        (3832, shapely.Point(3339585, 0).buffer(1e6)),  # halved by the date line
        (3832, shapely.box(2e6, -1e6, 5e6, 1e6) - shapely.box(4e6, -5e5, 4.5e6, 5e5)),
    ],
)
def test_a_projected_polygon_keeps_its_inside_at_the_poles_and_the_date_line(crs, drawn):
    geopandas = pytest.importorskip("geopandas")
    places = np.random.default_rng(1).uniform(*np.reshape(drawn.buffer(1e6).bounds, (2, 2)), (400, 2))
    degrees = geopandas.GeoSeries.from_xy(*places.T, crs=crs).to_crs(4326).get_coordinates()
    sensors = Sites.of(degrees.to_numpy(), geographic=True)
    found = read_polygons(geopandas.GeoSeries([drawn], crs=crs), "the mask", sensors, None)
    assert np.array_equal(Outline(found).holds(sensors), shapely.contains_xy(drawn, places))
    assert not found.notices


@pytest.mark.parametrize(
    ("west", "east", "named"), [(170, -170, True), (170, 190, False), (-180, 180, False)]
)
def test_an_edge_that_may_be_meant_across_the_date_line_is_named(west, east, named):
    sensors = Sites.of([[175, 0], [-165, 5]], geographic=True)
    found = read_polygons(shapely.box(west, -9, east, 9), "the mask", sensors, None)
    assert ["the long way" in notice.text for notice in found.notices] == [True] * named
