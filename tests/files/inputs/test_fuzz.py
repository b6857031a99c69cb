"""Any input gives a dataset or an InputError. FIELDMESH_FUZZ multiplies the number of tries."""

import gzip
import io
import json
import os
import random
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from surveys import CLEAN, ROWS, lines

from fieldmesh.files.inputs.points import read_points
from fieldmesh.model.errors import InputError

TRIES = 120 * int(os.environ.get("FIELDMESH_FUZZ", 1))
FEW = ROWS[:7]
RECORDS = [
    {"id": one, "at": {"lon": lon, "lat": lat}, "log": [{"time": "2021-03-04", "value": value}]}
    for one, lon, lat, value in FEW
]
FEATURES = [
    {
        "type": "Feature",
        "id": one,
        "geometry": {"type": "Point", "coordinates": [lon, lat, 5]},
        "properties": {"t": value},
    }
    for one, lon, lat, value in FEW
]
DOCUMENTS = [
    {"count": 7, "results": RECORDS},
    {"type": "FeatureCollection", "crs": {"properties": {"name": "EPSG:4258"}}, "features": FEATURES},
    {"fields": ["id", "lon", "lat", "t"], "columnUnits": [None, None, None, "K"], "data": FEW},
    {
        one: {"x": lon, "y": lat, "sensors": [{"type": "t", "value": value, "unit": "K"}]}
        for one, lon, lat, value in FEW
    },
    {"lat": 47, "lon": 11, "hourly": {"time": ["2021-03-04", "2021-03-05"], "t": [1, 2]}},
]
TEXTS = {
    "csv": CLEAN + "S1,0,0,<0.5\ns2,-99.99,-99.99,-999\nS3,11,47,-999\n",
    "units and times": lines(
        "#STN LAT LON YYYY MM DD hh mm T\n#text deg deg yr mo dy hr mn degC",
        "{id} {lat} {lon} 2021 10 31 02 {at}0 {value}",
        FEW[:6],
    ),
    "days of the year": lines("x;year;doy;hhmm;value", "{lon};2021;6{at};830;{value} mm", FEW),
    "profiles": lines("id,lon,lat,z,sd,value", "{id},{lon},{lat},1,1,{value}\n{id},{lon},{lat},2,1,3", FEW),
    "pairs": lines("id;coordinates;value", "{id};{lat}, {lon};{value}", FEW),
    "wkt": lines("geometry,value", "SRID=4326;POINT Z ({lon} {lat} {at}),{value}", FEW),
    "wide": "time,S0,S1,S2\n2021-03-04 08:00,1,2,3\n2021-03-04 09:00,4,,6\n",
    "wide with places": "time,7,8,9\nlat,46,47,48\nlon,10,11,12\n2021-03-04,1,2,3\n2021-03-05,4,,6\n",
    "wide in time": lines("id,x,2021-03-04,2021-03-05,2021-03-06", "{id},{lon},1,2,{value}", FEW),
    "geoeas": lines("Title\n3\nX m east\nY m north\nPor % porosity", "{lon} {lat} {value}", FEW),
    "json": json.dumps(DOCUMENTS[0], indent=0),
    "json lines": "".join(json.dumps(feature) + "\n" for feature in FEATURES),
}
PIECES = [
    *',;\t "\n\n#.-:|<>()[]{}\\\0²٣',
    *(
        "0",
        "99",
        "-999",
        "1e999",
        "1e-400",
        "9" * 30,
        "2,5",
        "1.234",
        "NA",
        "MM",
        "ND",
        "T",
        "null",
        "",
        "",
        "°C",
    ),
    *(
        "x",
        "y",
        "z",
        "id",
        "value",
        "lat",
        "lon",
        "time",
        "hour",
        "unit",
        "depth",
        "POINT (1 2)",
        "3/4/21",
        "24:00",
    ),
    *("0001-01-01", "9999-12-31T23:59", "\\ud800", "S1", "s01"),
]
KEYS = [
    *({},) * 4,
    {"sensors": "stations.csv"},
    {"sensors": "readings.csv"},
    {"timezone": "Europe/Berlin", "start": "2000-01-01"},
    {"wide": True},
    {"error": "sd"},
    {"z": "z", "value": "value"},
    {"time": [4, 5, 6]},
    {"position": 2},
]


