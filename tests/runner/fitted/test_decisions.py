"""Chances, draws and placement, against dense algebra that shares no code with them."""

import json

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import norm

from fieldmesh.files.outputs.formats import OutputSettings
from fieldmesh.model import InputError
from fieldmesh.model.posterior import draws as drawing
from fieldmesh.runner import estimate, load
from fieldmesh.runner.writing import write_result

RANDOM = np.random.RandomState(5)
PLACES, POINTS = RANDOM.rand(25, 2) * [0.7, 1], RANDOM.rand(150, 2)
READINGS, LOG, NOISE = RANDOM.randn(25) / 2, RANDOM.randn(25, 4) / 2, 0.1
COMMON = {"noise": {"variance": NOISE}, "network": {"agents": 1}, "suspects": {"leave_out": False}}
GIVEN = {"kernel": {"family": "exponential", "variance": 1.0, "length": 0.4}, **COMMON}
TERM = {"space": "exponential", "length": 0.4, "variance": 1.0, "time": "exponential", "scale": 120.0}
TIMED = {"times": 60.0 * np.arange(4), "time": {"step": 60, "terms": [TERM]}, **COMMON}
SIDE = 0.2 + 0.4 * (np.arange(14) + 0.5) / 14
IN_SQUARE = np.array([[x, y] for x in SIDE for y in SIDE])


def prior(a, b):
    """A third column is the step. The constant stands for an unknown mean."""
    lag = cdist(a[:, 2:], b[:, 2:]) if a.shape[1] > 2 else 0
    return 1e6 + np.exp(-cdist(a[:, :2], b[:, :2]) / 0.4 - lag / 2)


def covariance(sensors, points, prior=prior):
    across = prior(sensors, points)
    among = prior(sensors, sensors) + NOISE * np.eye(len(sensors))
    return prior(points, points) - across.T @ np.linalg.solve(among, across)


def at_steps(places, steps):
    return np.vstack([np.column_stack([places, np.full(len(places), step)]) for step in steps])


def assert_drawn_from(draws, mean, expected):
    std, error = np.sqrt(expected.diagonal()), 1 / np.sqrt(len(draws))
    assert np.abs((draws.mean(axis=0) - mean) / std).max() < 4.5 * error
    assert np.abs((np.cov(draws.T) - expected) / np.outer(std, std)).max() < 6 * error


@pytest.fixture(scope="module")
def result():
    return estimate(PLACES, READINGS, POINTS, **GIVEN)


@pytest.fixture
def square(tmp_path):
    pytest.importorskip("shapely")
    ring = [[0.2, 0.2], [0.6, 0.2], [0.6, 0.6], [0.2, 0.6], [0.2, 0.2]]
    (tmp_path / "square.json").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    return str(tmp_path / "square.json")


@pytest.mark.parametrize("in_blocks", [False, True])
def test_draws_have_the_dense_mean_and_covariance(result, in_blocks, monkeypatch):
    if in_blocks:
        for name, size in {"_FIRST": 40, "_BLOCK": 20, "_GIVEN": 100}.items():
            monkeypatch.setattr(drawing, name, size)
    assert_drawn_from(result.sample(POINTS, 10_000), result.field.mean, covariance(PLACES, POINTS))


def test_draws_are_joint_over_space_and_time():
    result = estimate(PLACES, LOG, POINTS[:5], **TIMED)
    expected = covariance(at_steps(PLACES, range(4)), at_steps(POINTS[:5], range(4)))
    assert_drawn_from(result.sample(POINTS[:5], 10_000), result.field.mean, expected)
    with pytest.raises(InputError, match=r"time\.ahead"):
        result.sample(POINTS[:5], 1, times=600)


