"""GDAL reads back the coordinate system that was given, also on a second run into the same folder."""

import numpy as np
import pytest

from fieldmesh.files.outputs.formats import OutputSettings, check_output
from fieldmesh.model.errors import InputError
from fieldmesh.model.geometry.sites import Sites
from fieldmesh.runner.writing import write_result

pyproj, rasterio = pytest.importorskip("pyproj"), pytest.importorskip("rasterio")

ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +o_lon_p=0 +lon_0=18 +datum=WGS84"
SHIFTED = "+proj=tmerc +lon_0=9 +x_0=3500000 +ellps=bessel +towgs84=598.1,73.7,418.2,0.202,0.045,-2.455,6.7"
PLACES = {
    "+proj=eqearth": (1e6, 5e6),
    ROTATED: (1, 2),
    "EPSG:3993": (5e4, 5e4),
    SHIFTED: (3.5e6, 5.5e6),
    "EPSG:2263": (1e6, 2e5),  # in feet
    "EPSG:3035": (4e6, 3e6),  # north first
    "EPSG:7415": (181e3, 333e3),  # with heights
    "EPSG:4277": (-1, 52),
}
NO_PRJ = (ROTATED, "EPSG:3993")
FILES = {"geotiff": "{}/field.tif", "ascii": "{}/field_mean.asc", "netcdf": 'netcdf:"{}/field.nc":mean'}


def on_earth(crs, x, y):
    return pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)


@pytest.mark.parametrize("form", FILES)
@pytest.mark.parametrize("crs", PLACES)
def test_a_cell_lies_where_the_given_system_puts_it_or_the_run_is_refused(
    tmp_path, result_at, grid, crs, form
):
    if form == "netcdf":
        pytest.importorskip("netCDF4")
    points, settings = grid([0, 1, 2], [0, 1]) + PLACES[crs], OutputSettings(formats=form, crs=crs)
    if form == "ascii" and crs in NO_PRJ:
        with pytest.raises(InputError, match=r'cannot hold the system.*Write "geotiff"'):
            check_output(settings, Sites.of(points), (3, 2))
        return
    result = result_at(points)
    write_result(result, tmp_path, settings, plot=False)
    with rasterio.open(FILES[form].format(tmp_path)) as file:
        found = on_earth(file.crs.to_wkt(version="WKT2_2019"), *file.xy(0, 2))
        assert file.read(1)[0, 2] == pytest.approx(result.field.mean[-1], rel=1e-7)
    assert found == pytest.approx(on_earth(crs, *points[-1]), abs=1e-7, rel=0)


@pytest.mark.parametrize("form", ["geotiff", "ascii"])
def test_a_second_run_takes_away_what_described_the_old_raster(tmp_path, result_at, grid, form):
    points, path = grid(np.arange(8), np.arange(8)) + 1000, FILES[form].format(tmp_path)
    write_result(result_at(points), tmp_path, OutputSettings(formats=form, crs="+proj=eqearth"), plot=False)
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open(path, "r+" if form == "geotiff" else "r") as file:
        if form == "geotiff":
            file.build_overviews([2])
    with rasterio.open(path) as file:
        file.stats()  # as QGIS does, which leaves them in a .aux.xml
    (tmp_path / "field_mean.asc.OVR" if form == "ascii" else tmp_path / "field.tfw").write_text("old")
    (tmp_path / "notes.prj").write_text("the user's")
    assert len([path for path in tmp_path.iterdir() if path.suffix.lower() in (".ovr", ".xml")]) >= 2

    second = result_at(points + 5000)
    written = write_result(second, tmp_path, OutputSettings(formats=form), plot=False)
    assert set(tmp_path.iterdir()) == {*written, tmp_path / "notes.prj"}
    with rasterio.open(path) as file:
        assert file.crs is None and not file.overviews(1)
        assert file.stats()[0].mean == pytest.approx(second.field.mean.mean())
