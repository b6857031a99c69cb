"""Each polygon's average and its std, against dense block kriging."""

import csv
import json
from dataclasses import replace

import area_oracle
import numpy as np
import oracle
import pytest
import time_logs
import time_oracle
from networks import scenario

from fieldmesh.model.errors import InputError, LimitError
from fieldmesh.model.posterior import tiles as pieces
from fieldmesh.runner import estimate, run, validate

shapely = pytest.importorskip("shapely")


def levelled(back, levels):
    """As many readings, whose average has the mean of these levels on the scale."""
    return np.full(len(levels), back(np.mean(levels)))


def polygon(*rings):
    return {"type": "Polygon", "coordinates": [[*ring, ring[0]] for ring in rings]}


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north]]


PARTS = [
    polygon(box(0, 0.7, 0.3, 1)),
    polygon([[0.6, 0.1], [1.1, 0.2], [0.8, 0.5]], box(0.75, 0.2, 0.85, 0.3)),
]
SHAPES = {
    "ring": polygon(box(0.1, 0.1, 0.9, 0.9), box(0.3, 0.26, 0.7, 0.8)),
    "parts": {"type": "MultiPolygon", "coordinates": [part["coordinates"] for part in PARTS]},
    "plot": polygon([[0.5, 0.5], [0.52, 0.505], [0.51, 0.53]]),
    "strip": polygon(box(0, 0.4, 1, 0.41)),
}
CASE = scenario(7, 40)
GIVEN = CASE.model | {"network": {"agents": 3}}


def collection(shapes=SHAPES):
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": one} for name, one in shapes.items()
    ]
    return {"type": "FeatureCollection", "features": features}


def averages(case=CASE, shapes=SHAPES, readings=None, predict=None, **sections):
    predict = {"areas": collection(shapes), "grid": 2} | (predict or {})
    return estimate(
        case.positions, readings or case.readings, predict=predict, **GIVEN | case.model | sections
    )


def exact(case, shape, moments=area_oracle.linear, side=40, **options):
    nodes, shares = area_oracle.cells(shape, side)
    given = case.model["kernel"], case.model["noise"], case.positions, case.readings
    return moments(shares, *area_oracle.joint(*given, nodes, **options))


def assert_within_one_percent(table, expected):
    """The mean is held to its std, which is far stricter than 1% of itself."""
    mean, std = np.transpose(expected)
    np.testing.assert_allclose(table.std, std, rtol=0.01)
    np.testing.assert_allclose(table.mean, mean, rtol=0.01)
    assert (np.abs(table.mean - mean) < 0.05 * std).all()


@pytest.mark.parametrize("method", ["exact", "neighbours"])
@pytest.mark.parametrize(
    ("family", "support", "noise"),
    [("spherical", 0.4, 0.1), ("askey", 3, 0), ("wendland", 0.6, 0.001), ("melkumyan", 0.3, 1)],
)
def test_mean_and_std_are_those_of_dense_block_kriging(family, support, noise, method):
    case = scenario(7, 40, family=family, support=support, noise=noise, nugget=noise / 2)
    table = averages(case, mean={"kind": "polynomial", "degree": 1}, solver={"method": method}).areas
    assert_within_one_percent(table, [exact(case, shape, basis=oracle.plane) for shape in SHAPES.values()])
    np.testing.assert_allclose(table.upper - table.mean, 1.96 * table.std)


@pytest.mark.parametrize("method", ["exact", "neighbours"])
def test_an_area_with_more_sensors_than_one_piece_reads(method, monkeypatch):
    for name, size in {"_ALL_UP_TO": 100, "_MOST": 230, "_NEAREST": 60, "_PER_LEVEL": 4}.items():
        monkeypatch.setattr(pieces, name, size)
    case, shape = scenario(2, 300, support=0.3, noise=1), polygon(box(0, 0, 1, 1))
    table = averages(case, {"all": shape}, solver={"method": method}).areas
    assert_within_one_percent(
        table, [area_oracle.block(*case.model.values(), case.positions, case.readings, shape, 200)]
    )


