"""Whatever form the arguments of `estimate` have, the map is that of the plain arrays, or there is a message."""

from datetime import datetime, timedelta, timezone

import numpy as np
import oracle
import pytest

from fieldmesh.model.errors import InputError
from fieldmesh.runner import estimate

pd = pytest.importorskip("pandas")

RANDOM = np.random.default_rng(5)
XY, POINTS = RANDOM.random((12, 2)) * [3, 1], RANDOM.random((5, 2)) * [3, 1]
MATRIX = 10 + XY[:, :1] + RANDOM.normal(0, 0.3, (12, 3))
IDS = [f"s{number}" for number in range(12)]
SHUFFLE = RANDOM.permutation(12)
KERNEL, NOISE = {"family": "spherical", "variance": 1.0, "support": 2.0}, {"variance": 0.1}
GIVEN = {"kernel": KERNEL, "noise": NOISE, "network": {"agents": 2}}
STATIONS = pd.DataFrame({"station": IDS, "Northing": XY[:, 1], "Easting": XY[:, 0], "owner": "town"})
HOURS = pd.date_range("2021-03-04", periods=3, freq="h")
LONG = pd.DataFrame({"station": np.repeat(IDS, 3), "temp": MATRIX.ravel()}).sample(frac=1, random_state=1)


def expected(readings=MATRIX, rows=slice(None)):
    return oracle.krige(KERNEL, NOISE, XY[rows], readings, POINTS)


def masked():
    hidden = np.zeros((12, 3), bool)
    hidden[2, 1] = hidden[7, :2] = True
    return np.ma.array(np.where(hidden, -999, MATRIX), mask=hidden)


@pytest.mark.parametrize(
    "form",
    [
        masked(),
        masked().filled(np.nan),
        list(masked()),
        [[None if value == -999 else value for value in row] for row in masked().data],
        pd.DataFrame(masked().filled(np.nan)).astype("Float64"),
    ],
)
def test_masked_and_missing_readings_are_skipped_and_reported(form):
    result = estimate(XY, form, POINTS, **GIVEN)
    oracle.assert_matches(result.field, expected([row.compressed() for row in masked()]))
    assert 'Skipped 3 row(s) with a missing value (first at readings, sensor "2").' in result.summary.warnings


@pytest.mark.parametrize(
    "hide", [lambda mask: np.ma.array(XY, mask=mask), lambda mask: np.where(mask, np.nan, XY)]
)
def test_a_sensor_with_a_masked_position_is_skipped_and_reported(hide):
    result = estimate(hide(np.arange(24).reshape(12, 2) == 1), MATRIX, POINTS, ids=IDS, **GIVEN)
    oracle.assert_matches(result.field, expected(MATRIX[1:], slice(1, None)))
    assert 'of sensors with no position: "s0" (' in result.summary.warnings[0]


@pytest.mark.parametrize(
    ("positions", "readings"),
    [
        (STATIONS, {IDS[row]: MATRIX[row] for row in SHUFFLE}),
        (STATIONS, LONG),
        (STATIONS, LONG.set_index("station")["temp"]),
        (STATIONS, pd.DataFrame(MATRIX.T, columns=IDS).iloc[:, SHUFFLE]),
        (STATIONS, pd.DataFrame(MATRIX, index=IDS).iloc[SHUFFLE]),
        (STATIONS.set_index("station"), pd.Series(list(MATRIX), index=IDS).iloc[SHUFFLE]),
        (STATIONS, pd.DataFrame(MATRIX).iloc[SHUFFLE]),
        (dict(zip(IDS, XY, strict=True)), {IDS[row]: MATRIX[row] for row in SHUFFLE}),
        ({"y": XY[:, 1], "x": XY[:, 0]}, MATRIX),
        (XY, dict(zip(IDS, MATRIX, strict=True))),
        (XY, {int(row): MATRIX[row] for row in SHUFFLE}),
        (pd.DataFrame(XY), pd.DataFrame(MATRIX)),
        (XY, pd.DataFrame(MATRIX.T)),
        (STATIONS, pd.DataFrame(MATRIX.T, index=HOURS)),
        (STATIONS.to_dict("records"), LONG.to_dict("records")),
        (zip(*XY.T, strict=True), (row for row in MATRIX)),
    ],
)
def test_dicts_and_frames_are_matched_by_name(positions, readings):
    oracle.assert_matches(estimate(positions, readings, POINTS, **GIVEN).field, expected())


