"""`run` and `validate` take a frame as they take a file, and a result gives frames back."""

import base64
import json
import re

import numpy as np
import pytest

from fieldmesh.model.errors import InputError
from fieldmesh.runner import estimate, run, validate

pd = pytest.importorskip("pandas")

RANDOM = np.random.default_rng(2)
XY = RANDOM.random((30, 2)) * 1000 + [181_000, 333_000]
FRAME = pd.DataFrame(
    {
        "Station": [f"{number:03}" for number in range(30)],
        "Y": XY[:, 1],
        "X": XY[:, 0],
        "Temperature (°C)": np.round(np.sin(XY[:, 0] / 300) + RANDOM.normal(1, 0.1, 30), 3),
    }
)
GIVEN = {
    "kernel": {"family": "wendland", "variance": 1.0, "support": 900.0},
    "noise": {"variance": 0.01},
    "network": {"agents": 2},
    "predict": {"grid": [4, 3]},
}


@pytest.fixture(scope="module")
def from_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("frames") / "readings.csv"
    FRAME.to_csv(path, index=False)
    return run(path, out=path.parent, plot=False, **GIVEN), path.parent


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        FRAME.set_index("Station"),
        FRAME.convert_dtypes().astype({"Station": "category"}),
        FRAME.to_dict("list"),
        FRAME.to_dict("records"),
        FRAME.to_dict(),
        FRAME.set_index("Station").to_dict("index"),
        FRAME.set_index(["Station", "X", "Y"])["Temperature (°C)"],
        {"data": {"readings": FRAME.drop(columns=["X", "Y"]), "sensors": FRAME.iloc[:, :3]}},
    ],
)
def test_a_frame_gives_the_map_of_its_file(from_file, source):
    result, twin = run(source, **GIVEN), from_file[0]
    assert result.field.mean.tobytes() == twin.field.mean.tobytes()
    assert (result.sensors.ids, result.summary.unit) == (twin.sensors.ids, "°C")


def test_an_xarray_is_a_table_with_its_coordinates_and_its_unit(from_file):
    xarray = pytest.importorskip("xarray")
    places = {"station": FRAME["Station"].to_numpy(), "x": ("station", XY[:, 0]), "y": ("station", XY[:, 1])}
    array = xarray.DataArray(FRAME.iloc[:, 3].to_numpy(), places, "station", "heat", {"units": "°C"})
    for source in (array, array.to_dataset()):
        test_a_frame_gives_the_map_of_its_file(from_file, source)


def test_the_rules_for_dirt_serve_frames():
    dirty = pd.concat([FRAME, FRAME[:4].assign(**{"Temperature (°C)": [np.nan, -9999, -9999, None]})])
    result = run(dirty, **GIVEN)
    assert result.sensors.count.tolist() == [1] * 30
    assert any("the frame, row 31" in warning for warning in result.summary.warnings)


def test_a_geopandas_frame_brings_its_coordinate_system(tmp_path, from_file):
    geopandas, rasterio = pytest.importorskip("geopandas"), pytest.importorskip("rasterio")
    frame = geopandas.GeoDataFrame(
        FRAME.drop(columns=["X", "Y"]), geometry=geopandas.points_from_xy(*XY.T), crs=28992
    )
    result = run(frame, out=tmp_path, plot=False, output={"formats": ["geotiff"]}, **GIVEN)
    assert result.field.mean.tobytes() == from_file[0].field.mean.tobytes()
    with rasterio.open(tmp_path / "field.tif") as file:
        assert (file.crs.to_epsg(), file.units) == (28992, ("°C", "°C"))
    at_sensors = run(frame, **GIVEN | {"predict": {"points": frame.geometry.to_crs(4326)}})
    np.testing.assert_allclose(at_sensors.field.points.coordinates, XY, atol=0.01, rtol=0)
    with pytest.raises(InputError, match="nothing is reprojected"):
        run(frame, output={"crs": 3857}, **GIVEN)
    with pytest.raises(InputError, match="Polygon, where points are needed"):
        run(frame.set_geometry(frame.buffer(5)), **GIVEN)


@pytest.mark.parametrize(
    ("source", "words"), [(XY, "call estimate"), (FRAME[["X", "X", "Y"]], "several columns")]
)
def test_what_is_no_table_is_refused(source, words):
    with pytest.raises(InputError, match=words):
        run(source)


@pytest.mark.parametrize("table", ["field", "sensors"])
def test_to_frame_gives_the_table_of_the_file(from_file, table):
    result, folder = from_file
    written = pd.read_csv(folder / f"{table}.csv", dtype={"sensor": str})
    pd.testing.assert_frame_equal(result.to_frame(table), written)


def test_a_table_that_the_run_did_not_make_is_named(from_file):
    with pytest.raises(InputError, match=r'no table "areas".*field, sensors'):
        from_file[0].to_frame("areas")


def test_to_xarray_has_each_value_at_its_coordinates(from_file):
    pytest.importorskip("xarray")
    result = from_file[0]
    cube, (x, y) = result.to_xarray(), result.field.points.coordinates[6]
    assert cube["mean"].dims == ("y", "x") and cube["std"].attrs["units"] == "K"
    assert cube["upper"].sel(x=x, y=y) == result.field.upper[6]


async def test_validate_gives_what_the_command_writes_also_in_a_running_loop(tmp_path):
    found = validate(FRAME, out=tmp_path, plot=False, **GIVEN)
    sensors = run(FRAME, **GIVEN).sensors
    assert found.rmse == pytest.approx(np.sqrt(np.mean((sensors.average - sensors.loo_mean) ** 2)))
    assert json.loads((tmp_path / "validation.json").read_text())["verdict"] == found.verdict


def test_a_notebook_shows_a_summary_and_the_map_and_text_stays_text():
    readings = np.append(np.nan, FRAME.iloc[1:, 3])
    ids = ["<script>", *FRAME["Station"][1:]]
    page = estimate(XY, readings, ids=ids, name="<b>dust", unit="µg/m³", **GIVEN)._repr_html_()
    assert "29 sensors" in page and "µg/m³" in page and "&lt;script&gt;" in page
    assert "<script" not in page and "<b>" not in page
    assert base64.b64decode(re.search(r'base64,([^"]+)', page)[1]).startswith(b"\x89PNG")
