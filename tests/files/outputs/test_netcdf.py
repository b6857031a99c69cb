"""field.nc as xarray and GDAL open it, and the steps of time in rasters and GeoJSON."""

import json
from dataclasses import replace

import numpy as np
import pytest

from fieldmesh.files.inputs.dataset import Dataset
from fieldmesh.files.outputs.formats import OutputSettings
from fieldmesh.model.errors import InputError
from fieldmesh.runner.writing import write_result

xarray, rasterio = pytest.importorskip("xarray"), pytest.importorskip("rasterio")
pytest.importorskip("netCDF4")

TIMES = ["2021-03-04T08:00:00", "2021-03-04T09:00:00", "2021-03-04T10:00:00"]


def written(folder, result, formats="netcdf", crs=None, unit="µg/m³"):
    data = Dataset((), result.sensors.sites, np.zeros(0, int), np.zeros(0), name="PM2.5", unit=unit, crs=crs)
    write_result(
        result := replace(result, data=data), folder, OutputSettings(formats=formats, crs=crs), plot=False
    )
    return result


def over_time(result_at, points, grid=None):
    result = result_at(np.tile(points, (3, 1)), geographic=True)
    time = np.repeat(np.array(TIMES, "datetime64[s]").astype(float), len(points))
    return replace(
        result, field=replace(result.field, time=time, mean=result.field.mean + time % 86400), grid=grid
    )


def assert_holds(cube, result):
    """Each row of the field is found by its coordinates, and nothing else is there."""
    columns = result.field.columns()
    where = {name: xarray.DataArray(columns[name]) for name in cube["mean"].dims}
    assert cube["mean"].count() == len(result.field.mean)
    for name in ("mean", "std", "upper"):
        assert np.array_equal(cube[name].sel(where), columns[name])


@pytest.mark.parametrize("axes", [[[1, 2, 4]], [[1, 2, 3], [5, 7]], [[1, 2, 3], [5, 7], [0, 2, 10]]])
@pytest.mark.parametrize("holes", [False, True])
def test_a_grid_has_its_axes_and_equals_to_xarray(tmp_path, result_at, grid, axes, holes):
    points = grid(*axes)[holes:]
    result = written(tmp_path, replace(result_at(points), grid=None if holes else tuple(map(len, axes))))
    cube = xarray.load_dataset(tmp_path / "field.nc")
    assert cube["mean"].dims == ("z", "y", "x")[-len(axes) :]
    assert_holds(cube, result)
    xarray.testing.assert_identical(cube, result.to_xarray())


def test_the_file_says_what_it_holds_in_the_words_of_cf(tmp_path, result_at, grid):
    written(
        tmp_path, result_at(grid([1, 2], [50, 51]), geographic=True, scale="log", warnings=["Mind this."])
    )
    cube = xarray.load_dataset(tmp_path / "field.nc", decode_coords="all")
    assert (cube.attrs["Conventions"], cube.attrs["comment"]) == ("CF-1.8", "Mind this.")
    assert [cube[name].attrs["units"] for name in ("lon", "lat", "mean", "lower", "std")] == [
        *("degrees_east", "degrees_north", "µg/m³", "µg/m³", "µg/m³")
    ]
    assert cube["mean"].coords["crs"].attrs["grid_mapping_name"] == "latitude_longitude"
    assert "_FillValue" not in cube["lon"].encoding


@pytest.mark.parametrize(
    ("given", "stored"), [("C", "degC"), ("Degrees Fahrenheit", "degF"), ("ug/m3 LC", "ug/m3"), ("cm", "cm")]
)
def test_a_unit_is_spelled_as_udunits_reads_it(tmp_path, result_at, grid, given, stored):
    written(tmp_path, result_at(grid([1, 2], [1, 2])), unit=given)
    assert xarray.load_dataset(tmp_path / "field.nc")["mean"].attrs["units"] == stored


def test_a_std_is_stored_as_a_difference(tmp_path, result_at, grid):
    written(tmp_path, result_at(grid([1, 2], [1, 2])), unit="°C")
    cube = xarray.load_dataset(tmp_path / "field.nc")
    assert [cube[name].attrs["units"] for name in ("mean", "upper", "std")] == ["°C", "°C", "K"]
    assert cube["std"].attrs["original_units"] == "°C"


def test_scattered_points_with_their_own_times_are_a_list(tmp_path, result_at):
    result = result_at([[3, 5], [9, 1], [4, 4]])
    result = replace(result, field=replace(result.field, time=np.array([7200.0, 0, 3600.5])))
    written(tmp_path, result)
    cube = xarray.load_dataset(tmp_path / "field.nc")
    assert cube["mean"].dims == ("point",) and cube["mean"].coords["x"].values.tolist() == [3, 9, 4]
    assert np.array_equal(cube["mean"].coords["time"], result.field.columns()["time"])
    with pytest.raises(InputError, match="these points have their own"):
        written(tmp_path, result, "geotiff")


@pytest.mark.parametrize("holes", [False, True])
def test_with_time_xarray_has_an_axis_and_gdal_a_band_for_each_step(tmp_path, result_at, grid, holes):
    points = grid([10, 11, 12], [50, 52])[holes:]
    result = over_time(result_at, points, None if holes else (3, 2))
    result = written(tmp_path, result, ["netcdf", "geotiff", "geojson"])
    cube = xarray.load_dataset(tmp_path / "field.nc")
    assert cube["mean"].dims == ("time", "lat", "lon")
    assert_holds(cube, result)
    for name, count in ((f'netcdf:"{tmp_path}/field.nc":mean', 3), (tmp_path / "field.tif", 6)):
        with rasterio.open(name) as file:
            assert (file.count, file.crs.to_epsg(), file.units[0]) == (count, 4326, "µg/m³")
            assert np.array_equal(np.transpose([*file.sample(points)])[:3].ravel(), result.field.mean)
            assert file.read(1, masked=True).count() == len(points)
    with rasterio.open(tmp_path / "field.tif") as file:
        assert file.descriptions == tuple(f"{layer} {time}Z" for layer in ("mean", "std") for time in TIMES)
    features = json.loads((tmp_path / "field.geojson").read_text())["features"]
    assert [one["properties"]["time"] for one in features[:: len(points)]] == [f"{time}Z" for time in TIMES]


def test_an_ascii_grid_over_time_is_refused_with_the_way_out(tmp_path, result_at, grid):
    with pytest.raises(InputError, match=r'no bands.*"geotiff"'):
        written(tmp_path, over_time(result_at, grid([1, 2], [1, 2])), "ascii")


def test_equal_results_give_equal_bytes(tmp_path, result_at, grid):
    for folder in "ab":
        written(tmp_path / folder, result_at(grid([1, 2], [1, 2])), crs="EPSG:28992")
    assert (tmp_path / "a/field.nc").read_bytes() == (tmp_path / "b/field.nc").read_bytes()
