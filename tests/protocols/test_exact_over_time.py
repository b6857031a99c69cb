"""With the terms given, the network's answer is that of a dense solver."""

import numpy as np
import pytest
from time_logs import HOUR, NOISE, START, log
from time_oracle import TERMS

from fieldmesh.model.geometry.sites import Sites
from fieldmesh.model.posterior import kalman

POINTS = np.array([[0.5, 0.5], [0.1, 0.9], [1.3, -0.2], [9.0, 9.0]])
CLOSE = {"rtol": 0, "atol": 1e-7}


def gappy(seed=1, sensors=9, steps=30, **options):
    case = log(seed, sensors, steps, **options)
    return case.keep(~np.isin(case.step, (7, 8, 9, 20)))


def check_field(case, result, **options):
    field = result.field
    dense = case.oracle(field.points.coordinates, field.time, **options)
    for name in ("mean", "std", "std_plugin", "prior_mean"):
        np.testing.assert_allclose(getattr(field, name), getattr(dense, name), **CLOSE, err_msg=name)
    return dense


@pytest.mark.parametrize(
    "network", [{}, {"agents": 1}, {"agents": 3}, {"agents": 4, "consensus": "gossip"}, {"radio_range": 0.5}]
)
def test_gaps_unequal_counts_empty_steps_and_forecasts(network):
    case = gappy()
    result = case.run(case.given(ahead="5h") | {"network": network}, POINTS)
    np.testing.assert_array_equal(result.steps, START + HOUR * np.arange(35))
    np.testing.assert_array_equal(result.field.time, np.repeat(result.steps, 4))
    dense = check_field(case, result)
    assert result.summary.hyperparameters["intercept"] == pytest.approx(dense.gamma[0])
    assert result.summary.standard_errors["intercept"] == pytest.approx(dense.errors[0])
    assert (result.summary.fitted, result.summary.time["terms"]) == ([], TERMS)
    np.testing.assert_allclose(result.field.std_reading**2, dense.std**2 + 0.3 + NOISE, **CLOSE)


def test_the_series_of_every_sensor_also_of_one_with_no_readings():
    case = gappy()
    case.keep(case.sensor != 4)
    series = case.run(case.given(ahead="2h")).series
    sensor, time = np.repeat(np.arange(9), 32), np.tile(series.time, 9)
    field, own = case.oracle(case.positions[sensor], time), case.oracle(case.positions[sensor], time, sensor)
    band = 1.96 * np.sqrt(own.std**2 + NOISE)
    wanted = {"mean": field.mean, "std": field.std, "filled": own.mean}
    for name, values in (wanted | {"filled_lower": own.mean - band, "filled_upper": own.mean + band}).items():
        np.testing.assert_allclose(getattr(series, name).ravel(), values, **CLOSE, err_msg=name)
    assert series.count.sum() == len(case.value) and (np.isnan(series.average) == (series.count == 0)).all()
    assert series.average[0, 0] == pytest.approx(case.value[(case.sensor == 0) & (case.step == 0)].mean())


