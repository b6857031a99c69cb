"""Covariates from rasters. The terrain is bilinear, so its value anywhere is known."""

import numpy as np
import oracle
import pytest

from fieldmesh.model.errors import InputError
from fieldmesh.runner import estimate, run

rasterio, pyproj = pytest.importorskip("rasterio"), pytest.importorskip("pyproj")

CORNER = np.array([5e5, 5e6])
RANDOM = np.random.default_rng(4)
XY, POINTS = (CORNER + RANDOM.uniform(50, 950, (count, 2)) for count in (25, 8))
KERNEL, NOISE = {"family": "spherical", "variance": 0.2, "support": 400.0}, {"variance": 0.01}
GIVEN = {"kernel": KERNEL, "noise": NOISE, "mean": {"covariates": ["elev"]}, "network": {"agents": 2}}


def terrain(places):
    x, y = (places - CORNER).T
    return 200 + 0.1 * x + 0.0004 * x * y


READINGS = 20 - 0.0065 * terrain(XY) + RANDOM.normal(0, 0.3, 25)


def expected(points=POINTS, rows=slice(None)):
    def basis(places):
        return np.column_stack([np.ones(len(places)), terrain(places)])

    return oracle.krige(KERNEL, NOISE, XY[rows], READINGS[rows], points, basis)


def dem(
    path,
    *,
    crs=32633,
    transform=(20, 0, 5e5, 0, -20, 5_001_000),
    hole=None,
    mark=-32768,
    declared=True,
    scale=1,
    heights=terrain,
):
    """`hole` tells from a cell's centre whether it has no data."""
    transform, (row, column) = rasterio.Affine(*transform), np.indices((50, 50)).reshape(2, -1)
    centres = np.column_stack(rasterio.transform.xy(transform, row, column))
    if crs not in (None, 32633):
        centres = np.column_stack(
            pyproj.Transformer.from_crs(crs, 32633, always_xy=True).transform(*centres.T)
        )
    values = np.where(hole(centres) if hole else False, mark, heights(centres) / scale)
    shape = {"width": 50, "height": 50, "count": 1, "dtype": "float64", "nodata": mark if declared else None}
    with rasterio.open(path, "w", "GTiff", crs=crs, transform=transform, **shape) as file:
        file.write(values.reshape(50, 50), 1)
        file.scales = [scale]
    return {"rasters": {"elev": path}}


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"crs": None},
        {"scale": 0.1},
        {"transform": (20, 0, 5e5, 0, 20, 5e6)},  # south up
        {"transform": (0, 20, 5e5, 20, 0, 5e6)},  # turned
        {"crs": 4326, "transform": (0.0003, 0, 14.999, 0, -0.0003, 45.166)},
    ],
)
def test_sensors_and_points_take_their_covariate_from_the_raster(tmp_path, how):
    result = estimate(XY, READINGS, POINTS, crs=32633, predict=dem(tmp_path / "dem.tif", **how), **GIVEN)
    np.testing.assert_allclose(result.field.mean, expected().mean, atol=1e-6)
    assert not [warning for warning in result.summary.warnings if "elev" in warning]


@pytest.mark.parametrize(("mark", "declared"), [(-32768, True), (-32768, False), (np.nan, False), (0, True)])
def test_no_data_leaves_cells_empty_and_skips_sensors(tmp_path, mark, declared):
    def west(places):
        return places[:, 0] < CORNER[0] + 300

    predict = dem(tmp_path / "dem.tif", hole=west, mark=mark, declared=declared) | {"cell": 100}
    result = estimate(
        XY, READINGS, predict=predict | {"bounds": (CORNER[:, None] + [50, 1050]).tolist()}, **GIVEN
    )
    points = result.field.points.coordinates
    empty = west(points) | (points > CORNER + 1000).any(axis=1)
    assert all(np.array_equal(np.isnan(column), empty) for column in [*result.field.columns().values()][2:])
    np.testing.assert_allclose(result.field.mean[~empty], expected(points[~empty], ~west(XY)).mean, atol=2e-3)
    said = " ".join(result.summary.warnings)
    assert (
        f"Skipped {west(XY).sum()} sensor(s) where" in said and '51 of the 121 points have no "elev"' in said
    )


def files(folder, heights):
    rows = [
        f"{x!r},{y!r},{value!r},{own}"
        for (x, y), value, own in zip(XY.tolist(), READINGS.tolist(), heights, strict=True)
    ]
    (folder / "readings.csv").write_text("\n".join(["x,y,value,elev", *rows]))
    return folder / "readings.csv"


