"""GIS layers, Parquet, archives and workbooks, written by the libraries of their fields."""

import io
import sys
import tempfile
import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from surveys import CLEAN, IDS, LAT, LON, VALUES, is_the_survey

from fieldmesh.files.inputs.points import read_points

geopandas = pytest.importorskip("geopandas")
pandas = pytest.importorskip("pandas")


def survey(z=None, **columns):
    points = geopandas.points_from_xy(LON, LAT, z)
    return geopandas.GeoDataFrame({"station": IDS, "temp": VALUES, **columns}, geometry=points, crs=4326)


def save(frame, path, **options):
    if path.suffix == ".zip":
        with tempfile.TemporaryDirectory() as folder:
            frame.to_file(Path(folder, path.stem), **options)
            path.write_bytes(zipped(**{part.name: part.read_bytes() for part in Path(folder).iterdir()}))
    elif path.suffix == ".parquet":
        frame.to_parquet(path, **options)
    else:
        frame.to_file(path, **options)
    return path.name


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


SUFFIXES = ["gpkg", "shp", "shp.zip", "fgb", "parquet", "geojson"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_layer_in_degrees_gives_what_the_clean_file_gives(load, tmp_path, suffix):
    data = load(readings=save(survey(z=np.arange(12.0) * 100), tmp_path / f"wells.{suffix}"))
    assert is_the_survey(data)
    assert (sorted(data.ids), data.name, data.crs, data.warnings) == (sorted(IDS), "temp", None, ())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_projected_layer_is_planar_and_brings_its_system(load, tmp_path, suffix):
    frame = survey(lon=LON, lat=LAT).to_crs(32632)
    data = load(readings=save(frame, tmp_path / f"wells.{suffix}"))
    assert (data.sites.axes, data.crs) == (("x", "y"), "EPSG:32632")
    assert np.sort(data.sites.coordinates[:, 0]) == pytest.approx(np.sort(frame.geometry.x), abs=1e-6)
    by_columns = load(readings=f"wells.{suffix}", lon="lon", lat="lat")
    assert is_the_survey(by_columns) and by_columns.crs is None


@pytest.mark.parametrize("suffix", ["gpkg", "parquet"])
def test_nulls_times_and_single_precision_read_as_in_a_csv_file(load, tmp_path, suffix):
    frame = survey(time=pandas.date_range("2021-03-04 09:00", periods=12, freq="h", tz="Europe/Berlin"))
    frame["temp"] = np.float32([None, *VALUES[1:]])
    frame["station"] = pandas.array([*range(11), None], "Int64")
    data = load(readings=save(frame, tmp_path / f"wells.{suffix}"))
    assert (data.value.tolist(), data.ids[:2], data.zoned) == (VALUES[1:11], ("0", "1"), True)
    assert data.time[0] == datetime.fromisoformat("2021-03-04T09:00Z").timestamp()
    assert f"missing value (wells.{suffix}, row 1)" in data.warnings[0] and "no sensor id" in data.warnings[1]


def test_plain_parquet_and_its_other_encoding_of_points_are_read(load, tmp_path):
    pandas.DataFrame({"id": IDS, "lon": LON, "lat": LAT, "t": VALUES}, index=LON).to_parquet(
        tmp_path / "a.parquet"
    )
    assert is_the_survey(load(readings="a.parquet"))
    options = {"geometry_encoding": "geoarrow", "write_covering_bbox": True}
    assert is_the_survey(load(readings=save(survey(), tmp_path / "b.parquet", **options)))


def test_all_parts_of_a_shapefile_are_one_table(load, tmp_path):
    save(survey(), tmp_path / "wells.shp")
    assert is_the_survey(load(readings="wells.*"))


def test_of_several_layers_the_points_are_taken_or_one_is_asked_for(load, refusal, follow, tmp_path):
    areas = survey().set_geometry(survey().to_crs(3857).buffer(9).to_crs(4326))
    save(areas, tmp_path / "all.gpkg", layer="areas")
    assert "holds shapes of the type Polygon, where points are needed" in refusal(readings="all.gpkg")
    save(survey(), tmp_path / "all.gpkg", layer="wells 2021")
    assert is_the_survey(load(readings="all.gpkg"))
    save(survey()[:3], tmp_path / "all.gpkg", layer="springs")
    assert is_the_survey(follow(refusal(readings="all.gpkg"), readings="all.gpkg"))


@pytest.mark.parametrize(
    ("suffix", "module", "message"),
    [
        (
            "gpkg",
            "pyogrio",
            "is a GeoPackage, which needs pyogrio. Install it with: pip install 'fieldmesh[gis]'",
        ),
        (
            "shp",
            "pyogrio",
            "is a Shapefile, which needs pyogrio. Install it with: pip install 'fieldmesh[gis]'",
        ),
    ],
)
def test_without_the_extra_the_message_names_the_format(
    refusal, tmp_path, monkeypatch, suffix, module, message
):
    name = save(survey(), tmp_path / f"wells.{suffix}")
    monkeypatch.setitem(sys.modules, module, None)
    assert refusal(readings=name) == f"{name} {message}"


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "parquet", "shp.zip"])
def test_a_file_that_was_cut_off_is_refused_with_its_format(refusal, tmp_path, suffix):
    path = tmp_path / save(survey(), tmp_path / f"wells.{suffix}")
    path.write_bytes(path.read_bytes()[:90])
    assert any(word in refusal(readings=path.name) for word in ("GeoPackage", "Shapefile", "Parquet", "zip"))


