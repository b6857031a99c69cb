"""`predict.cell`, `predict.mask`, and the levels of a volume."""

import json
from pathlib import Path

import numpy as np
import oracle
import pytest
from networks import scenario

from fieldmesh.model.errors import InputError, LimitError
from fieldmesh.model.geometry.sites import Sites
from fieldmesh.runner import estimate
from fieldmesh.runner.config import load_config
from fieldmesh.runner.job import prepare
from fieldmesh.runner.predict.grids import far_off

CASE = scenario(3, 20)
GIVEN = CASE.model | {"network": {"agents": 1}}
RING = [
    [[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]],
    [[0.2, 0.2], [0.2, 0.6], [0.6, 0.6], [0.6, 0.2], [0.2, 0.2]],
]
ISLAND = [[[1.2, 0], [1.4, 0], [1.4, 0.2], [1.2, 0.2], [1.2, 0]]]
BASIN = {"type": "MultiPolygon", "coordinates": [RING, ISLAND]}


@pytest.fixture
def shapely():
    return pytest.importorskip("shapely")


def axes_of(result):
    return [np.unique(axis) for axis in result.field.points.coordinates.T]


def run(positions=CASE.positions, points=None, geographic=False, crs=None, **predict):
    readings = np.arange(len(positions)) % 3
    return estimate(positions, readings, points, geographic=geographic, crs=crs, predict=predict, **GIVEN)


def test_cells_have_their_edges_at_multiples_of_their_size_and_cover_the_sensors():
    result = run(CASE.positions * 1000 + 5e5, cell=100)
    for axis, own in zip(axes_of(result), (CASE.positions * 1000 + 5e5).T, strict=True):
        assert set(np.diff(axis)) == {100} and set(axis % 100) == {50}
        assert own.min() - 100 < axis[0] <= own.min() and own.max() <= axis[-1] < own.max() + 100


def test_with_bounds_the_points_start_at_the_low_ends():
    x, y = axes_of(run(cell=[0.1, 0.4], bounds=[[0, 0.3], [0, 1]]))
    assert (x, y) == (pytest.approx([0, 0.1, 0.2, 0.3]), pytest.approx([0, 0.4, 0.8]))


def test_with_lon_and_lat_a_cell_is_in_km():
    lon, lat = axes_of(run(CASE.positions + np.array([179.5, 59.5]), geographic=True, cell=5))
    assert np.diff(lat) == pytest.approx(5 / 111.195, rel=1e-4)
    assert np.diff(lon) == pytest.approx(10 / 111.195, rel=5e-3)


@pytest.mark.parametrize("geographic", [False, True])
@pytest.mark.parametrize("cell", [None, 200])
def test_profiles_get_a_level_at_each_of_their_depths(geographic, cell):
    depths, places = [0, 2, 5, 10, 20], CASE.positions * (30 if geographic else 1200)
    result = run([[*place, depth] for place in places for depth in depths], geographic=geographic, cell=cell)
    x, y, z = axes_of(result)
    assert z.tolist() == depths and result.grid == (len(x), len(y), 5)
    assert cell or min(len(x), len(y)) > 40


def test_a_flat_volume_with_scattered_depths_gets_even_levels_and_a_cube_stays_a_cube():
    cube = np.random.default_rng(1).random((40, 3))
    assert run(cube * [1200, 1200, 8]).grid[2] == 20
    assert np.ptp([np.diff(axis)[0] for axis in axes_of(run(cube))]) < 1e-12


def test_a_mask_keeps_the_points_inside_with_their_values(tmp_path, shapely):
    (path := tmp_path / "basin.geojson").write_text(json.dumps(BASIN))
    result = estimate(CASE.positions, CASE.readings, predict={"mask": path, "cell": 0.1}, **GIVEN)
    points = result.field.points.coordinates
    assert (len(points), result.grid) == (100 - 16 + 4, None)
    assert not ((points > 0.2) & (points < 0.6)).all(axis=1).any()
    oracle.assert_matches(result.field, CASE.oracle(points=points))