def test_only_the_sensors_that_lack_the_covariate_take_the_raster_s(tmp_path):
    result = run(
        files(tmp_path, ["", *(terrain(XY)[1:] + 1)]),
        predict=dem(tmp_path / "dem.tif") | {"grid": 2},
        **GIVEN,
    )
    np.testing.assert_allclose(
        result.sensors.sites.covariates["elev"] - terrain(XY), [0] + [1] * 24, atol=1e-6
    )


def test_a_raster_in_another_unit_than_the_sensors_own_gets_a_warning(tmp_path):
    result = run(
        files(tmp_path, terrain(XY) / 0.3048), predict=dem(tmp_path / "dem.tif") | {"grid": 2}, **GIVEN
    )
    assert any("Check the raster's unit" in warning for warning in result.summary.warnings)


def test_a_hole_in_a_file_of_points_leaves_its_cells_empty_also_in_a_replay(tmp_path, cli):
    heights = [*terrain(POINTS)[:-1], -32768]
    rows = [f"{x!r},{y!r},{height}" for (x, y), height in zip(POINTS.tolist(), heights, strict=True)]
    (tmp_path / "dem.csv").write_text("\n".join(["x,y,elev", *rows]))
    options = {"out": tmp_path / "run", "plot": False, "trace": tmp_path / "trace.jsonl"}
    result = run(files(tmp_path, terrain(XY)), predict={"points": tmp_path / "dem.csv"}, **options, **GIVEN)
    np.testing.assert_allclose(result.field.mean, [*expected().mean[:-1], np.nan], atol=1e-6)
    done = cli("replay", "trace.jsonl", "--exact", "--out", "again")
    assert done.returncode == 0 and "nan" not in done.stdout, done.stderr
    table = (tmp_path / "run/field.csv").read_text()
    assert table.endswith(",,,,,,,\n") and table == (tmp_path / "again/field.csv").read_text()


def test_a_raster_that_the_mean_does_not_name_gets_a_warning(tmp_path):
    result = estimate(XY, READINGS, POINTS, predict=dem(tmp_path / "dem.tif"), **GIVEN | {"mean": {}})
    assert any('set mean.covariates = ["elev"]' in warning for warning in result.summary.warnings)


def test_of_several_variables_the_covariate_s_name_picks_one(tmp_path):
    xarray = pytest.importorskip("xarray")
    x, y = 5e5 + np.arange(10, 1000, 20.0), 5e6 + np.arange(10, 1000, 20.0)
    heights = terrain(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)).reshape(50, 50)
    axes = {"x": ("x", x, {"axis": "X"}), "y": ("y", y, {"axis": "Y"})}
    for name in ("elev", "height"):
        variables = {"depth": (("y", "x"), heights[::-1]), name: (("y", "x"), heights)}
        xarray.Dataset(variables, axes).to_netcdf(tmp_path / f"{name}.nc")
    result = estimate(XY, READINGS, POINTS, predict={"rasters": {"elev": tmp_path / "elev.nc"}}, **GIVEN)
    np.testing.assert_allclose(result.field.mean, expected().mean, atol=1e-6)
    with pytest.raises(InputError, match='holds the variables "depth", "height"'):
        estimate(XY, READINGS, POINTS, predict={"rasters": {"elev": tmp_path / "height.nc"}}, **GIVEN)


def test_a_raster_that_cannot_serve_is_refused_with_the_cause(tmp_path):
    (tmp_path / "text.tif").write_text("no raster")
    degrees = dem(tmp_path / "dem.tif", crs=4326, transform=(0.0003, 0, 14.999, 0, -0.0003, 45.166))
    for predict, words in (
        (degrees, r"no value at any of the sensors.*output\.crs"),
        ({"rasters": {"elev": tmp_path / "text.tif"}}, "cannot be read as a raster"),
        ({"rasters": {"elev": tmp_path / "none.tif"}}, "no such file"),
    ):
        with pytest.raises(InputError, match=words):
            estimate(XY, READINGS, POINTS, predict=predict, **GIVEN)


@pytest.mark.parametrize(("slope", "names"), [(-0.0065, ["intercept", "elev"]), (0, ["intercept"])])
def test_a_raster_that_the_mean_does_not_name_is_used_if_it_explains_the_readings(tmp_path, slope, names):
    def hills(places):
        return 500 + 200 * np.sin(places / 50).sum(axis=1)

    readings = 20 + slope * hills(XY) + np.random.default_rng(0).normal(0, 0.1, 25)
    predict = dem(tmp_path / "dem.tif", heights=hills)
    result = estimate(XY, readings, POINTS, crs=32633, predict=predict, network={"agents": 2})
    assert list(result.summary.hyperparameters) == names
    np.testing.assert_allclose(result.field.mean, 20 + slope * hills(POINTS), atol=0.15)