@pytest.mark.parametrize(
    ("scale", "back", "moments"),
    [("log", np.exp, area_oracle.lognormal), ("sqrt", np.square, area_oracle.squared)],
)
def test_on_another_scale_the_average_is_that_of_the_field_in_the_readings_units(scale, back, moments):
    table = averages(
        readings=[levelled(back, own) for own in CASE.readings], transform={"scale": scale}
    ).areas
    assert_within_one_percent(table, [exact(CASE, shape, moments) for shape in SHAPES.values()])


@pytest.mark.parametrize(
    ("transform", "back"),
    [({"scale": "log"}, np.exp), ({"bounds": [5, np.inf]}, lambda field: field.clip(5))],
)
def test_the_band_holds_95_percent_of_the_averages_of_simulated_fields(transform, back):
    nodes, shares = area_oracle.cells(SHAPES["parts"], 30)
    mean, covariance = area_oracle.joint(*CASE.model.values(), CASE.positions, CASE.readings, nodes)
    drawn = (
        back(np.random.default_rng(1).multivariate_normal(mean, covariance, 20_000, method="cholesky"))
        @ shares
    )
    readings = [levelled(np.exp, own) if "scale" in transform else own for own in CASE.readings]
    table = averages(shapes={"parts": SHAPES["parts"]}, readings=readings, transform=transform).areas
    assert (table.mean[0], table.std[0]) == pytest.approx((drawn.mean(), drawn.std()), rel=0.025)
    assert np.mean((table.lower < drawn) & (drawn < table.upper)) == pytest.approx(0.95, abs=0.015)


def test_with_lon_and_lat_the_average_is_over_the_ground_also_across_the_date_line():
    def on_sphere(places):
        lon, lat = np.radians(places).T
        return 6371 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    positions, kernel = CASE.positions * 40 + [160, 40], CASE.model["kernel"] | {"support": 1500}
    nodes, shares = area_oracle.cells(polygon(box(165, 45, 195, 80)))
    shares *= np.cos(np.radians(nodes[:, 1]))
    found = area_oracle.joint(kernel, CASE.model["noise"], positions, CASE.readings, nodes, place=on_sphere)
    halves = shapely.union(shapely.box(165, 45, 180, 80), shapely.box(-180, 45, -165, 80))
    predict = {"areas": halves, "grid": 2}
    table = estimate(
        positions, CASE.readings, geographic=True, predict=predict, **GIVEN | {"kernel": kernel}
    ).areas
    assert_within_one_percent(table, [area_oracle.linear(shares / shares.sum(), *found)])


def test_anisotropy_and_a_second_scale_count():
    second = {"family": "askey", "variance": 0.5, "support": 0.3}
    richer = {"support": 1, "second": second, "anisotropy": {"ratio": 0.4, "angle": 60}}
    case = replace(CASE, model=CASE.model | {"kernel": CASE.model["kernel"] | richer})
    table = averages(case, {"ring": SHAPES["ring"]}).areas
    assert_within_one_percent(table, [exact(case, SHAPES["ring"], side=50)])


