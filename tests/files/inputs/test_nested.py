"""JSON as programs and portals nest it."""

import gzip
import json

import pytest
from surveys import IDS, LAT, LON, ROWS, VALUES, is_the_survey

RECORDS = [{"station": one, "lon": lon, "lat": lat, "temp": value} for one, lon, lat, value in ROWS]
NAMES = list(RECORDS[0])


def features(point=lambda lon, lat: {"type": "Point", "coordinates": [lon, lat]}, **more):
    return [
        {
            "type": "Feature",
            "geometry": point(lon, lat),
            "properties": {"station": one, "temp": value},
            **more,
        }
        for one, lon, lat, value in ROWS
    ]


def collection(items, **more):
    return {"type": "FeatureCollection", **more, "features": items}


def each(record):
    return [record(*row) for row in ROWS]


def json_lines(items):
    return "".join(json.dumps(item) + "\n" for item in items)


DOCUMENTS = {
    "records": RECORDS,
    "numbers as text": [{key: str(cell) for key, cell in record.items()} for record in RECORDS],
    "decimal commas": [{key: str(cell).replace(".", ",") for key, cell in one.items()} for one in RECORDS],
    "in an envelope": {"meta": {"found": 12, "page": 1}, "count": 12, "results": RECORDS},
    "deep in an envelope": {"status": 200, "data": {"links": [{"rel": "self"}], "items": RECORDS}},
    "under their ids": {one: {"lon": lon, "lat": lat, "temp": value} for one, lon, lat, value in ROWS},
    "under their ids, in an envelope": {"version": 2, "stations": dict(zip(IDS, RECORDS, strict=True))},
    "a list for each column": {"station": IDS, "lon": LON, "lat": LAT, "temp": VALUES},
    "columns as pandas writes them": {key: {at: one[key] for at, one in enumerate(RECORDS)} for key in NAMES},
    "names and rows apart": {"api_version": "1", "max_age": 60, "fields": NAMES, "data": ROWS},
    "split as pandas writes it": {"columns": NAMES, "index": list(range(12)), "data": ROWS},
    "a table with units": {"table": {"columnNames": NAMES, "columnUnits": [None] * 3 + ["K"], "rows": ROWS}},
    "rows below their names": [NAMES, *ROWS],
    "nested objects": each(
        lambda one, lon, lat, value: {
            "station": {"id": one},
            "location": {"coordinates": {"latitude": lat, "longitude": lon}},
            "data": {"temp": {"value": value, "unit": "°C"}},
            "tags": [{"name": "roof"}, {"name": "shade"}],
        }
    ),
    "a list of readings in each": each(
        lambda one, lon, lat, value: {
            "id": one,
            "lat": lat,
            "lon": lon,
            "readings": [{"time": "2021-03-04T08:00:00Z", "temp": value}],
        }
    ),
    "pairs of type and value": each(
        lambda one, lon, lat, value: {
            "id": 900 + IDS.index(one),
            "sensor": {"id": one, "sensor_type": {"id": 14, "name": "SDS011"}},
            "location": {"latitude": str(lat), "longitude": str(lon)},
            "sensordatavalues": [{"id": 1, "value_type": "P1", "value": str(value)}],
        }
    ),
    "a position as a list": each(lambda one, lon, lat, value: {"id": one, "latlng": [lat, lon], "t": value}),
    "a point within a record": each(
        lambda one, lon, lat, value: {
            "id": one,
            "where": {"type": "Point", "coordinates": [lon, lat]},
            "t": value,
        }
    ),
    "geojson": collection(features()),
    "geojson with boxes and numbered features": collection(
        features(id=3, bbox=[0, 0, 1, 1]), bbox=[0, 0, 9, 9]
    ),
    "geojson that names wgs 84": collection(
        features(), crs={"type": "name", "properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}
    ),
    "geojson with heights": collection(
        features(lambda *at: {"type": "Point", "coordinates": [*at, at[0] * 9]})
    ),
    "geojson multipoints": collection(features(lambda *at: {"type": "MultiPoint", "coordinates": [at]})),
    "features alone": features(),
    "arcgis": {
        "spatialReference": {"wkid": 4326},
        "fields": [{"name": "OBJECTID"}, {"name": "temp"}],
        "features": each(
            lambda one, lon, lat, value: {
                "attributes": {"OBJECTID": IDS.index(one), "station": one, "temp": value},
                "geometry": {"x": lon, "y": lat},
            }
        ),
    },
}
TEXTS = {name: json.dumps(document) for name, document in DOCUMENTS.items()} | {
    "indented": "\n " + json.dumps(RECORDS, indent=2),
    "utf-16": json.dumps(RECORDS).encode("utf-16"),
    "byte-order mark": json.dumps(RECORDS).encode("utf-8-sig"),
    "gzipped": gzip.compress(json.dumps(RECORDS).encode()),
    "lines": json_lines(RECORDS).replace("\n", "\r\n\r\n"),
    "lines of features": json_lines(features()),
    "a text sequence": "".join("\x1e" + json.dumps(one) + "\n" for one in features()),
    "a page on each line": json_lines(
        [{"page": 1, "results": RECORDS[:5]}, {"page": 2, "results": RECORDS[5:]}]
    ),
    "indented records in a row": "".join(json.dumps(record, indent=1) for record in RECORDS),
}


@pytest.mark.parametrize("form", TEXTS)
def test_every_nesting_gives_what_the_clean_file_gives(load, form):
    data = load(TEXTS[form])
    assert is_the_survey(data)
    assert (sorted(data.ids), data.warnings, data.crs) == (sorted(IDS), (), None)


@pytest.mark.parametrize(("form", "unit"), [("nested objects", "°C"), ("a table with units", "K")])
def test_a_unit_beside_the_value_is_kept(load, form, unit):
    assert load(TEXTS[form]).unit == unit


@pytest.mark.parametrize("name", ["temp", "data.temp", "data.temp.value"])
def test_a_nested_column_is_named_by_its_path_or_its_end(load, name):
    assert is_the_survey(load(TEXTS["nested objects"], value=name))


def test_null_nan_and_absent_fields_are_missing(load):
    more = [
        {"station": "a", "lon": 11, "lat": 47, **rest}
        for rest in ({}, {"temp": None}, {"temp": float("nan")})
    ]
    data = load(json.dumps([*more, *RECORDS]))
    assert is_the_survey(data)
    assert data.warnings == ("Skipped 3 row(s) with a missing value (first at readings.csv, record 1).",)


def test_a_feature_that_is_no_point_is_skipped_and_reported(load):
    odd = [None, {"type": "LineString", "coordinates": [[10, 46], [11, 47]]}]
    more = [
        {"type": "Feature", "geometry": shape, "properties": {"station": "a", "temp": 1}} for shape in odd
    ]
    data = load(json.dumps(collection([*features(), *more])))
    assert is_the_survey(data) and 'Skipped 2 row(s) of sensors with no position: "a"' in data.warnings[0]


def test_a_records_own_number_counts_once_beside_its_list_of_readings(load):
    series = [{"time": f"2021-03-0{day}", "rain": day} for day in (1, 2, 3)]
    text = json.dumps([record | {"series": series} for record in RECORDS])
    assert is_the_survey(load(text, value="temp"))
    data = load(text, ["temp"])
    assert (data.value.tolist(), data.sites.covariates["temp"].tolist()) == ([1, 2, 3] * 12, VALUES)


def test_series_in_parallel_lists_keep_their_place_times_and_unit(load):
    hours = {"time": ["2021-03-04T00:00", "2021-03-04T01:00"], "t2m": [1.5, 2.5]}
    data = load(
        json.dumps({"latitude": 47.5, "longitude": 8.5, "hourly_units": {"t2m": "°C"}, "hourly": hours})
    )
    assert (data.sites.coordinates.tolist(), data.value.tolist(), data.unit) == (
        [[8.5, 47.5]],
        [1.5, 2.5],
        "°C",
    )
    assert data.time[1] - data.time[0] == 3600


def test_one_document_may_hold_both_the_stations_and_their_readings(load):
    stations = [{"id": one, "location": {"latitude": lat, "longitude": lon}} for one, lon, lat, _ in ROWS]
    readings = [
        {
            "timestamp": "2021-03-04T08:00",
            "data": each(lambda one, *rest: {"stationId": one, "value": rest[2]}),
        }
    ]
    text = json.dumps({"data": {"stations": stations, "readings": readings}})
    assert is_the_survey(load(text, sensors="readings.csv", layer="readings", sensors_layer="stations"))


@pytest.mark.parametrize(("stated", "crs"), [("urn:ogc:def:crs:EPSG::32633", "EPSG:32633"), (None, None)])
def test_projected_geojson_is_planar_and_keeps_its_system(load, stated, crs):
    points = features(lambda lon, lat: {"type": "Point", "coordinates": [lon * 4e4, lat * 1e5]})
    data = load(
        json.dumps(collection(points, crs=stated and {"type": "name", "properties": {"name": stated}}))
    )
    assert (data.sites.axes, data.crs, data.sites.coordinates[0, 0]) == (("x", "y"), crs, LON[0] * 4e4)


def test_a_broken_line_of_json_lines_is_skipped_and_reported(load):
    data = load(json_lines(RECORDS[:3]) + '{"station": "S9", "lo\n' + json_lines(RECORDS[3:]))
    assert is_the_survey(data)
    assert data.warnings == ("Skipped 1 line(s) with broken JSON (readings.csv, line 4).",)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps(RECORDS, indent=1)[:300], r"line 2\d: this is not valid JSON"),
        ("[\n" + ",\n".join(map(json.dumps, RECORDS)), "not valid JSON"),
        ("[]", "no rows of data"),
        (json.dumps(collection([])), "no rows of data"),
        ('{"error": "rate limit"}', 'no positions. Its columns are "error"'),
    ],
    ids=range(5),
)
def test_json_that_holds_no_readings_is_refused_with_the_cause(load, text, cause):
    with pytest.raises(ValueError, match=cause):
        load(text)


