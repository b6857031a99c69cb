"""The angle scale."""

import numpy as np
import oracle
import pytest
from logs import SAMPLES, START, YEAR, Log, said, with_summer_stations, year

from fieldmesh.model import InputError
from fieldmesh.runner import estimate
from fieldmesh.runner.traces.replay import replay_traces

ANGLE = {"transform": {"scale": "angle"}}
KERNEL, NOISE = {"family": "wendland", "variance": 900.0, "support": 0.9}, {"variance": 25.0}
GIVEN = ANGLE | {"kernel": KERNEL, "noise": NOISE}


def off(a, b):
    return np.abs((a - b + 180) % 360 - 180)


def vortex(places):
    return np.degrees(np.arctan2(places[:, 1] - 0.5, 0.5 - places[:, 0]))


def vanes(seed, truth, sensors=60, readings=1):
    rng = np.random.default_rng(seed)
    positions, sensor = rng.random((sensors, 2)), np.repeat(np.arange(sensors), readings)
    return Log(
        positions,
        sensor,
        (truth(positions)[sensor] + rng.normal(0, 5, len(sensor))) % 360,
        rng.random((80, 2)),
    )


def northerly(places):
    return 40 * (places[:, 0] - 0.5)


def test_directions_around_north_come_out_north_also_with_no_scale_given():
    wind, points = np.loadtxt(SAMPLES / "wind.csv", delimiter=",", skiprows=1), [[50, 20], [50, 50], [50, 80]]
    result = estimate(wind[:, :2], wind[:, 2], points, network={"agents": 2}, **ANGLE)
    assert off(result.field.mean, 0).max() < 6 and result.field.std.max() < 4
    assert ((result.field.lower < result.field.mean) & (result.field.mean < result.field.upper)).all()
    np.testing.assert_allclose(off(result.sensors.average, wind[:, 2]), 0, atol=1e-9)
    assert not said(result, "directions")
    plain = estimate(wind[:, :2], wind[:, 2], points, network={"agents": 2})
    assert np.array_equal(plain.field.mean, result.field.mean)


@pytest.mark.parametrize("method", ["exact", "neighbours"])
def test_the_map_and_leave_one_out_equal_kriging_the_sines_and_cosines(method):
    log = vanes(1, vortex, 30, 3)
    parts = [part(np.radians(log.value)).reshape(30, 3) for part in (np.sin, np.cos)]

    def krige(sensors, points):
        east, north = (
            oracle.krige(KERNEL, NOISE, log.positions[sensors], each[sensors], points) for each in parts
        )
        return np.degrees(np.arctan2(east.mean, north.mean)), north.std / np.hypot(east.mean, north.mean)

    result = log.run(**GIVEN, network={"agents": 5}, solver={"method": method})
    (mean, std) = krige(np.arange(30), log.points)
    assert off(result.field.mean, mean).max() < 1e-5
    np.testing.assert_allclose(result.field.std, np.minimum(std, 360 / 12**0.5), rtol=1e-3)
    left_out = [krige(np.delete(np.arange(30), each), log.positions[[each]])[0][0] for each in range(30)]
    assert off(result.sensors.loo_mean, np.array(left_out)).max() < 1e-2


@pytest.mark.parametrize("truth", [vortex, lambda places: 400 * places[:, 0]])
def test_a_field_may_turn_full_circle(truth):
    logs = [vanes(seed, truth, 100) for seed in (2, 3, 4)]
    fields = [log.run(**ANGLE).field for log in logs]
    mean, std = np.hstack([[field.mean, field.std] for field in fields])
    error = off(mean, truth(np.vstack([log.points for log in logs])))
    assert np.median(error) < 4 and np.mean(error < 1.96 * std) > 0.88
    assert mean.min() >= 0 and mean.max() < 360


def test_turning_all_readings_turns_the_map():
    log = vanes(3, northerly)
    before = log.run(**ANGLE).field
    log.value = log.value + 157
    after = log.run(**ANGLE).field
    assert off(after.mean, before.mean + 157).max() < 1e-3


def test_a_vane_that_points_backwards_is_suspect_and_can_be_left_out():
    log = vanes(4, northerly)
    log.value[7] += 180
    assert log.run(**ANGLE).summary.suspects == ["7"]
    result = log.run(**ANGLE, suspects={"leave_out": True})
    assert result.summary.left_out == ["7"] and off(result.field.mean, northerly(log.points)).max() < 8


def test_a_wind_that_turns_with_the_season_is_the_same_at_stations_with_short_records():
    log = year(5, sensors=15)
    log.value = (log.value - 10 - 50 * np.cos(2 * np.pi * (log.time - START) / YEAR)) % 360
    whole, partial = (each.run(**ANGLE).sensors.average for each in (log, with_summer_stations(log)))
    assert off(whole, partial).max() < 3


def test_loss_changes_no_bit_and_the_trace_replays(tmp_path):
    log = vanes(6, vortex, 10)
    lossy = log.run(tmp_path / "t.jsonl", **GIVEN, network={}, faults={"loss": 0.3})
    assert np.array_equal(lossy.field.mean, log.run(**GIVEN, network={}).field.mean)
    for tolerance in (0.0, None):
        replayed = replay_traces([tmp_path / "t.jsonl"], tolerance=tolerance)
        assert np.array_equal(replayed.result.sensors.loo_mean, lossy.sensors.loo_mean)


def test_sensors_that_all_agree_give_their_direction():
    log = vanes(7, northerly, 8)
    log.value[:] = 360
    assert off(log.run(**ANGLE).field.mean, 0).max() < 1e-6


def test_a_mean_that_is_no_trend_is_refused():
    with pytest.raises(InputError, match="north and east parts"):
        vanes(8, northerly).run(
            **ANGLE, mean={"kind": "formula", "formula": "a*x", "parameters": {"a": [0, 1]}}
        )