@pytest.mark.parametrize(
    "mean",
    [
        {"kind": "spline", "knots_per_axis": [3, 3]},
        {"kind": "formula", "formula": "a + sin(b * x)", "parameters": {"a": [0, 9], "b": [0.1, 2]}},
    ],
)
def test_a_tiny_area_has_the_mean_and_the_std_of_its_point_under_any_mean(mean):
    predict = {"areas": shapely.Point(0.5, 0.5).buffer(1e-5)}
    result = estimate(CASE.positions, CASE.readings, [[0.5, 0.5]], mean=mean, predict=predict, **GIVEN)
    assert (result.areas.mean, result.areas.std) == (
        pytest.approx(result.field.mean),
        pytest.approx(result.field.std, rel=2e-3),
    )


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_with_time_each_step_has_its_averages(scale):
    log, shapes = time_logs.log(1, 9, 4), {name: SHAPES[name] for name in ("parts", "plot")}
    own = [log.sensor == sensor for sensor in range(9)]
    cell = np.unique(log.sensor * 100 + log.step, return_inverse=True)[1]
    logs = (np.bincount(cell, log.value) / np.bincount(cell))[cell]
    readings = [np.exp(logs[rows]) if scale == "log" else log.value[rows] for rows in own]
    options = {
        "times": [log.time[rows] for rows in own],
        "transform": {"scale": scale},
        **log.given(ahead="1h"),
    }
    result = estimate(log.positions, readings, predict={"areas": collection(shapes), "grid": 2}, **options)
    assert result.areas.names == tuple(shapes) * 5 and np.array_equal(
        result.areas.time, result.steps.repeat(2)
    )

    cells, cell, counts = np.unique(
        np.column_stack([log.sensor, log.step]), axis=0, return_inverse=True, return_counts=True
    )
    known = log.positions[cells[:, 0]], 3600.0 * cells[:, 1], cells[:, 0]
    terms = [*log.terms, {"variance": 1e6, "space": "shared", "time": "constant"}]  # an unknown constant
    inverse = np.linalg.inv(time_oracle.covariance(terms, known, known) + np.diag(time_logs.NOISE / counts))
    expected, moments = [], area_oracle.lognormal if scale == "log" else area_oracle.linear
    for step in range(5):
        for nodes, shares in (area_oracle.cells(shape, 24) for shape in shapes.values()):
            wanted = nodes, np.full(len(nodes), 3600.0 * step), np.full(len(nodes), -1)
            k = time_oracle.covariance(terms, wanted, known)
            covariance = time_oracle.covariance(terms, wanted, wanted) - k @ inverse @ k.T
            expected.append(
                moments(shares, k @ inverse @ (np.bincount(cell.ravel(), log.value) / counts), covariance)
            )
    assert_within_one_percent(result.areas, expected)


def test_areas_csv_is_the_same_under_loss_over_tcp_and_in_replay(tmp_path, cli):
    (tmp_path / "areas.geojson").write_text(
        json.dumps(collection({"=A1": SHAPES["plot"], "b, c": SHAPES["ring"]}))
    )
    rows = [
        f"{x},{y},{value}" for (x, y), own in zip(CASE.positions, CASE.readings, strict=True) for value in own
    ]
    (path := tmp_path / "readings.csv").write_text("\n".join(["x,y,value", *rows]))
    common = GIVEN | {"predict": {"areas": tmp_path / "areas.geojson", "grid": 2}, "plot": False}
    run(path, out=tmp_path / "plain", **common)
    run(path, out=tmp_path / "lossy", faults={"loss": 0.3}, trace=tmp_path / "trace.jsonl", **common)
    run(path, out=tmp_path / "tcp", overrides=["network.transport=tcp", "network.processes=2"], **common)
    for folder, flag in (("replayed", "--exact"), ("recorded", "--recorded")):
        assert cli("replay", "trace.jsonl", flag, "--out", folder).returncode == 0
    (text,) = {
        (tmp_path / folder / "areas.csv").read_text()
        for folder in ("plain", "lossy", "tcp", "replayed", "recorded")
    }
    header, *table = csv.reader(text.splitlines())
    assert header == ["area", "mean", "std", "lower", "upper"] and [row[0] for row in table] == [
        "'=A1",
        "b, c",
    ]
    assert validate(path, **common).sensors_scored == 40


def test_after_a_crash_the_average_is_that_of_the_sensors_that_are_left():
    result = averages(
        shapes={"ring": SHAPES["ring"]}, faults={"crash": [{"agent": "gateway-1", "after_messages": 1}]}
    )
    left = [int(name) for name in result.sensors.ids]
    case = replace(CASE, positions=CASE.positions[left], readings=[CASE.readings[at] for at in left])
    assert len(left) < 40
    assert_within_one_percent(result.areas, [exact(case, SHAPES["ring"])])