def test_lists_of_one_kind_are_all_read(load):
    data = load(json.dumps({"north": RECORDS[:7], "south": RECORDS[7:]}))
    assert is_the_survey(data) and len(load(readings="readings.csv", where={"series": "north"}).value) == 7


def test_readings_may_stand_under_the_ids_of_their_sensors(load, write):
    write("list.json", json.dumps(RECORDS))
    text = json.dumps({row[0]: [{"time": "2021-03-04", "value": row[-1]}] for row in ROWS})
    assert is_the_survey(load(text, sensors="list.json"))


def test_one_document_may_list_its_stations_and_its_readings_apart(refusal, follow):
    stations = [{"id": one, "location": {"latitude": lat, "longitude": lon}} for one, lon, lat, _ in ROWS]
    readings = [{"station_id": row[0], "value": row[-1]} for row in ROWS]
    text = json.dumps({"metadata": {"stations": stations}, "items": [{"readings": readings}]})
    assert is_the_survey(follow(refusal(text)))


def test_the_codes_of_waterml_are_not_taken_for_readings(load):
    series = [
        {
            "sourceInfo": {
                "siteCode": [{"value": one, "network": "NWIS"}],
                "geoLocation": {"geogLocation": {"latitude": lat, "longitude": lon}},
                "note": [{"value": "7", "title": "count"}],
            },
            "variable": {"variableCode": [{"value": "00065"}], "unit": {"unitCode": "ft"}},
            "values": [{"value": [{"value": str(value), "dateTime": "2021-03-04T03:00:00.000-05:00"}]}],
        }
        for one, lon, lat, value in ROWS
    ]
    data = load(json.dumps({"value": {"timeSeries": series}}))
    assert is_the_survey(data) and (list(data.ids), data.unit, data.warnings) == (IDS, "ft", ())


@pytest.mark.parametrize("form", ["// saved by hand\n{}", "```json\n{}\n```\n", "var stations = {};\n"])
def test_json_may_have_been_copied_from_a_page_or_a_script(load, form):
    assert is_the_survey(load(form.format(json.dumps(RECORDS, indent=1))))


def test_times_that_are_listed_once_serve_each_features_list_of_readings(load):
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [lon, lat]},
            "properties": {"station": one, "parameters": {"TL": {"unit": "°C", "data": [None, value]}}},
        }
        for one, lon, lat, value in ROWS
    ]
    times = ["1970-01-01T00:00+00:00", "1970-01-01T01:00+00:00"]
    data = load(json.dumps({"type": "FeatureCollection", "timestamps": times, "features": features}))
    assert is_the_survey(data) and set(data.time) == {3600}