def test_points_with_times_keep_their_order_also_before_and_after_the_readings():
    case, random = gappy(), np.random.default_rng(0)
    points, times = random.random((40, 2)), START + HOUR * random.uniform(-6, 40, 40)
    result = case.run(case.given(), points, times)
    np.testing.assert_array_equal(result.field.points.coordinates, points)
    np.testing.assert_array_equal(result.field.time, times // HOUR * HOUR)
    check_field(case, result)


@pytest.mark.parametrize(
    "terms", [TERMS[:1], TERMS[2:3], TERMS[3:5], [TERMS[1], TERMS[1] | {"support": 3.0}]]
)
def test_other_sums_of_terms_and_more_points_than_the_state_has_numbers(terms):
    case = gappy(terms=terms)
    check_field(case, case.run(case.given(), np.random.default_rng(0).random((40, 2))))


def test_a_record_long_enough_for_checkpoints(monkeypatch):
    monkeypatch.setattr(kalman, "_HELD_BYTES", 0)
    case = log(2, 3, 420, counts=(0, 0, 1))
    check_field(case, case.run(case.given(), POINTS[:2]))


@pytest.mark.parametrize(
    ("mean", "basis"),
    [
        ({"kind": "zero"}, lambda at: at[:, :0]),
        ({"kind": "polynomial"}, lambda at: np.column_stack([np.ones(len(at)), at])),
        ({"covariates": ["height"]}, lambda at: np.column_stack([np.ones(len(at)), np.sin(5 * at[:, 0])])),
    ],
)
def test_trends_and_covariates(mean, basis):
    case = gappy()
    sites, points = (Sites.of(at, {"height": np.sin(5 * at[:, 0])}) for at in (case.positions, POINTS))
    result = case.run(case.given() | {"mean": mean}, points, sites=sites)
    dense = check_field(case, result, basis=basis)
    np.testing.assert_allclose(list(result.summary.hyperparameters.values()), dense.gamma, **CLOSE)


def test_each_readings_own_error_and_a_nugget():
    case = gappy()
    case.error = np.random.default_rng(0).choice([0.0, 0.3, 2.0], len(case.value))
    settings = case.given(terms=TERMS[:-1]) | {"noise": {"variance": NOISE, "nugget": TERMS[-1]["variance"]}}
    check_field(case, case.run(settings, POINTS))


def test_two_sensors_at_one_place():
    case = gappy()
    case.positions[1] = case.positions[0]
    check_field(case, case.run(case.given(), np.vstack([POINTS, case.positions[:1]])))


def test_lon_and_lat_on_the_log_scale():
    case = gappy(
        terms=[term | {"support": 300 * term["support"]} if "support" in term else term for term in TERMS]
    )
    degrees = case.positions * 3 + [178.5, 50]
    cell = np.unique(case.sensor * 1000 + case.step, return_inverse=True)[1]
    case.value = np.exp(case.value)
    logs = np.log(np.bincount(cell, case.value) / np.bincount(cell))[cell]  # of each cell's arithmetic mean
    sites = Sites.of(degrees, geographic=True)
    result = case.run(case.given() | {"transform": {"scale": "log"}}, sites[:3], sites=sites)
    lon, lat = np.radians(degrees).T
    case.positions = 6371 * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )
    case.value = logs
    dense = case.oracle(np.tile(case.positions[:3], (30, 1)), result.field.time)
    np.testing.assert_allclose(np.log(result.field.median), dense.mean, **CLOSE)
    np.testing.assert_allclose(
        np.log(result.series.mean[:3].T.ravel()), dense.mean + dense.std**2 / 2, **CLOSE
    )
    np.testing.assert_allclose(result.field.level_std, dense.std, **CLOSE)


def test_values_near_a_billion_and_times_before_1970():
    case = gappy()
    plain = case.run(case.given(), POINTS).field
    case.value, case.time = case.value + 1e9, case.time - 2 * START
    shifted = case.run(case.given(), POINTS).field
    np.testing.assert_allclose(shifted.mean - 1e9, plain.mean, rtol=0, atol=1e-5)
    np.testing.assert_array_equal(shifted.time, plain.time - 2 * START)


@pytest.mark.parametrize("fitted", [False, True])
def test_loss_changes_no_bit(fitted):
    case = gappy(sensors=6)
    settings = {"time": {"step": "1h"}} if fitted else case.given()
    calm, lossy = (case.run(settings | more, POINTS) for more in ({}, {"faults": {"loss": 0.3}}))
    assert lossy.summary.messages > calm.summary.messages
    for name in ("mean", "std"):
        assert getattr(lossy.field, name).tobytes() == getattr(calm.field, name).tobytes()
    assert lossy.series.filled.tobytes() == calm.series.filled.tobytes()