def test_draws_in_blocks_over_time_keep_what_lasts_and_what_all_places_share(monkeypatch):
    for name, size in {"_FIRST": 30, "_BLOCK": 15, "_GIVEN": 50}.items():
        monkeypatch.setattr(drawing, name, size)
    lasting = {"space": "exponential", "length": 0.1, "variance": 1.0, "time": "constant"}
    shared = {"space": "shared", "variance": 1.0, "time": "exponential", "scale": 60.0}
    time = {"step": 60, "ahead": 16 * 60, "terms": [TERM, lasting, shared]}
    result = estimate(PLACES, LOG, POINTS[:20], **TIMED | {"time": time})

    def three_terms(a, b):
        return prior(a, b) + np.exp(-cdist(a[:, :2], b[:, :2]) / 0.1) + np.exp(-cdist(a[:, 2:], b[:, 2:]))

    expected = covariance(at_steps(PLACES, range(4)), at_steps(POINTS[:20], range(20)), three_terms)
    std, (step, place) = np.sqrt(expected.diagonal()), np.divmod(np.arange(400), 20)
    error = (np.cov(result.sample(POINTS[:20], 10_000).T) - expected) / np.outer(std, std)
    for pairs in (step[:, None] == step, place[:, None] == place, ...):
        assert np.sqrt(np.mean(error[pairs] ** 2)) < 0.018  # sampling alone gives 0.01 to 0.014


def test_field_nc_has_the_draws_and_the_chances(tmp_path):
    xarray = pytest.importorskip("xarray")
    pytest.importorskip("netCDF4")
    holed = np.array([[x, y] for y in range(4) for x in range(5)])[1:] / 4
    result = estimate(PLACES, LOG, holed, unit="m", predict={"draws": 3, "threshold": 0.5}, **TIMED)
    write_result(result, tmp_path, OutputSettings(formats=("netcdf",)), plot=False)
    with xarray.open_dataset(tmp_path / "field.nc") as file:
        assert file.draws.dims == ("draw", "time", "y", "x") and file["mean"].dims == ("time", "y", "x")
        np.testing.assert_array_equal(
            file.draws.values.reshape(3, 4, 20)[..., 1:].reshape(3, -1), result.draws
        )
        assert np.isnan(file.draws[..., 0, 0]).all() and file.draws.units == "m"
        assert (file.chance_above.units, file.chance_above.threshold) == ("1", 0.5)
        np.testing.assert_array_equal(file.draws, result.to_xarray().draws)
    assert not (tmp_path / "draws.csv").exists()


def test_a_seed_repeats_its_draws_and_twins_agree(result):
    first, again, other = (result.sample(POINTS[[0, 0, 1]], 5, seed) for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).all()
    np.testing.assert_allclose(first[:, 0], first[:, 1], atol=0.002)


@pytest.mark.parametrize("transform", [{"scale": "log"}, {"scale": "sqrt"}, {"bounds": (0.5, 2.0)}])
def test_chances_are_the_share_of_draws_above(transform):
    predict = {"threshold": 1.2, "draws": 10_000}
    result = estimate(PLACES, np.exp(READINGS), POINTS[:20], transform=transform, predict=predict, **GIVEN)
    np.testing.assert_allclose(result.field.chance_above, (result.draws > 1.2).mean(axis=0), atol=0.02)
    level, std = result.field.level, result.field.level_std
    assert (result.transform.chance_above(level, std, -1) == 1).all()


def test_an_area_has_its_mean_and_chance_over_a_period(square):
    predict = {"areas": square, "period": "2min", "threshold": 0.1}
    areas = estimate(PLACES, LOG, POINTS[:1], predict=predict, **TIMED).areas
    steps = estimate(PLACES, LOG, POINTS[:1], predict={"areas": square}, **TIMED).areas
    std = [
        covariance(at_steps(PLACES, range(4)), at_steps(IN_SQUARE, two)).mean() ** 0.5
        for two in ([0, 1], [2, 3])
    ]
    assert areas.time.tolist() == [0, 120]
    np.testing.assert_allclose(areas.mean, steps.mean.reshape(2, 2).mean(axis=1))
    np.testing.assert_allclose(areas.std, std, rtol=0.02)
    np.testing.assert_allclose(areas.chance_above, norm.sf(0.1, areas.mean, areas.std))
    with pytest.raises(InputError, match="whole number of steps"):
        estimate(PLACES, LOG, POINTS[:1], predict={"areas": square, "period": 90}, **TIMED)


def left(sensors):
    return covariance(sensors, POINTS).diagonal().mean()