@pytest.mark.parametrize(
    ("readings", "words"),
    [
        (dict(zip(IDS, MATRIX, strict=True)), "matched by their order"),
        (dict(enumerate(MATRIX[1:], 1)), "counted from 0"),
    ],
)
def test_labels_that_name_no_sensor_are_not_matched_in_silence(readings, words):
    assert words in " ".join(estimate(XY, readings, POINTS, **GIVEN).summary.warnings)


@pytest.mark.parametrize("order", [("time", "station"), ("station", "time")])
def test_an_xarray_goes_by_its_axes_and_brings_its_name_and_unit(order):
    xarray = pytest.importorskip("xarray")
    square = np.tile(MATRIX, 4)
    axes = {"station": IDS, "time": pd.date_range("2021-03-04", periods=12, freq="h")}
    array = xarray.DataArray(square, axes, name="heat", attrs={"units": "K"})[SHUFFLE].transpose(*order)
    result = estimate(STATIONS, array, POINTS, **GIVEN)
    oracle.assert_matches(result.field, expected(square))
    assert (result.quantity.name, result.summary.unit) == ("heat", "K")


def test_a_column_of_the_positions_may_be_the_readings():
    frame = pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "zinc": MATRIX[:, 0]})
    for readings in ("zinc", frame["zinc"]):
        result = estimate(frame, readings, POINTS, unit="ppm", **GIVEN)
        oracle.assert_matches(result.field, expected(MATRIX[:, 0]))
        assert (result.to_xarray()["mean"].attrs["long_name"], result.summary.unit) == ("zinc", "ppm")


def test_a_third_column_with_no_known_name_stays_a_coordinate_with_a_warning():
    depth = np.linspace(0, 1, 12)
    frame = pd.DataFrame({"x": XY[:, 0], "y": XY[:, 1], "depth": depth})
    result = estimate(frame, MATRIX, frame[["depth", "y", "x"]], **GIVEN)
    assert np.array_equal(result.field.points.coordinates, np.column_stack([XY, depth]))
    assert any('took "depth" as a further coordinate' in warning for warning in result.summary.warnings)


def test_points_and_covariates_go_by_name():
    def basis(places):
        return np.column_stack([np.ones(len(places)), np.sin(places[:, 0])])

    points = pd.DataFrame({"y": POINTS[:, 1], "x": POINTS[:, 0], "elev": np.sin(POINTS[:, 0])})
    exact = oracle.krige(KERNEL, NOISE, XY, MATRIX, POINTS, basis)
    heights, mean = pd.DataFrame({"elev": np.sin(XY[:, 0])}), {"covariates": ["elev"]}
    apart = estimate(
        XY,
        MATRIX,
        points[["y", "x"]],
        covariates=heights,
        point_covariates=points[["elev"]][::-1],
        mean=mean,
        **GIVEN,
    )
    together = estimate(STATIONS.join(heights), MATRIX, points, mean=mean, **GIVEN)
    for result in (apart, together):
        oracle.assert_matches(result.field, exact)


def test_covariates_that_the_mean_does_not_name_get_a_warning():
    result = estimate(XY, MATRIX, POINTS, covariates={"elev": XY[:, 0]}, **GIVEN)
    oracle.assert_matches(result.field, expected())
    assert any('does not name the covariate(s) "elev"' in warning for warning in result.summary.warnings)


def test_lat_and_lon_are_degrees_and_geopandas_points_are_converted():
    geopandas = pytest.importorskip("geopandas")
    model = GIVEN | {"kernel": KERNEL | {"support": 150.0}}
    sensors, points = XY + np.array([14, 50]), POINTS + np.array([14, 50])
    plain = estimate(sensors, MATRIX, points, geographic=True, **model).field.mean
    named = estimate(pd.DataFrame({"lat": sensors[:, 1], "lon": sensors[:, 0]}), MATRIX, points, **model)
    shapes = [geopandas.GeoSeries.from_xy(*places.T, crs=4326) for places in (sensors, points)]
    moved = estimate(shapes[0], MATRIX, shapes[1].to_crs(32633), **model)
    np.testing.assert_allclose([named.field.mean, moved.field.mean], [plain, plain], rtol=1e-8)


