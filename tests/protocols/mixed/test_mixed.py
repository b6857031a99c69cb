"""Mixed networks: references beside cheap sensors, sensors that move, and other quantities."""

import asyncio
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import mixed_oracle
import numpy as np
import pandas as pd
import pytest

from fieldmesh.files.inputs.dataset import Dataset
from fieldmesh.model import InputError
from fieldmesh.model.geometry.sites import Sites
from fieldmesh.model.posterior.posterior import Functionals
from fieldmesh.protocols.mixed import announce
from fieldmesh.runner import estimate, load, run
from fieldmesh.runner.config import make_config
from fieldmesh.runner.fitted.field import at_once
from fieldmesh.runner.fleet.launch import run_job
from fieldmesh.runner.job import prepare
from fieldmesh.runner.traces.replay import replay_traces

HOUR, START = 3600.0, 1.8e9
POINTS = np.random.default_rng(0).random((15, 2))
FIELD = {"variance": 4.0, "space": "wendland", "support": 0.9}
WEATHER = {"variance": 2.0, "space": "askey", "support": 3.0, "time": "matern32", "scale": 4 * HOUR}
OFFSET = {"variance": 0.5, "space": "shared", "joins": "sensor"}
ALONG = {"variance": 0.1, "space": "exponential", "length": 0.2, "joins": "sensor"}


def wave(position):
    return np.sin(4 * position[:, 0]) * np.cos(3 * position[:, 1]) + position[:, 0]


def drawn(kind, timed, seed=1):
    """Twelve sensors that read six times, drawn from terms that suit the kind of network."""
    random = np.random.default_rng(seed)
    sensor, hour = np.repeat(np.arange(12), 6), np.tile(np.arange(6), 12)
    homes = random.random((12, 2))
    position, of_class = homes[sensor], np.zeros(72, int)
    terms, noise, basis = [FIELD, *([WEATHER] if timed else []), OFFSET], [0.05], np.ones((72, 1))
    humidity = random.uniform(40, 90, 72)[np.arange(72) if timed else sensor]  # one map goes by averages
    if kind == "moving":
        position = np.where((sensor[:, None] < 8) & (hour[:, None] > 0), random.random((72, 2)), position)
        terms.append(ALONG)
    elif kind == "calibrated":
        of_class, noise = (sensor >= 3).astype(int), [0.02, 0.3]
        loadings = {"all": [[1.0, 0.0], [1.5, 0.3]], "sensor": [[0.0], [1.0]]}
        terms = [term | {"loadings": loadings[term.get("joins", "all")]} for term in terms]
        basis = np.column_stack([1 + 0.5 * of_class, of_class, of_class * humidity])
    else:  # some sensors read only the other quantity, and some read both
        of_class, noise = ((sensor >= 8) | ((sensor >= 5) & (hour % 2 == 0))).astype(int), [0.05, 2.0]
        loadings = {"all": [[1.0, 0.0], [-3.0, 1.0]], "sensor": [[1.0, 0.0], [0.0, 2.0]]}
        terms = [term | {"loadings": loadings[term.get("joins", "all")]} for term in terms]
        basis = np.eye(2)[of_class]
    read = mixed_oracle.places(position, hour * HOUR * timed, of_class, sensor)
    whole = mixed_oracle.covariance(terms, read, read) + np.diag(np.array(noise)[of_class])
    values = basis @ [20.0, -4.0, 0.05][: basis.shape[1]] + np.linalg.cholesky(whole) @ random.normal(size=72)

    ids = tuple(f"s{number}" for number in range(12))
    data = Dataset(ids, Sites.of(homes), sensor, values, START + read.time if timed else None)
    config = {"calibration": {"terms": terms, "noise": noise}} | ({"time": {"step": "1h"}} if timed else {})
    if kind == "moving":
        data = replace(data, position=position)
    elif kind == "calibrated":
        data = replace(data, references=ids[:3], covariates={"rh": np.where(of_class, humidity, np.nan)})
        config["calibration"]["covariates"] = ["rh"]
    else:
        data = replace(data.take(of_class == 0), secondary={"other": data.take(of_class == 1)})

    def oracle(targets, at_targets=None):
        return mixed_oracle.krige(terms, noise, read, values, basis, targets, at_targets)

    return SimpleNamespace(data=data, config=config, oracle=oracle, read=read, humidity=humidity)


def mapped(case, trace=None, **sections):
    job = prepare(make_config(case.config | sections, Path(), "test"), case.data, Sites.of(POINTS))
    return asyncio.run(run_job(job, trace, keep=True))