def test_points_are_brought_into_the_sensors_system(tmp_path, write):
    utm = survey().to_crs(32632)
    save(utm, tmp_path / "points.gpkg")
    in_degrees = read_points(tmp_path / "points.gpkg", None, ("lon", "lat"), [])
    assert in_degrees.sites.coordinates == pytest.approx(np.column_stack([LON, LAT]), abs=1e-8)
    planar = read_points(write("points.csv", CLEAN), None, ("x", "y"), [], crs="EPSG:32632")
    assert planar.sites.coordinates == pytest.approx(utm.get_coordinates().to_numpy(), abs=1e-4)
    with pytest.raises(ValueError, match="the sensors' coordinates are x, y"):
        read_points(tmp_path / "points.csv", None, ("x", "y"), [])


def test_files_in_different_systems_are_refused(refusal, tmp_path):
    names = [save(survey().to_crs(code), tmp_path / f"{code}.gpkg") for code in (32632, 32633)]
    assert "different coordinate systems" in refusal(readings=names)


def test_a_zip_archive_gives_its_table_or_asks_for_one(load, refusal, follow):
    assert is_the_survey(load(zipped(**{"daily.csv": CLEAN, "terms.pdf": "%PDF"})))
    message = refusal(zipped(**{"about.txt": "x,y\n1,2\n", "all data.csv": CLEAN}))
    assert is_the_survey(follow(message))


@pytest.mark.parametrize("midnight", [timedelta(hours=24), datetime(1900, 1, 1), "24:00"], ids=str)
def test_a_workbook_gives_the_id_and_the_time_that_a_csv_file_gives(load, midnight):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["id", "x", "date", "time", "value"])
    book.active.append([1.101, 1, datetime(2021, 3, 4), time(23), 1.234])
    book.active.append([1.102, 2, datetime(2021, 3, 4), midnight, "2,5"])
    book.active.append([1.103, 3, datetime(2021, 3, 4), time(1), "#DIV/0!"])
    book.save(file)
    data = load(file.getvalue())
    assert (data.ids, data.value.tolist()) == (("1.101", "1.102", "1.103"), [1.234, 2.5])
    assert data.time.tolist() == [1614898800, 1614902400]


def test_the_field_of_zeros_that_a_new_shapefile_has_names_no_sensor(load, tmp_path):
    data = load(readings=save(survey(Id=0).drop(columns="station"), tmp_path / "wells.shp"), value="temp")
    assert is_the_survey(data) and len(data.ids) == 12


def workbook(header, rows, number_format="General"):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in (header, *rows):
        book.active.append(row)
        book.active.cell(book.active.max_row, len(header)).number_format = number_format
    book.save(file)
    return file.getvalue()


def test_a_workbooks_times_are_rounded_to_the_second(load):
    rows = [[1, datetime(2021, 3, 4, 15, 59, 59, 998_000), 1], [2, datetime(2021, 3, 4, 17, 0, 0, 3_000), 2]]
    assert (load(workbook(["x", "time", "value"], rows)).time % 86400 / 3600).tolist() == [16, 17]


@pytest.mark.parametrize(("number_format", "values"), [("0%", [45, 100]), ('0.00"%"', [0.45, 1])])
def test_a_workbooks_percent_is_what_it_shows(load, number_format, values):
    data = load(workbook(["x", "RH (%)"], [[1, 0.45], [2, 1]], number_format))
    assert (data.value.tolist(), data.unit) == (values, "%")


def test_a_workbook_is_opened_once_however_much_must_be_chosen(refusal, follow, monkeypatch):
    opened, load_workbook = [], openpyxl.load_workbook
    monkeypatch.setattr(
        openpyxl, "load_workbook", lambda *given, **keys: opened.append(1) or load_workbook(*given, **keys)
    )
    message = refusal(workbook(["x", "parameter", "n", "result"], [[1, "a", 1, 0.5], [2, "b", 1, 0.7]]))
    assert opened == [1] and follow(message).value.tolist() == [0.5]


@pytest.mark.parametrize("suffix", ["parquet", "gpkg"])
def test_a_long_integer_id_keeps_its_digits_beside_a_null(load, tmp_path, suffix):
    frame = survey()[:3].assign(station=pandas.array([2**53 + 1, 2**53 + 3, None], "Int64"))
    assert load(readings=save(frame, tmp_path / f"a.{suffix}")).ids == (
        "9007199254740993",
        "9007199254740995",
    )


def test_a_shapefile_that_does_not_name_its_code_page_is_latin(load, tmp_path):
    save(survey().assign(station=[f"Sète {at}" for at in range(12)]), tmp_path / "a.shp", encoding="cp1252")
    (tmp_path / "a.cpg").unlink()
    assert load(readings="a.shp").ids[0] == "Sète 0"
