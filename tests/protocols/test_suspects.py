"""The network finds its own broken sensors."""

from collections import defaultdict

import numpy as np
import oracle
import pytest
from networks import scenario

from fieldmesh.runner import estimate

both_kernels = pytest.mark.parametrize("given", [True, False], ids=["given", "fitted"])


def run(case, given, offsets=(), agents=1, **options):
    readings = [own + dict(offsets).get(sensor, 0) for sensor, own in enumerate(case.readings)]
    options |= case.model if given else {}
    return estimate(case.positions, readings, case.points, network={"agents": agents}, **options)


def nearest(case, sensor):
    return int(np.argsort(np.linalg.norm(case.positions - case.positions[sensor], axis=1))[1])


@both_kernels
def test_healthy_networks_have_no_suspects(given):
    results = [run(scenario(seed, size), given) for seed, size in enumerate([6, 10, 15, 25, 40, 80, 160])]
    assert not any(result.summary.suspects for result in results)
    assert np.std(results[-1].sensors.score) == pytest.approx(1, abs=0.15)


def test_the_score_is_the_leave_one_out_residual_in_std():
    sensors = run(scenario(1, 80, noise=0.3), given=True).sensors
    exact = (sensors.average - sensors.loo_mean) / sensors.loo_std
    np.testing.assert_allclose(sensors.score, exact, rtol=0.15)


@both_kernels
@pytest.mark.parametrize("offset", [8, -8, 1e6])
def test_a_broken_sensor_is_flagged_and_its_neighbours_are_not(given, offset):
    case = scenario(2, 60, family="wendland", noise=0.01)
    result = run(case, given, {17: offset})
    assert result.summary.suspects == ["17"]
    assert result.sensors.score[17] * np.sign(offset) > 5
    assert result.summary.left_out == ["17"]
    kept = run(case, given, {17: offset}, suspects={"leave_out": False})
    assert kept.summary.suspects == ["17"] and kept.sensors.used.all()


@both_kernels
def test_several_broken_sensors_do_not_hide_each_other(given):
    case = scenario(3, 70)
    broken = {5: 10, nearest(case, 5): 10, 20: -9, 41: 12, 60: 300}
    assert set(run(case, given, broken).summary.suspects) == set(map(str, broken))


@both_kernels
def test_of_two_sensors_at_one_place_only_the_broken_one_is_flagged(given):
    case = scenario(4, 50)
    case.positions[1], case.readings[1] = case.positions[0], case.readings[0] + 0.1
    assert run(case, given, {1: 9}).summary.suspects == ["1"]


@both_kernels
@pytest.mark.parametrize(("size", "offsets"), [(6, {2: 230}), (12, {2: 65, 7: -20}), (60, {2: 1e6, 9: 65})])
def test_a_sensor_stands_out_from_others_that_all_read_the_same(given, size, offsets):
    case = scenario(5, size)
    case.readings = [np.array([20.0])] * size
    result = run(case, given, offsets)
    assert result.summary.left_out == [*map(str, offsets)] and result.field.mean == pytest.approx(20)


@pytest.mark.parametrize(("level", "offset"), [(20.0, 1.0), (0.1, 0.1), (0.0, 50.0)])
def test_the_next_digit_and_a_lone_shower_are_no_faults_among_equal_readings(level, offset):
    case = scenario(5, 40)
    case.readings = [np.array([level])] * 40
    assert not run(case, False, {2: offset}).summary.suspects


def test_a_given_kernel_that_is_far_too_small_does_not_make_all_sensors_suspect():
    case = scenario(5, 100)
    case.model = {"kernel": case.model["kernel"] | {"variance": 0.013}, "noise": {"variance": 0.001}}
    assert not run(case, given=True).summary.suspects


@both_kernels
def test_the_verdict_does_not_depend_on_the_grouping(given):
    case, broken = scenario(6, 30), {3: 12, 22: -10}
    alone, apart = (run(case, given, broken, agents).sensors for agents in (1, 30))
    assert np.flatnonzero(apart.suspect).tolist() == [3, 22]
    np.testing.assert_allclose(apart.score, alone.score, atol=1e-5)


@both_kernels
def test_leaving_out_gives_the_answer_of_the_healthy_sensors_kernel_included(given):
    case = scenario(7, 50)
    result = run(case, given, {9: 15, 30: 1e9}, agents=4)
    summary, healthy = result.summary, [n for n in range(50) if n not in (9, 30)]
    assert summary.left_out == summary.suspects == ["9", "30"]
    assert summary.sensors_used == 48
    case.positions, case.readings = case.positions[healthy], [case.readings[n] for n in healthy]
    assert summary.kernel == run(case, given).summary.kernel
    exact = oracle.krige(summary.kernel, summary.noise, case.positions, case.readings, case.points)
    oracle.assert_matches(result.field, exact)


@pytest.mark.parametrize("mote", ["1", "16"])
def test_an_intel_mote_that_reads_15_degrees_high_is_found_and_the_map_restored(data, mote):
    places = {str(int(row[0])): row[1:] for row in np.loadtxt(data / "intel" / "mote_locs.txt")}
    readings = defaultdict(list)
    for line in (data / "intel" / "data_2004-03-05_0800-1200.txt").read_text().splitlines():
        _, time, _, sensor, temperature, *_ = line.split(" ")
        if time < "08:30" and temperature:
            readings[sensor].append(float(temperature))

    def mapped(offset, **options):
        values = [np.array(own) + offset * (sensor == mote) for sensor, own in readings.items()]
        options |= {"ids": list(readings), "network": {"agents": 3}, "predict": {"grid": [20, 15]}}
        return estimate([places[sensor] for sensor in readings], values, **options)

    broken, mended = mapped(15, suspects={"leave_out": False}), mapped(15)
    assert broken.summary.suspects == mended.summary.left_out
    # In the real readings, mote 21 stands out by over 4 std. Beside a fault that is barely clearer, it goes too.
    assert {mote} <= {*mended.summary.left_out} <= {mote, "21"}
    for other in {*mended.summary.left_out} - {mote}:
        del readings[other]
    clean = mapped(0)
    errors = [np.sqrt(np.mean((each.field.mean - clean.field.mean) ** 2)) for each in (mended, broken)]
    assert errors[0] < min(0.3, errors[1] / 3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_a_tight_cluster_with_no_noise_overflows_nothing(seed):
    random = np.random.default_rng(seed)
    positions = random.random((60, 3))
    positions[30:] *= 0.01
    kernel = {"family": "melkumyan", "variance": 1.0, "support": 0.5}
    result = estimate(
        positions,
        random.normal(0, 1, 60),
        [[0, 0, 0]],
        kernel=kernel,
        noise={"variance": 0},
        network={"agents": 1},
    )
    assert np.isfinite(result.sensors.score).all()