def test_the_default_grid_spends_its_points_inside_even_a_thin_mask_and_makes_a_raster(shapely):
    pytest.importorskip("xarray")
    river = shapely.LineString([(0, 0), (1, 1)]).buffer(0.002)
    result = run(mask=river)
    image = result.to_xarray()["mean"]
    assert image.dims == ("y", "x") and image.size > 100 * len(result.field.mean) > 300_000
    assert image.count() == len(result.field.mean)


def test_a_mask_says_how_many_listed_points_it_left_out(shapely):
    result = run(points=[[0.4, 0.4], [0.1, 0.1], [1, 1], [3, 3]], mask=BASIN)
    assert result.field.points.coordinates.tolist() == [[0.1, 0.1], [1, 1]]
    assert any(warning.startswith("Left out 2 of the 4 points") for warning in result.summary.warnings)


@pytest.mark.parametrize("name", ["basin.geojson", "basin.gpkg", "basin.shp", None])
def test_a_mask_in_degrees_is_converted_to_the_system_of_the_data(tmp_path, shapely, name):
    geopandas = pytest.importorskip("geopandas")
    basin = shapely.transform(shapely.geometry.shape(BASIN), lambda at: at * 1000 + [5e5, 5e6])
    mask = geopandas.GeoDataFrame(geometry=[basin], crs=32633).to_crs(4326)
    if name is not None:
        mask.to_file(tmp_path / name)
        mask = tmp_path / name
    positions = CASE.positions * 1000 + [5e5, 5e6]
    assert len(run(positions, crs=32633, mask=mask, cell=100).field.mean) == 88
    with pytest.raises(InputError, match=r"far from the sensors.*output\.crs"):
        run(positions, mask=mask, cell=100)


def test_a_mask_may_be_split_at_the_date_line(shapely):
    halves = shapely.union(shapely.box(179.5, 0, 180, 1), shapely.box(-180, 0, -179.5, 1))
    lon = (CASE.positions[:, 0] + 359.5) % 360 - 180
    result = run(np.column_stack([lon, CASE.positions[:, 1]]), geographic=True, mask=halves, grid=11)
    assert result.grid == (11, 11) and np.ptp(axes_of(result)[0]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{", "not valid JSON"),
        ("[1]", "not GeoJSON"),
        ('{"type": "Polygon", "coordinates": [[[0, 0], [1, 1]]]}', "not GeoJSON"),
        ('{"type": "Point", "coordinates": [0, 0]}', "holds no polygons"),
        ('{"type": "FeatureCollection", "features": []}', "holds no polygons"),
        ('{"type": "GeometryCollection", "geometries": [' * 400 + "]}" * 400, "not GeoJSON|no polygons"),
        (json.dumps({"type": "Polygon", "coordinates": ISLAND}), "holds none of the points"),
    ],
    ids=range(7),
)
def test_a_bad_mask_is_named(tmp_path, shapely, text, words):
    (path := tmp_path / "mask.geojson").write_text(text)
    with pytest.raises(InputError, match=rf"mask\.geojson \(predict\.mask\).*({words})"):
        run(mask=path, bounds=[[0, 1], [0, 1]])


@pytest.mark.parametrize(
    ("predict", "kind", "words"),
    [
        ({"cell": 1e-300}, LimitError, "coarser"),
        ({"cell": 1, "grid": 5}, InputError, "not both"),
        ({"cell": [1, 2, 3]}, InputError, "an entry for each coordinate"),
    ],
)
def test_a_bad_cell_is_refused(predict, kind, words):
    with pytest.raises(kind, match=words):
        run(**predict)


def test_the_default_grid_serves_the_bulk_of_the_sensors_and_says_so():
    config = load_config(Path(__file__).parents[2] / "files/inputs/cases/far_stations.csv")
    job = prepare(config)
    bulk = job.data.sites.coordinates[:40]
    assert [job.points.coordinates.min(axis=0), job.points.coordinates.max(axis=0)] == pytest.approx(
        np.array([bulk.min(axis=0), bulk.max(axis=0)])
    )
    assert (job.notices[-1].code, job.notices[-1].count, len(job.data.ids)) == ("grid_serves_the_bulk", 3, 43)


def test_a_network_that_merely_thins_out_keeps_its_whole_grid():
    assert not far_off(Sites.of(np.random.default_rng(1).laplace(size=(200, 2)))).any()