def every_step(timed):
    hours = np.arange(6 if timed else 1)
    return mixed_oracle.places(np.tile(POINTS, (len(hours), 1)), hours.repeat(len(POINTS)) * HOUR)


KINDS = ["moving", "calibrated", "secondary"]
NETWORKS = [
    {"network": {"agents": 1}},
    {"network": {"agents": 5, "consensus": "gossip"}},
    {"faults": {"loss": 0.2}},
]


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_given_its_terms_it_equals_the_dense_oracle_in_any_grouping_and_under_loss(kind, timed):
    case = drawn(kind, timed)
    expected = case.oracle(every_step(timed))
    for network in NETWORKS:
        result = mapped(case, **network)
        assert result.summary.method == "exact"
        assert result.field.mean == pytest.approx(expected.mean, abs=1e-6)
        assert result.field.std == pytest.approx(expected.std, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_a_replay_and_a_saved_field_give_the_same_map(kind, tmp_path):
    case = drawn(kind, timed=True)
    result = mapped(case, tmp_path / "trace.jsonl", network={"agents": 3})
    assert replay_traces([tmp_path / "trace.jsonl"], tolerance=0).result.field.mean == pytest.approx(
        result.field.mean, abs=1e-12
    )
    result.save(tmp_path / "kept")
    assert load(tmp_path / "kept").predict(POINTS).std == pytest.approx(result.field.std, abs=1e-9)


def test_sums_over_places_and_steps_have_the_oracles_joint_covariance():
    case, random = drawn("calibrated", timed=True), np.random.default_rng(2)
    fitted, expected = mapped(case, network={"agents": 1}).fitted, case.oracle(every_step(True))
    in_space, in_time = random.random((3, len(POINTS))), random.random((3, 6))
    found = at_once(fitted.posterior.joint(Functionals(Sites.of(POINTS), in_space, in_time), fitted.fetch))
    weights = np.einsum("kt,kp->ktp", in_time, in_space).reshape(3, -1)
    assert found.mean == pytest.approx(weights @ expected.mean, abs=1e-6)
    assert found.covariance == pytest.approx(weights @ expected.covariance @ weights.T, abs=1e-6)


def test_each_sensors_offset_and_its_filled_series_are_the_oracles():
    case = drawn("calibrated", timed=True)
    result, read = mapped(case, network={"agents": 2}), case.read
    cheap, usual = read.kind == 1, case.humidity[read.kind == 1].mean()
    basis = np.column_stack([1 + 0.5 * cheap, cheap, cheap * usual])
    expected = case.oracle(read, basis)
    offsets = expected.gamma[1] + expected.gamma[2] * usual + 0.5 * np.bincount(read.sensor, expected.z)
    assert result.calibration.offset == pytest.approx([0, 0, 0, *offsets[3:]], abs=1e-6)
    assert result.calibration.gain.tolist() == [1.0] * 3 + [1.5] * 9
    assert result.series.filled.ravel() == pytest.approx(expected.mean, abs=1e-6)
    assert result.summary.calibration["classes"]["others"]["slopes"]["rh"]["slope"] == pytest.approx(
        expected.gamma[2]
    )


def lines(count, length, seed=3):
    """Survey lines that cross, each with an offset. Also a row of coordinates and a reading for each."""
    random = np.random.default_rng(seed)
    line, along = np.repeat(np.arange(count), length), np.tile(np.linspace(0, 1, length), count)
    position = np.column_stack([along, (line + 0.5) / count])
    position = np.where(line[:, None] % 2, position, position[:, ::-1])
    offsets = random.normal(size=count)
    values = 10 + wave(position) + (offsets - offsets.mean())[line] + 0.1 * random.normal(size=len(line))
    return line, position, values


GIVEN = {"kernel": {"family": "wendland", "variance": 1.0, "support": 1.5}}
GIVEN["noise"] = {"variance": 0.01, "nugget": 1.0}


def test_the_neighbour_form_comes_close_to_the_exact_one_whatever_the_grouping():
    line, position, values = lines(10, 70)
    read = mixed_oracle.places(position, sensor=line)
    terms = [{"variance": 1.0, "space": "wendland", "support": 1.5}, OFFSET | {"variance": 1.0}]
    expected = mixed_oracle.krige(terms, [0.01], read, values, np.ones((700, 1)), mixed_oracle.places(POINTS))
    options = {"ids": line.astype(str), **GIVEN}
    assert estimate(position, values, POINTS, **options).field.mean == pytest.approx(expected.mean, abs=1e-6)
    one, many = (
        estimate(
            position, values, POINTS, solver={"method": "neighbours"}, network={"agents": agents}, **options
        )
        for agents in (1, 4)
    )
    assert one.summary.method == "neighbours" and many.field.mean == pytest.approx(one.field.mean, abs=1e-8)
    assert np.abs(one.field.mean - expected.mean).max() < 0.1 * expected.std.min()
    assert one.field.std == pytest.approx(expected.std, rel=0.03)
    contrasts = np.diff(np.eye(len(POINTS)), axis=0)  # which the offsets' common error leaves alone
    found = at_once(one.fitted.posterior.joint(Functionals(Sites.of(POINTS), contrasts), one.fitted.fetch))
    wanted = contrasts @ expected.covariance @ contrasts.T
    assert np.abs(found.covariance - wanted).max() < 0.03 * wanted.max()


def test_dense_tracks_are_averaged_over_stretches_alike_in_any_grouping(monkeypatch):
    monkeypatch.setattr(announce, "_ROWS", 300)
    line, position, values = lines(10, 400)
    one, many = (
        estimate(position, values, POINTS, ids=line.astype(str), network={"agents": agents}, **GIVEN)
        for agents in (1, 4)
    )
    (notice,) = [each for each in one.summary.notices if each.code == "tracks_averaged"]
    assert 150 < notice.rows <= 310 and one.sensors.count.tolist() == [400] * 10
    assert many.field.mean == pytest.approx(one.field.mean, abs=1e-8)
    assert np.sqrt(np.mean(np.square(one.field.mean - 10 - wave(POINTS)))) < 0.05  # half the noise


def test_a_spike_on_a_track_is_left_out_and_named():
    line, position, values = lines(6, 40)
    values[57] = 85.0
    result = estimate(position, values, POINTS, ids=line.astype(str), network={"agents": 1})
    (notice,) = [each for each in result.summary.notices if each.code == "faulty_rows"]
    assert (notice.faulty, notice.sensors) == (1, ["1"]) and not result.summary.left_out
    assert np.sqrt(np.mean(np.square(result.field.mean - 10 - wave(POINTS)))) < 0.15


@pytest.mark.parametrize("fault", ["stuck", "stuck at a usual value", "other unit", "dies half way"])
def test_a_broken_vehicle_is_outvoted_by_the_others(fault):
    line, position, values = lines(8, 40)
    values -= np.bincount(line, values - 10 - wave(position))[line] / 40 * 0.8  # milder offsets
    broken = np.flatnonzero(line == 2)[20 * (fault == "dies half way") :]
    wrong = {"stuck": 85.0, "stuck at a usual value": 10.5, "other unit": 1.8 * values[broken] + 32}
    values[broken] = wrong.get(fault, 0.0)
    result = estimate(position, values, POINTS, ids=line.astype(str), network={"agents": 3})
    (notice,) = [each for each in result.summary.notices if each.code == "faulty_rows"]
    assert (notice.faulty, notice.sensors) == (len(broken), ["2"])
    assert np.sqrt(np.mean(np.square(result.field.mean - 10 - wave(POINTS)))) < 0.15


def test_a_peak_that_one_track_alone_crosses_stays_in_the_map():
    line, position, values = lines(8, 60)
    top = position[200]
    values += 8 * np.exp(-np.square(position - top).sum(axis=1) / 0.04**2)
    result = estimate(position, values, top[None], ids=line.astype(str), network={"agents": 1})
    assert result.field.mean[0] - 10 - wave(top[None])[0] > 6


def test_a_reference_that_is_grossly_wrong_is_left_out():
    random = np.random.default_rng(7)
    position = random.random((40, 2))
    truth = 20 + 3 * wave(position)
    values = np.where(np.arange(40) < 5, truth, 1.5 * truth + 4) + 0.2 * random.normal(size=40)
    values[2] = 500.0
    result = estimate(position, values, POINTS, reference=[*"01234"], network={"agents": 2})
    assert result.summary.left_out == ["2"]
    assert np.sqrt(np.mean(np.square(result.field.mean - 20 - 3 * wave(POINTS)))) < 0.5


def test_what_all_vehicles_share_in_time_leaves_no_stripes_in_one_map():
    line, position, values = lines(8, 40)
    hour = np.tile(np.arange(40) // 10, 8) + 4 * (line % 2)
    course = np.array([3.0, -2.0, 0.0, 4.0, -4.0, 1.0, -3.0, 1.0])
    times = START + hour * HOUR
    result = estimate(position, values + course[hour], POINTS, ids=line.astype(str), times=times)
    assert np.sqrt(np.mean(np.square(result.field.mean - 10 - wave(POINTS)))) < 0.15


def test_known_corrections_give_the_map_of_the_corrected_readings():
    random = np.random.default_rng(4)
    position = random.random((20, 2))
    values = 10 + wave(position) + 0.1 * random.normal(size=20)
    options = {"ids": [f"s{number}" for number in range(20)], "network": {"agents": 2}, **GIVEN}
    plain, wrong = estimate(position, values, POINTS, **options), values.copy()
    wrong[3] = 2 * values[3] - 5
    found = estimate(
        position, wrong, POINTS, calibration={"known": {"s3": {"gain": 2, "offset": -5}}}, **options
    )
    assert found.field.mean == pytest.approx(plain.field.mean, abs=1e-9)
    assert found.to_frame("calibration").iloc[3].tolist() == ["s3", 2.0, -5.0, 0.0, 0.0]


def test_a_quantity_that_helps_is_used_and_one_of_pure_noise_changes_nothing():
    random = np.random.default_rng(5)
    position = random.random((120, 2))
    truth = wave(3 * position)
    values = np.where(np.arange(120) < 35, truth + 0.1 * random.normal(size=120), np.nan)
    helps, noise = 50 - 8 * truth + random.normal(size=120), random.normal(size=120)

    def found(**secondary):
        return estimate(position, values, position[35:], secondary=secondary or None, network={"agents": 1})

    alone, both, idle = found(), found(helps=helps, noise=noise), found(noise=noise)
    error_alone, error = (np.std(each.field.mean - truth[35:]) for each in (alone, both))
    assert error < 0.4 * error_alone and [*both.summary.calibration["classes"]] == ["sensors", "helps"]
    assert idle.field.mean == pytest.approx(alone.field.mean, abs=1e-9)
    assert [each.quantities for each in idle.summary.notices if each.code == "quantities_not_used"] == [
        ["noise"]
    ]


def test_single_sensors_gains_are_found_within_their_errors():
    random = np.random.default_rng(6)
    position, hours = random.random((14, 2)), np.arange(30)
    truth = 20 + wave(position)[:, None] + 8 * np.sin(hours / 3)
    gain, offset = np.r_[1, 1, random.normal(1.5, 0.2, 12)], np.r_[0, 0, random.normal(4, 1, 12)]
    readings = gain[:, None] * truth + offset[:, None] + 0.3 * random.normal(size=truth.shape)
    options = {"times": START + hours * HOUR, "time": {"step": "1h"}, "network": {"agents": 1}}
    found = estimate(position, readings, POINTS[:1], reference=["0", "1"], **options).calibration
    assert np.std(found.gain - gain) < 0.25 * np.std(gain)
    assert (np.abs(found.gain - gain) <= 3.5 * found.gain_std).all()
    assert (np.abs(found.offset - offset) <= 3.5 * found.offset_std).all()


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        (
            {"mean": {"kind": "formula", "formula": "a*x", "parameters": {"a": [0, 1]}}},
            "this mean does not go",
        ),
        ({"transform": {"scale": "angle"}}, "sine and the cosine"),
        ({"solver": {"algorithm": "admm"}}, "solver.algorithm does not go"),
        ({"calibration": {"terms": [FIELD], "noise": [0.1, 0.2]}}, "for each of the 1 class"),
    ],
)
def test_what_cannot_go_with_moving_sensors_is_refused_with_the_reason(sections, words):
    line, position, values = lines(4, 5)
    with pytest.raises(InputError, match=words):
        estimate(position, values, POINTS, ids=line.astype(str), **sections)


def test_cheap_sensors_improve_on_the_references_of_taiwan(data):
    """A third of the references is left out, and the real faults of the cheap sensors stay in the file."""
    table = pd.read_csv(data / "taiwan" / "snapshot2.csv").drop(columns="rh")
    test = table[table.kind == "reference"][::3]
    train, points = table.drop(test.index), test[["lon", "lat"]]
    options = {"plot": False, "network": {"agents": 1}, "predict": {"grid": [2, 2]}}
    both = run(train, data={"value": "pm25", "reference": {"kind": "reference"}}, **options).predict(points)
    alone = run(train[train.kind == "reference"], data={"value": "pm25"}, **options).predict(points)
    error, error_alone = (np.sqrt(np.mean(np.square(each.mean - test.pm25))) for each in (both, alone))
    assert (
        error < error_alone
        and ((both.reading_lower < test.pm25) & (test.pm25 < both.reading_upper)).mean() > 0.85
    )
