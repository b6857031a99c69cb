"""Rasters are read back by GDAL, which must find each point's value at that point."""

import json

import numpy as np
import pytest

from fieldmesh.files.outputs.formats import OutputSettings, check_output
from fieldmesh.model.errors import InputError
from fieldmesh.model.geometry.sites import Sites
from fieldmesh.runner.writing import write_result


@pytest.fixture
def rasterio():
    pytest.importorskip("pyproj")
    return pytest.importorskip("rasterio")


def test_an_ascii_grid_has_north_up_and_its_points_in_the_middle_of_cells(tmp_path, result_at, grid):
    write_result(
        result_at(grid([10, 12, 14], [1, 3])[1:]), tmp_path, OutputSettings(formats="ascii"), plot=False
    )
    assert (tmp_path / "field_mean.asc").read_text().splitlines() == [
        *("ncols 3", "nrows 2", "xllcorner 9.0", "yllcorner 0.0", "cellsize 2.0", "NODATA_value -9999"),
        "310.0 312.0 314.0",
        "-9999 112.0 114.0",
    ]
    assert not (tmp_path / "field_mean.prj").exists()


@pytest.mark.parametrize("name", ["field.tif", "field_mean.asc"])
@pytest.mark.parametrize("step", [40, 25])
def test_a_shuffled_lattice_with_holes_makes_a_raster_with_its_crs(
    tmp_path, result_at, grid, rasterio, name, step
):
    points = grid(181000 + 40 * np.array([0, 1, 2, 5, 6]), 333000 + step * np.arange(4))
    points = np.random.default_rng(1).permutation(points)[:-3]
    result = result_at(points)
    write_result(result, tmp_path, OutputSettings(formats=["ascii", "geotiff"], crs=28992), plot=False)
    with rasterio.open(tmp_path / name) as file:
        assert (file.shape, file.crs.to_epsg(), file.transform.e) == ((4, 7), 28992, -step)
        cells = [file.index(*point) for point in points]
        assert np.array_equal([file.xy(*cell) for cell in cells], points)
        image = file.read(1, masked=True)
        assert np.allclose([image[cell] for cell in cells], result.field.mean, rtol=1e-7, atol=0)
        assert image.count() == len(points)


def test_a_geotiff_has_a_named_band_of_exact_numbers_for_each_layer(tmp_path, result_at, grid, rasterio):
    result = result_at(grid([1, 2], [50, 51]), geographic=True)
    write_result(result, tmp_path, OutputSettings(formats="geotiff", layers=["upper", "std"]), plot=False)
    with rasterio.open(tmp_path / "field.tif") as file:
        assert (file.descriptions, file.crs.to_epsg()) == (("upper", "std"), 4326)
        assert np.array_equal(file.read(1)[::-1].ravel(), result.field.upper)


@pytest.mark.parametrize(
    ("lon", "corner", "step"),
    [
        ([178, 179, -180, -179], 177.5, 1),
        ([178, 179, 180, 181], 177.5, 1),
        ([358, 359, 0, 1], -2.5, 1),
        (range(-175, 180, 10), -180, 10),
        (range(0, 360, 90), -45, 90),
        (np.round(10 + np.arange(300) / 120, 4), 10 - 1 / 240, 1 / 120),
    ],
)
def test_longitudes_make_one_piece_across_the_date_line_and_when_rounded(
    tmp_path, result_at, grid, lon, corner, step
):
    result = result_at(grid(lon, [0, step]), geographic=True)
    write_result(result, tmp_path, OutputSettings(formats="ascii"), plot=False)
    lines = (tmp_path / "field_mean.asc").read_text().splitlines()
    assert float(lines[2].split()[1]) == pytest.approx(corner, abs=1e-4)
    assert [float(cell) for cell in lines[-1].split()] == list(lon)
    assert "WGS_1984" in (tmp_path / "field_mean.prj").read_text()


def test_the_mark_for_holes_is_no_value_of_the_field(tmp_path, result_at, grid):
    write_result(result_at(grid([1, 2], [-100, -99])), tmp_path, OutputSettings(formats="ascii"), plot=False)
    lines = (tmp_path / "field_mean.asc").read_text().splitlines()
    assert (lines[5], lines[-1]) == ("NODATA_value -99999.0", "-9999.0 -9998.0")


def test_geojson_has_longitude_first_and_all_columns(tmp_path, result_at):
    result = result_at([[10, 50], [190, -20], [-30, 1]], geographic=True, ids=('"%s', "=b", "007"))
    write_result(result, tmp_path, OutputSettings(formats="geojson"), plot=False)
    field, sensors = (
        json.loads((tmp_path / f"{name}.geojson").read_text())["features"] for name in ("field", "sensors")
    )
    assert [one["geometry"]["coordinates"] for one in field] == [[10, 50], [-170, -20], [-30, 1]]
    assert field[1]["properties"] == {name: column[1] for name, column in result.field.columns().items()}
    found = [[one["properties"][name] for name in ("sensor", "suspect", "score")] for one in sensors]
    assert found == [['"%s', False, 0.5], ["=b", True, 9], ["007", False, None]]


def test_geojson_converts_projected_coordinates(tmp_path, result_at, rasterio):
    write_result(
        result_at([[500_000, 0]]), tmp_path, OutputSettings(formats="geojson", crs="EPSG:32633"), plot=False
    )
    (feature,) = json.loads((tmp_path / "field.geojson").read_text())["features"]
    assert feature["geometry"]["coordinates"] == pytest.approx([15, 0])  # the zone's central meridian


SCATTERED = np.random.default_rng(1).integers(0, 1000, (50, 2))


@pytest.mark.parametrize(
    ("keys", "points", "message"),
    [
        ({"formats": "ascii"}, Sites.of(SCATTERED), "needs a regular grid"),
        ({"formats": "ascii"}, Sites.of([[0, 0], [1, 0], [2.3, 0], [0, 1]]), "needs a regular grid"),
        ({"formats": "ascii"}, Sites.of([[0, 0, 0], [1, 1, 1]]), "a raster is flat"),
        ({"formats": "geojson"}, Sites.of([1, 2]), "only one coordinate"),
        ({"formats": "geojson"}, Sites.of(SCATTERED), r"Set output\.crs"),
    ],
)
def test_what_cannot_be_written_is_refused_before_the_run(keys, points, message):
    with pytest.raises(InputError, match=message):
        check_output(OutputSettings(**keys), points, None)


@pytest.mark.parametrize(
    ("crs", "geographic", "message"),
    [
        ("EPSG:0", False, "no known coordinate system"),
        (32633, True, "is projected"),
        (4326, False, "not on the Earth"),
    ],
)
def test_a_crs_that_does_not_fit_is_refused_before_the_run(rasterio, crs, geographic, message):
    points = Sites.of(SCATTERED / (100 if geographic else 1), geographic=geographic)
    with pytest.raises(InputError, match=message):
        check_output(OutputSettings(crs=crs), points, None)


def test_a_missing_extra_is_named_before_the_run(monkeypatch, grid):
    monkeypatch.setattr("fieldmesh.model.extras.find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"needs rasterio.*fieldmesh\[gis\]"):
        check_output(OutputSettings(formats="geotiff"), Sites.of(grid([0, 1], [0, 1])), (2, 2))