@pytest.mark.parametrize(
    "errors", [np.linspace(0.1, 1, 12), dict(zip(IDS, np.linspace(0.1, 1, 12), strict=True))]
)
def test_each_reading_s_error_adds_to_its_noise(errors):
    result = estimate(XY, MATRIX[:, 0], POINTS, errors=errors, ids=IDS, **GIVEN)
    noise = NOISE | {"variance": 0.1 + np.linspace(0.1, 1, 12) ** 2}
    inverse = np.linalg.inv(oracle.system(KERNEL, noise, XY, np.ones(12)))
    level = inverse.sum(axis=0) @ MATRIX[:, 0] / inverse.sum()
    exact = level + oracle.covariance(KERNEL, POINTS, XY) @ inverse @ (MATRIX[:, 0] - level)
    np.testing.assert_allclose(result.field.mean, exact, rtol=1e-8)


@pytest.mark.parametrize(
    ("readings", "times"),
    [
        (MATRIX, HOURS),
        (MATRIX, np.tile(HOURS.to_numpy(), (12, 1))),
        (MATRIX, [1614816000, 1614819600, 1614823200]),
        (MATRIX, ["2021-03-04T00:00", "2021-03-04T02:00+01:00", "2021-03-04T02:00Z"]),
        (MATRIX, [datetime(2021, 3, 4, 3 + hour, tzinfo=timezone(timedelta(hours=3))) for hour in range(3)]),
        (pd.DataFrame(MATRIX.T, columns=IDS, index=HOURS.tz_localize("UTC").tz_convert("Asia/Tokyo")), None),
        ({name: pd.Series(row, index=HOURS) for name, row in zip(IDS, MATRIX, strict=True)}, None),
    ],
)
def test_times_come_in_many_forms(readings, times):
    terms = [{"variance": 1.0, "space": "spherical", "support": 2.0, "time": "exponential", "scale": 1.0}]
    time = {"step": timedelta(hours=1), "terms": terms}
    result = estimate(
        XY, readings, POINTS, ids=IDS, times=times, time=time, noise=NOISE, mean={"kind": "zero"}
    )
    frame = result.to_frame()
    assert frame["time"].tolist() == HOURS.tz_localize("UTC").repeat(5).tolist()
    alone = [oracle.krige(KERNEL, NOISE, XY, column, POINTS, oracle.zero).mean for column in MATRIX.T]
    np.testing.assert_allclose(frame["mean"], np.concatenate(alone), atol=1e-6)  # the steps are independent


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            {"readings": pd.DataFrame({"temp": MATRIX[:, 0], "humidity": MATRIX[:, 1]})},
            r"one column.*run\(frame\)",
        ),
        ({"readings": {"a": 1, "b": 2}}, "positions have no ids"),
        ({"readings": {"s1": 1, "S2": 2}, "ids": IDS}, '"S2", which are no ids'),
        ({"readings": "zinc", "positions": STATIONS}, 'no column "zinc"'),
        ({"readings": np.full(12, np.inf)}, "finite"),
        ({"readings": set(MATRIX[:, 0])}, "a set has none"),
        ({"readings": 3.0}, "for each of the 12 sensors"),
        ({"positions": pd.concat([STATIONS] * 2)}, "ids repeat, so readings must have an entry for each row"),
        ({"positions": pd.DataFrame(np.ones((12, 4)), columns=[*"abcd"])}, "Call the coordinates x and y"),
        ({"points": np.ma.array(POINTS, mask=POINTS > 0.5)}, "points must be finite"),
        ({"covariates": XY[:, 0]}, "need their names"),
        ({"errors": -1}, '"-1" in column "errors" is negative'),
        ({"errors": np.ones((12, 2))}, "shape of readings"),
        ({"times": ["noon"] * 3}, '"noon" is no time'),
        ({"time": {"step": "1h"}}, "Pass times"),
        ({"point_times": HOURS[0]}, "Pass time="),
    ],
)
def test_what_cannot_be_understood_says_what_to_pass(change, words):
    with pytest.raises(InputError, match=words):
        estimate(**{"positions": XY, "readings": MATRIX, "points": POINTS, **GIVEN, **change})


def test_ids_are_kept_letter_for_letter():
    ids = (" a", "a", "A", "1e+01", "10", "'=x", "x\xa0y", "x y", "nan", "None", "1.0", "01")
    assert estimate(XY, MATRIX, POINTS, ids=ids, **GIVEN).sensors.ids == ids