def mutated(text, chance):
    tokens = re.findall(r"[\w.]+|.", text, re.DOTALL)
    for _ in range(chance.choice([1, 1, 2, 4, 10])):
        at, how = int(len(tokens) * chance.random() ** 2), chance.random()
        if how < 0.6:
            tokens[at : at + chance.randrange(2)] = [chance.choice(PIECES)]
        elif how < 0.75:
            old, new = chance.choice(tokens or [""]), chance.choice(PIECES)
            tokens = [new if token == old else token for token in tokens]
        elif how < 0.95:
            tokens[at:at] = tokens[at : at + chance.randrange(30)]
        else:
            del tokens[at:]
    return "".join(tokens)


def reshaped(node, chance):
    if chance.random() < 0.03:
        return chance.choice(
            [None, [], {}, [[]], [node], {"value": node}, [node, node], True, 0, *PIECES[-25:]]
        )
    if isinstance(node, dict):
        return {
            chance.choice(PIECES) if chance.random() < 0.02 else key: reshaped(node[key], chance)
            for key in node
        }
    return [reshaped(item, chance) for item in node] if isinstance(node, list | tuple) else node


@pytest.fixture
def check(load, write):
    """Reads the content as readings and as points, and tells whether it gave readings."""
    write("stations.csv", lines("id,lon,lat", "{id},{lon},{lat}"))

    def attempt(content, **keys):
        try:
            read_points(write("readings.csv", content), None, ("lon", "lat"), [], timed=True)
        except InputError as error:
            assert "readings.csv" in str(error) or "system" in str(error)
        try:
            data = load(content, **keys)
        except InputError:
            return False
        assert len(data.value) and np.isfinite(data.value).all() and np.isfinite(data.sites.coordinates).all()
        assert 0 <= data.sensor.min() <= data.sensor.max() < len(set(data.ids)) == len(data.sites)
        assert all(
            one is None or np.isfinite(one[data.value == data.value]).all() for one in (data.time, data.error)
        )
        return bool("".join([data.label, *data.ids, *data.notes, *data.warnings]).encode())

    def reported(content, **keys):
        try:
            return attempt(content, **keys)
        except Exception as error:
            error.add_note(f"{content!r:.3000} with {keys}")
            raise

    return reported


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", TEXTS)
def test_changed_text_gives_a_dataset_or_an_input_error(check, form):
    chance = random.Random(form)
    read = [check(mutated(TEXTS[form], chance), **chance.choice(KEYS)) for _ in range(TRIES)]
    assert any(read) and not all(read)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("document", range(len(DOCUMENTS)))
def test_json_of_any_shape_gives_a_dataset_or_an_input_error(check, document):
    chance = random.Random(document)
    read = [check(json.dumps(reshaped(DOCUMENTS[document], chance))) for _ in range(TRIES)]
    assert any(read) and not all(read)


def packed(form, folder):
    file = io.BytesIO()
    if form == "gzip":
        return gzip.compress(CLEAN.encode(), mtime=0)
    if form == "zip":
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(zipfile.ZipInfo("a.csv"), CLEAN, zipfile.ZIP_DEFLATED)
    elif form == "xlsx":
        book = openpyxl.Workbook()
        for row in [("id", "lon", "lat", "t"), *FEW]:
            book.active.append(row)
        book.save(file)
    else:
        frame = pytest.importorskip("geopandas").GeoDataFrame.from_features(FEATURES, crs=4326)
        frame.to_parquet(folder / "a.parquet") if form == "parquet" else frame.to_file(folder / f"a.{form}")
        return (folder / f"a.{form}").read_bytes()
    return file.getvalue()


@pytest.mark.parametrize("form", ["gzip", "zip", "xlsx", "parquet", "gpkg"])
def test_damaged_bytes_give_a_dataset_or_an_input_error(check, tmp_path, form):
    chance, whole = random.Random(form), packed(form, tmp_path)
    assert check(whole)
    for _ in range(TRIES // 8):
        content = bytearray(whole)
        for _ in range(chance.choice([1, 3, 20])):
            content[chance.randrange(len(content))] = chance.randrange(256)
        check(bytes(content[: chance.choice([None, None, chance.randrange(len(content))])]))
