import numpy as np
import pytest
from time_logs import HOUR, START, log
from time_oracle import TERMS

FEW = {"time": {"step": "1h"}, "network": {"agents": 2}}


def test_a_sensor_that_strays_is_named_with_its_span_and_can_be_left_out():
    case = log(6, 16, 100, counts=(1, 2))
    case.value[(case.sensor == 3) & (case.step >= 40) & (case.step < 52)] += 9
    case.value[(case.sensor == 8) & (case.step == 70)] = 1e9
    result = case.run(FEW)
    assert [(stray.sensor, stray.start, stray.end) for stray in result.summary.strays] == [
        ("s3", "2021-03-02T16:00:00Z", "2021-03-03T04:00:00Z"),
    ]
    assert result.summary.suspects == ["s3"] and "from 2021-03-02T16" in result.summary.warnings[0]
    assert "sensor s8 read 1e+09" in result.summary.warnings[1]
    assert result.series.strayed.sum() == 12 and np.abs(result.series.filled - case.truth).max() < 2.5


@pytest.mark.parametrize("offset", [40, 1e30])
def test_a_sensor_that_is_always_far_off_is_suspect_throughout(offset):
    case = log(6, 16, 30, counts=(1,))
    case.value[case.sensor == 5] += offset
    result = case.run(FEW)
    assert result.summary.suspects == result.summary.left_out == ["s5"]
    assert np.abs(result.series.mean[5] - case.truth[5]).max() < 3


def test_a_stuck_sensor_is_suspect_unless_its_neighbours_stand_still_too():
    case = log(6, 8, 90, counts=(1,))
    case.value[case.step < 30] = 10
    case.value[(case.sensor == 3) & (case.step >= 50)] = 10.5
    (stray,) = case.run(case.given()).summary.strays
    assert (stray.sensor, stray.start, stray.end) == ("s3", "2021-03-03T03:00:00Z", "2021-03-04T18:00:00Z")


@pytest.mark.parametrize(
    ("rounding", "mean"),
    [
        ([1.0] + [0.001] * 7, {}),
        (
            [0.5] * 8,
            {"kind": "formula", "formula": "a + b * t / 360000", "parameters": {"a": [0, 40], "b": [0, 9]}},
        ),
    ],
    ids=["one coarse sensor", "a mean that changes"],
)
def test_sensors_that_round_a_slow_field_are_not_stuck(rounding, mean):
    case = log(6, 8, 90, counts=(1,))
    unit = np.array(rounding)[case.sensor]
    field = 20 + case.sensor / 10 + case.step / 60 + np.random.default_rng(0).normal(0, 0.05, len(unit))
    case.value = unit * np.round(field / unit)
    assert not case.run(case.given() | {"mean": mean}).summary.strays


def test_offset_and_drift_are_found_whole_and_spare_the_neighbours():
    case = log(7, 16, 120, [TERMS[0] | {"support": 8.0}], counts=(1, 2))
    days = ((case.time - START) / HOUR - 60) / 24
    case.value += 1.5 * (case.sensor == 2) + 0.8 * (case.sensor == 9) * days
    table = case.run(FEW | case.given()).sensors
    assert table.offset == pytest.approx(1.5 * (np.arange(16) == 2), abs=0.4)
    assert table.drift == pytest.approx(0.8 * (np.arange(16) == 9), abs=0.25)


def test_the_errors_of_offset_and_drift_have_the_right_size():
    case = log(2, 70, 40, TERMS[:3], counts=(1,))
    table = case.run(FEW | case.given()).sensors
    assert np.std(table.offset / table.offset_std) == pytest.approx(1, abs=0.25)
    assert np.std(table.drift / table.drift_std) == pytest.approx(1, abs=0.25)


def test_a_sensor_that_shares_no_step_with_another_has_no_offset():
    case = log(1, 4, 20, counts=(1,))
    table = case.keep((case.sensor == 0) == (case.step < 5)).run(case.given()).sensors
    assert np.isnan(table.offset).tolist() == np.isnan(table.drift).tolist() == [True, False, False, False]
