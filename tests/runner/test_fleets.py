"""Whole runs and validations of networks with references, moving sensors and other quantities."""

import json
from pathlib import Path

import city
import numpy as np
import pytest
from surveys import flags_in

from fieldmesh import configs
from fieldmesh.runner import estimate, run, validate
from fieldmesh.runner.validation import folds

CASES, CITY = Path(__file__).parent / "cases", Path(configs.__file__).parent / "city.toml"
ONE = {"network": {"agents": 1}}


def errors(field, truth):
    """The RMSE, and the share that the band covers."""
    return np.sqrt(np.mean(np.square(field.mean - truth))), np.mean(
        (field.lower <= truth) & (truth <= field.upper)
    )


def truth_of(case):
    return np.loadtxt(CASES / case / "truth.csv", delimiter=",", skiprows=1, usecols=-1)


def test_cheap_sensors_get_the_flag_and_no_praise_and_with_it_a_true_map():
    case = CASES / "cheap_sensor_bias" / "case.toml"
    found = validate(case.with_name("readings.csv"), data={"value": "pm25"}, **ONE)
    assert found.grade == "poor" and not [one for one in found.suspects if one.startswith("ref")]
    assert (
        flags_in(found.verdict)
        == flags_in(" ".join(found.warnings))
        == ['data.reference={"kind"="reference"}']
    )
    rmse, coverage = errors(run(case, overrides=flags_in(found.verdict)).field, truth_of("cheap_sensor_bias"))
    assert rmse < 1.3 and coverage > 0.9


def test_a_bicycle_is_mapped_at_the_first_try():
    result = run(CASES / "moving_sensor.csv", predict={"grid": 30})
    assert (result.field.mean.min(), result.field.mean.max()) == pytest.approx((8.4, 22.7), abs=1)
    assert "points_out_of_reach" not in [notice.code for notice in result.summary.notices]


def test_buses_keep_their_offsets_out_of_the_map():
    rmse, coverage = errors(run(CASES / "bus_offsets" / "case.toml").field, truth_of("bus_offsets"))
    assert rmse < 0.3 and coverage > 0.9


def wave(x, y):
    return 3 * (np.sin(x / 22) * np.cos(y / 28) + 0.6 * np.sin((x + y) / 35))


def test_survey_lines_are_levelled_and_validated_by_stretches_and_whole():
    random, line = np.random.RandomState(0), np.arange(200) // 20
    along = np.tile(np.linspace(0, 100, 20), 10)
    across = np.array([0, 14, 28, 42, 57, 71, 85, 100, 25, 75])[line]
    x, y = np.where(line < 8, along, across), np.where(line < 8, across, along)
    offsets = random.normal(0, 1.5, 10)
    table = {
        "line": line,
        "x": x,
        "y": y,
        "value": wave(x, y) + (offsets - offsets.mean())[line] + random.normal(0, 0.2, 200),
    }
    levelled, striped = (
        run(table, data=keys, predict={"grid": 12}, **ONE).field for keys in ({}, {"line": ""})
    )
    truth = wave(*levelled.points.coordinates.T)
    assert (
        errors(levelled, truth)[0] < 0.25 < 0.7 < errors(striped, truth)[0]
        and errors(levelled, truth)[1] > 0.9
    )
    found = validate(table, **ONE)
    assert list(found.tests) == ["stretches", "vehicles"] and found.grade == "good"
    assert found.rmse == found.stretches.rmse < 0.4 < 1 < found.vehicles.rmse
    assert 0.6 < found.stretches.standardized_rmse < 1.4 and 0.6 < found.vehicles.standardized_rmse < 1.4


