"""Readings of unequal quality."""

from dataclasses import replace

import numpy as np
import oracle
import pytest
from logs import Log, coverage, rmse, wave, with_summer_stations, year

from fieldmesh.agents.events import Observe
from fieldmesh.agents.readings import Readings
from fieldmesh.runner.traces.replay import replay_traces

KERNEL = {"family": "wendland", "variance": 3.0, "support": 1.2}


def mixed(seed, sensors, readings=1, noise=0.0):
    """A third of the readings are good, and the others fifteen times worse."""
    rng = np.random.default_rng(seed)
    positions, sensor = rng.random((sensors, 2)), np.repeat(np.arange(sensors), readings)
    error = rng.choice([0.1, 1.5, 1.5], len(sensor))
    value = wave(positions)[sensor] + np.sqrt(noise + error**2) * rng.normal(size=len(sensor))
    return Log(positions, sensor, value, rng.random((150, 2)), error=error)


def krige_singly(log, noise):
    """Ordinary kriging with a row for each reading."""
    places = log.positions[log.sensor]
    inverse = np.linalg.inv(oracle.covariance(KERNEL, places, places) + np.diag(noise + log.error**2))
    k, ones = oracle.covariance(KERNEL, log.points, places), inverse.sum(axis=0)
    level = ones @ log.value / ones.sum()
    variance = KERNEL["variance"] - np.einsum("ij,ij->i", k @ inverse, k) + (1 - k @ ones) ** 2 / ones.sum()
    return level + k @ inverse @ (log.value - level), np.sqrt(variance)


@pytest.mark.parametrize(("noise", "readings", "agents"), [(0.0, 1, 1), (0.2, 4, 5), (0.0, 3, 30)])
def test_with_the_noise_given_the_map_is_that_of_kriging_each_reading(noise, readings, agents):
    log = mixed(1, 30, readings)
    field = log.run(kernel=KERNEL, noise={"variance": noise}, network={"agents": agents}).field
    mean, std = krige_singly(log, noise)
    np.testing.assert_allclose(field.mean, mean, atol=1e-6)
    np.testing.assert_allclose(field.std, std, rtol=1e-3)


def test_with_no_other_setting_the_errors_give_nearly_the_best_map():
    logs = [mixed(seed, 90) for seed in range(3)]
    fields, truth = [log.run().field for log in logs], [wave(log.points) for log in logs]
    told = rmse(np.array([field.mean for field in fields]), truth)
    assert told < 0.6 * rmse(np.array([replace(log, error=None).run().field.mean for log in logs]), truth)
    assert told < 1.2 * rmse(np.array([krige_singly(log, 0)[0] for log in logs]), truth)
    assert np.mean([coverage(*pair) for pair in zip(fields, truth, strict=True)]) > 0.88


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_the_fitted_noise_is_what_the_errors_do_not_explain(noise):
    found = mixed(2, 40, 30, noise).run(kernel=KERNEL).summary.noise["variance"]
    assert found == pytest.approx(noise, rel=0.15, abs=0.005)


def test_a_poor_reading_within_its_error_is_no_suspect():
    log = mixed(3, 60)
    log.error[:], log.value[:] = 0.05, wave(log.positions)
    log.error[5], log.value[5] = 8, log.value[5] + 12
    assert log.run().summary.suspects == [] and "5" in replace(log, error=None).run().summary.suspects


def test_errors_go_with_a_common_time_effect_and_replay(tmp_path):
    log = year(4, sensors=12)
    log.error = np.random.default_rng(4).choice([0.0, 20], len(log.value))
    log.value += log.error * np.random.default_rng(5).normal(size=len(log.value))
    result = with_summer_stations(log).run(tmp_path / "t.jsonl", kernel=KERNEL)
    assert np.abs(result.sensors.average - wave(log.positions)).max() < 0.7
    assert result.summary.noise["variance"] == pytest.approx(1, abs=0.5)
    assert replay_traces([tmp_path / "t.jsonl"], tolerance=0.0).divergence is None


def test_a_live_reading_gets_the_error_that_its_sensor_stated_also_after_a_checkpoint():
    blueprint = mixed(6, 2).job(network={"agents": 1}).blueprint
    readings = Readings(blueprint, 0)
    readings.add(Observe(sensors=[0, 0, 0], values=[1.0, 1.0, 1.0], errors=[1.0, 2.0, 2.0]))
    readings.add(Observe(sensors=[0, 1], values=[7.0, 3.0]))
    readings = Readings(blueprint, 0, readings.holdings())
    readings.add(Observe(sensors=[0], values=[7.0]))
    found = readings.observations(None).by_sensor(0.0)
    np.testing.assert_allclose([found.average, found.error], [[2.5, 3], [0.5, 0]], atol=1e-12)