def test_a_raster_gives_the_covariate_and_its_holes_are_reported(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    centres = (np.arange(100) + 0.5) / 100
    image = np.where(centres[::-1, None] < 0.5, np.square(centres), np.nan)
    with rasterio.open(
        tmp_path / "dem.tif",
        "w",
        "GTiff",
        100,
        100,
        1,
        None,
        rasterio.Affine(0.01, 0, 0, 0, -0.01, 1),
        "float64",
    ) as file:
        file.write(image, 1)
    shapes = {"north": polygon(box(0.2, 0.7, 0.4, 0.9)), "half": polygon(box(0.2, 0.2, 0.8, 0.8))}
    options = {"mean": {"covariates": ["elev"]}, "covariates": {"elev": CASE.positions[:, 0] ** 2}}
    result = averages(
        shapes=shapes, predict={"rasters": {"elev": tmp_path / "dem.tif"}, "grid": 5}, **options
    )
    expected = exact(CASE, polygon(box(0.2, 0.2, 0.8, 0.5)), basis=lambda at: oracle.plane(at[:, :1] ** 2))
    assert np.isnan(result.areas.mean[0]) and (result.areas.mean[1], result.areas.std[1]) == pytest.approx(
        expected, rel=0.01
    )
    said = " ".join(result.summary.warnings)
    assert 'no data in the area(s) "north"' in said and '% of the area(s) "half"' in said


def test_odd_features_are_mended_or_skipped_and_named():
    twice = {
        "type": "MultiPolygon",
        "coordinates": [polygon(box(0, 0, 0.6, 1))["coordinates"], polygon(box(0.4, 0, 1, 1))["coordinates"]],
    }
    shapes = {
        "twice": twice,
        "well": {"type": "Point", "coordinates": [0, 0]},
        "once": polygon(box(0, 0, 1, 1)),
        "far": polygon(box(3, 3, 4, 4)),
    }
    result = averages(shapes=shapes)
    assert result.areas.names == ("twice", "once", "far") and result.areas.std[0] == pytest.approx(
        result.areas.std[1]
    )
    said = " ".join(result.summary.warnings)
    assert 'no polygons: "well"' in said and 'itself: "twice"' in said and '"far" is out of every' in said


@pytest.mark.parametrize(
    ("properties", "predict", "names"),
    [
        ([{"kind": "a", "NAME_2": "North"}, {"kind": "a", "NAME_2": "South"}], {}, ("North", "South")),
        ([{"GEOID": 7, "size": 1.5}, {"GEOID": 9, "size": 2}], {}, ("7", "9")),
        ([{"name": "a", "code": 1.0}, {"name": "b"}], {"area_name": "code"}, ("1", "2")),
        ([None, {}], {}, ("1", "2")),
    ],
)
def test_an_area_is_named_by_a_property_or_its_number(properties, predict, names):
    features = [{"type": "Feature", "properties": own, "geometry": SHAPES["plot"]} for own in properties]
    assert (
        averages(predict=predict | {"areas": {"type": "FeatureCollection", "features": features}}).areas.names
        == names
    )


def test_with_time_an_area_of_more_sensors_than_a_filter_takes_is_refused_before_the_run():
    positions = np.random.default_rng(1).random((700, 2))
    predict = {"areas": {"the land": shapely.box(0, 0, 1, 1)}}
    with pytest.raises(LimitError, match=r'700 sensors in the area "the land".*split it'):
        estimate(positions, np.ones((700, 2)), times=[0, 60], time={"step": 60}, predict=predict)


@pytest.mark.parametrize(
    ("case", "sections", "words"),
    [
        (scenario(1, 9, 3), {}, "also varies along z"),
        (scenario(1, 9, 1), {}, "need two coordinates"),
        (CASE, {"transform": {"scale": "angle"}}, "no plain average"),
        (CASE, {"predict": {"area_name": "nane"}}, 'Did you mean "name"'),
    ],
)
def test_what_cannot_be_averaged_is_refused_with_the_reason(case, sections, words):
    with pytest.raises(InputError, match=words):
        averages(case, **sections)