def test_a_stretch_is_in_one_piece_and_leaves_readings_in_its_step():
    sensor, step = np.repeat([0, 1], 1000), np.tile(np.arange(1000) // 20, 2)
    left_out = folds.of_tracks(sensor, step, sensor == 1)
    assert np.array_equal(np.sum(left_out, axis=0), sensor)
    for out in left_out:
        assert out.reshape(-1, 10).std(axis=1).max() == 0 and out.reshape(-1, 20).sum(axis=1).max() == 10


def test_only_the_mapped_quantity_is_left_out_and_one_that_does_not_help_is_passed_over():
    random = np.random.RandomState(1)
    places, patchy = random.uniform(0, 100, (60, 2)), random.normal(0, 2, 60)
    value = 20 + wave(*places.T) + patchy
    others = {"Ni": 2 * value + random.normal(0, 0.3, 60), "noise": random.normal(5, 1, 60)}
    helped = validate(places, value, secondary=others, **ONE)
    assert list(helped.tests) == ["stations"] and helped.stations.cells == 60 and helped.rmse < 0.5
    assert 'holds where "Ni" is known' in helped.verdict
    alone = validate(places, value, secondary={"noise": others["noise"]}, **ONE)
    assert alone.blocks is not None and alone.rmse > 1.5


def test_known_corrections_hold_in_the_runs_that_leave_out():
    places = np.random.RandomState(2).uniform(0, 100, (30, 2))
    value, known = 20 + wave(*places.T), {str(at): {"gain": 2.0, "offset": 5.0} for at in range(15)}
    model = {
        "kernel": {"family": "matern52", "variance": 5, "length": 30},
        "noise": {"variance": 0.01},
        **ONE,
    }
    read = np.where(np.arange(30) < 15, 2 * value + 5, value)
    found = validate(places, read, calibration={"known": known}, **model)
    assert found.blocks.rmse == pytest.approx(validate(places, value, **model).blocks.rmse)


def test_one_reference_cannot_be_left_out_and_that_is_said():
    random = np.random.RandomState(3)
    places = random.uniform(0, 100, (25, 2))
    value = 20 + wave(*places.T) + np.where(np.arange(25) > 0, 4, 0) + random.normal(0, 0.2, 25)
    found = validate(places, value, reference=["0"], **ONE)
    assert list(found.tests) == ["stations"] and any("only one" in warning for warning in found.warnings)


def test_the_regressor_takes_ids_and_references():
    regressor = (
        pytest.importorskip("sklearn") and pytest.importorskip("fieldmesh.runner.sklearn").FieldRegressor()
    )
    places, ids = np.random.RandomState(4).uniform(0, 100, (30, 2)), np.arange(30) % 3
    value, trusted = 20 + wave(*places.T) + 5 * ids, ids == 0
    mean = regressor.fit(places, value, ids=ids, reference=trusted).predict(places[:6])
    assert mean == pytest.approx(
        estimate(places, value, places[:6], ids=ids, reference=trusted, **ONE).field.mean
    )
    assert mean == pytest.approx((value - 5 * ids)[:6], abs=0.5)


def test_the_shipped_city_finds_its_truth_and_without_references_asks_for_them():
    assert (CITY.parent / "city_log.csv").read_text() == city.files()["city_log.csv"]
    field = run(CITY, predict={"grid": [10, 7]}, **ONE).field
    rmse, coverage = errors(
        field, city.truth(*field.points.coordinates.T, (field.time - field.time[0]) / 3600 + 0.5)
    )
    assert rmse < 1.3 and coverage > 0.9
    plain = run(CITY.parent / "city_log.csv", data={"value": "pm25"}, predict={"grid": 2}, **ONE)
    assert "classes_disagree" in [notice.code for notice in plain.summary.notices]


def test_the_city_is_validated_at_references_and_beats_them(tmp_path):
    found = validate(CITY, data={"end": "2025-01-14T10:00"}, out=tmp_path, **ONE)
    alone = found.references.references_alone
    assert found.rmse == alone.model_rmse < alone.rmse / 2 and alone.cells == 16
    assert "better than the references alone" in found.verdict and found.stretches.coverage > 0.85
    assert json.loads((tmp_path / "validation.json").read_text())["vehicles"]["cells"] == 180
    assert (
        "reference_rmse" in (tmp_path / "validation.csv").read_text()
        and (tmp_path / "validation.png").exists()
    )