def test_sensors_are_added_as_a_dense_greedy_search_adds_them(result):
    sensors, candidates = PLACES, POINTS[:20] + 0.01
    for _ in range(4):
        sensors = min((np.vstack([sensors, candidate]) for candidate in candidates), key=left)
    np.testing.assert_array_equal(result.place(4, candidates), sensors[-4:])
    with pytest.raises(InputError, match="only 20 place"):
        result.place(21, candidates)


def test_sensors_are_spared_as_a_dense_greedy_search_spares_them(result):
    sensors, variances = PLACES, [left(PLACES)]
    for _ in range(3):
        sensors = min((np.delete(sensors, row, axis=0) for row in range(len(sensors))), key=left)
        variances.append(left(sensors))
    advice = result.fitted.to_spare(3)
    np.testing.assert_array_equal(np.delete(PLACES, list(map(int, advice.sensors)), axis=0), sensors)
    np.testing.assert_allclose(advice.variance, variances, rtol=1e-5)


def test_sensors_are_added_for_the_mean_of_an_area_also_by_a_loaded_field(square, tmp_path):
    result = estimate(PLACES, READINGS, POINTS, predict={"areas": square}, **GIVEN)
    sensors, candidates = PLACES, POINTS[:30]
    for _ in range(3):
        options = (np.vstack([sensors, candidate]) for candidate in candidates if candidate not in sensors)
        sensors = min(options, key=lambda each: covariance(each, IN_SQUARE).mean())
    np.testing.assert_array_equal(result.place(3, candidates), sensors[-3:])
    variance = result.fitted.to_add(1).variance[0]
    assert variance == pytest.approx(result.areas.std[0] ** 2, rel=0.01)
    result.save(tmp_path / "field.model")
    np.testing.assert_array_equal(load(tmp_path / "field.model").place(3, candidates), sensors[-3:])
    for_the_map = load(tmp_path / "field.model", overrides=["predict.grid=9"])
    assert for_the_map.to_add(1).variance[0] > 3 * variance


def test_over_time_sensors_are_added_nearly_as_a_dense_search_adds_them():
    def left_over_time(sensors):
        return covariance(at_steps(sensors, range(4)), at_steps(POINTS[:40], range(4))).diagonal().mean()

    result = estimate(PLACES, LOG, POINTS[:40], **TIMED)
    sensors = PLACES
    for _ in range(3):
        sensors = min((np.vstack([sensors, candidate]) for candidate in POINTS[:40]), key=left_over_time)
    advice = result.fitted.to_add(3)
    truly = left_over_time(np.vstack([PLACES, advice.sites.coordinates]))
    assert truly <= 1.01 * left_over_time(sensors)
    assert advice.variance[0] == pytest.approx(left_over_time(PLACES), rel=1e-4)
    assert 0.99 * truly <= advice.variance[-1] <= 1.05 * truly
    with pytest.raises(InputError, match="one average at one place"):
        result.fitted.to_spare(1)


def test_what_directions_cannot_answer_is_refused():
    options = {**GIVEN, "transform": {"scale": "angle"}}
    with pytest.raises(InputError, match="on a circle"):
        estimate(PLACES, 90 + READINGS, POINTS[:2], predict={"threshold": 1}, **options)
    result = estimate(PLACES, 90 + READINGS, POINTS[:2], **options)
    with pytest.raises(InputError, match="cannot be drawn"):
        result.sample(POINTS[:2], 1)
    with pytest.raises(InputError, match="plain numbers"):
        result.place(1)


def test_the_regressor_is_the_run_and_can_be_cloned(result):
    base = pytest.importorskip("sklearn.base")
    from fieldmesh.runner.sklearn import FieldRegressor

    regressor = base.clone(FieldRegressor(settings=GIVEN))
    mean, std = regressor.fit(PLACES, READINGS).predict(POINTS, return_std=True)
    np.testing.assert_allclose([mean, std], [result.field.mean, result.field.std], atol=1e-9)
    wide = RANDOM.rand(25, 4)
    assert regressor.fit(wide, 50 * wide[:, 3]).score(wide[::-1], 50 * wide[::-1, 3]) > 0.999
