"""With no settings: faults leave the map and events stay, the scale is learnt, and the band holds."""

import csv
import tomllib
from pathlib import Path

import numpy as np
import pytest
from logs import coverage, rmse, said
from time_logs import log

from fieldmesh.runner import estimate, run
from fieldmesh.runner.cli.report import config_snippet

SAMPLES = Path(__file__).parent / "samples"
GRID = np.stack(np.meshgrid(*[np.linspace(5, 95, 19)] * 2), axis=-1).reshape(-1, 2)
PLAIN = {"transform": {"scale": "linear"}, "suspects": {"leave_out": False}, "band": {"calibrate": False}}


def b(places):
    x, y = places.T
    return np.sin(x / 22) * np.cos(y / 28) + 0.6 * np.sin((x + y) / 35)


def sample(name):
    table = np.loadtxt(SAMPLES / f"{name}.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    return table[:, :2], table[:, 2]


def mapped(sensors, readings, points=GRID, agents=1, **options):
    return estimate(sensors, readings, points, network={"agents": agents}, **options)


def network(seed, size=80, noise=0.15):
    random = np.random.default_rng(seed)
    sensors = 100 * random.random((size, 2))
    return sensors, random.normal(20 + 2 * b(sensors), noise)


def plume(places):
    return 30 * np.exp(-np.square(places - [40, 55]).sum(axis=1) / 150)


def interval_score(field, truth):
    beyond = np.maximum(field.lower - truth, 0) + np.maximum(truth - field.upper, 0)
    return np.mean(field.upper - field.lower + 40 * beyond)


def test_a_slipped_decimal_is_left_out_and_named_with_its_reading():
    sensors, readings = sample("one_outlier")
    result, worst = mapped(sensors, readings), np.abs(readings - 20).argmax()
    assert rmse(result.field.mean, 20 + 2 * b(GRID)) < 0.2
    assert result.summary.left_out == [str(worst)] and not result.summary.events
    assert said(result, f"reads {readings[worst]:.4g}") and said(result, "such as a fire")


@pytest.mark.parametrize("seed", range(3))
def test_an_eighth_in_another_unit_gives_the_map_of_the_others(seed):
    sensors, readings = network(seed)
    result = mapped(sensors, np.append(1.8 * readings[:10] + 32, readings[10:]))
    assert result.summary.left_out == [*map(str, range(10))]
    np.testing.assert_allclose(result.field.mean, mapped(sensors[10:], readings[10:]).field.mean, atol=0.05)


def test_a_tenth_that_is_mildly_wrong_costs_little():
    ratios = []
    for seed in range(5):
        sensors, readings = network(seed)
        readings[:8] += np.linspace(2, 7, 8)
        maps = mapped(sensors, readings), mapped(sensors[8:], readings[8:])
        ratios.append(np.divide(*(rmse(each.field.mean, 20 + 2 * b(GRID)) for each in maps)))
    assert np.median(ratios) < 1.4  # now and then three of them stand together, as an event's would


@pytest.mark.parametrize("seed", range(3))
def test_a_plume_stays_and_is_named_as_an_event_while_a_fault_elsewhere_goes(seed):
    sensors, readings = network(seed)
    readings += plume(sensors)
    remote = np.argmin(plume(sensors))
    keeping_all = mapped(*(np.delete(each, remote, axis=0) for each in (sensors, readings)), **PLAIN)
    readings[remote] = 85
    result, truth = mapped(sensors, readings), 20 + 2 * b(GRID) + plume(GRID)
    assert result.summary.left_out == [str(remote)]
    assert str(np.argmax(plume(sensors))) in result.summary.events[0].sensors
    assert rmse(result.field.mean, truth) < 1.15 * rmse(keeping_all.field.mean, truth)


def test_a_scale_on_which_part_of_an_event_would_be_a_fault_is_not_taken():
    sensors, readings = network(10)
    summary = mapped(sensors, readings + plume(sensors)).summary
    assert (summary.scale, summary.left_out, len(summary.events)) == ("linear", [], 1)


@pytest.mark.parametrize("seed", range(3))
def test_an_event_with_a_sharp_edge_does_not_pass_for_noise(seed):
    sensors, readings = network(seed)
    readings[np.argsort(-plume(sensors))[:6]] += 1500
    mean = mapped(sensors, readings, np.vstack([sensors, GRID])).field.mean
    np.testing.assert_allclose(mean[:80], readings, rtol=0.05)
    assert mean.max() < 3 * readings.max()


def test_a_gateway_whose_sensors_all_jump_is_named_and_left_out():
    sensors, readings = network(1)
    gateway = [f"g{int(x // 50)}{int(y // 34)}" for x, y in sensors]
    off = np.array(gateway) == "g01"
    agents = {name: [*map(str, np.flatnonzero(np.array(gateway) == name))] for name in sorted({*gateway})}
    result = mapped(sensors, readings + 10 * off, agents=agents)
    assert result.summary.left_out == [*map(str, np.flatnonzero(off))] and said(result, 'gateway "g01"')
    assert rmse(result.field.mean, 20 + 2 * b(GRID)) < 0.5


@pytest.mark.parametrize("agents", [2, 3, 5])
def test_a_slope_across_a_regular_grid_blames_no_gateway(agents):
    sensors = GRID[(GRID % 15 == 5).all(axis=1)] * [1, 0.9]
    readings = np.random.default_rng(0).normal(sensors[:, 0] / 5, 0.02)
    result = mapped(sensors, readings, agents=agents)
    assert not result.summary.left_out and not said(result, "gateway")


def test_a_wall_leaves_nobody_out_and_widens_the_band_along_it():
    sensors, readings = sample("wall")
    result = mapped(sensors, readings)
    wall = (sensors[readings < 22, 0].max() + sensors[readings > 22, 0].min()) / 2
    near, far = np.abs(GRID[:, 0] - wall) < 8, np.abs(GRID[:, 0] - wall) > 30
    assert not result.summary.left_out
    assert np.median(result.field.std[near]) > 2 * np.median(result.field.std[far])


def test_skewed_readings_get_the_log_scale():
    result, truth = mapped(*sample("skewed")), np.exp(2 + 2 * b(GRID))
    assert result.summary.scale == "log" and "transform.scale" in result.summary.fitted
    assert rmse(result.field.mean, truth) < 9 and result.field.lower.min() > 0


def test_the_linear_scale_wins_a_tie():
    assert {mapped(*network(seed)).summary.scale for seed in range(6)} == {"linear"}


def test_readings_of_no_and_yes_give_a_chance():
    result = mapped(*sample("presence"))
    field = result.field
    assert field.lower.min() >= 0 and field.upper.max() <= 1 and not result.summary.left_out
    assert rmse(field.mean, 1 / (1 + np.exp(-4 * b(GRID)))) < 0.15


def test_rain_is_never_negative_and_its_band_holds_where_it_pours():
    sensors, readings = network(2, 150)
    truth, readings = (np.square(each.clip(0)) for each in (2 * b(GRID), readings - 20))
    result, plain = mapped(sensors, readings.round(1)), mapped(sensors, readings.round(1), **PLAIN).field
    field, table = result.field, result.sensors
    assert np.median(table.loo_std[table.average == 0]) < 4 * np.median(table.loo_std[table.average > 0])
    assert field.lower.min() == 0 and field.mean.sum() == pytest.approx(truth.sum(), rel=0.05)
    assert ((field.lower <= truth) & (truth <= field.upper))[truth > np.quantile(truth, 0.8)].mean() > 0.88
    assert interval_score(field, truth) < 0.7 * interval_score(plain, truth)


def test_readings_below_a_limit_of_detection_are_not_taken_as_exact(tmp_path):
    sensors, readings = network(3, 120)
    limit, truth = round(np.quantile(readings, 0.45), 1), 20 + 2 * b(GRID)
    with open(tmp_path / "in.csv", "w", newline="") as file:
        values = [f"<{limit}" if value < limit else value for value in readings]
        csv.writer(file).writerows([("x", "y", "value"), *zip(*sensors.T, values, strict=True)])
    np.savetxt(tmp_path / "points.csv", GRID, delimiter=",", header="x,y", comments="")
    field = run(
        tmp_path / "in.csv", overrides=[f"predict.points={tmp_path}/points.csv", "network.agents=1"]
    ).field
    exact, below = mapped(sensors, np.maximum(readings, limit)).field, truth < limit
    assert rmse(field.mean[~below], truth[~below]) < 0.15
    assert rmse(field.mean[below], truth[below]) < 0.7 * rmse(exact.mean[below], truth[below])
    assert coverage(field, truth) > 0.85 > coverage(exact, truth)


def test_the_band_of_25_sensors_covers_at_the_sensors():
    given, truth = (
        np.loadtxt(SAMPLES / f"few_sensors{end}.csv", delimiter=",", skiprows=1) for end in ("", "_truth")
    )
    assert coverage(mapped(given[:, :2], given[:, 2], truth[:, :2]).field, truth[:, 2]) >= 0.88


def rough_hills(places, seed=0):
    random = np.random.default_rng(seed)
    hills = np.cos(places @ random.normal(0, 0.15, (2, 200)) + random.uniform(0, 7, 200)).sum(axis=1) / 10
    return 10 + b(places) + 1.5 * hills / (1 + np.exp(17 - places[:, 0] / 4))


def test_the_band_is_wide_in_hills_and_narrow_on_the_plain():
    covered, scores = [], []
    for seed in range(4):
        (sensors, _), truth = network(seed, 200), rough_hills(GRID, seed)
        readings = np.random.default_rng(0).normal(rough_hills(sensors, seed), 0.05)
        field, plain = (mapped(sensors, readings, **options).field for options in ({}, PLAIN))
        covered.append(((field.lower < truth) & (truth < field.upper))[GRID[:, 0] > 78])
        scores.append(interval_score(field, truth) / interval_score(plain, truth))
    assert np.mean(covered) > 0.88 and np.mean(scores) < 0.75


@pytest.mark.parametrize(
    "options", [{"agents": 7}, {"agents": 3, "consensus": "share"}, {"agents": 3, "consensus": "gossip"}]
)
def test_all_of_it_is_the_same_in_every_network_and_the_printed_lines_repeat_it(options):
    sensors, _ = network(5, 100)
    readings = np.exp(np.random.default_rng(0).normal(2 * rough_hills(sensors) - 19, 0.05))
    readings[3] = 1e4
    alone, shared = mapped(sensors, readings), estimate(sensors, readings, GRID, network=options)
    again = mapped(sensors, readings, **tomllib.loads("\n".join(config_snippet(alone.summary))))
    assert "3" in alone.summary.left_out and alone.summary.scale != "linear" and not again.summary.fitted
    for other in (shared, again):
        assert other.summary.left_out == alone.summary.left_out
        np.testing.assert_allclose(other.field.upper, alone.field.upper, rtol=1e-6)


def test_the_printed_lines_repeat_a_scale_that_a_faulty_reading_does_not_admit():
    sensors, readings = sample("skewed")
    readings[0] = -127
    first = mapped(sensors, readings)
    again = mapped(sensors, readings, **tomllib.loads("\n".join(config_snippet(first.summary))))
    assert first.summary.scale == "log" and first.summary.left_out == ["0"]
    np.testing.assert_allclose(again.field.upper, first.field.upper, rtol=1e-6)


def test_over_time_an_event_is_named_with_its_span_and_followed():
    case = log(6, 25, 60, counts=(1,))
    smoke = np.argsort(np.linalg.norm(case.positions - case.positions[0], axis=1))[:4]
    case.value[np.isin(case.sensor, smoke) & (case.step >= 40) & (case.step < 44)] += 200
    result = case.run({"time": {"step": "1h"}, "network": {"agents": 2}})
    (event,) = result.summary.events
    assert {*event.sensors} == {f"s{sensor}" for sensor in smoke} and not result.summary.suspects
    assert (event.start, event.end) == ("2021-03-02T16:00:00Z", "2021-03-02T20:00:00Z")
    assert result.series.mean[0, 41] > 150 and abs(result.series.mean[0, 48] - case.truth[0, 48]) < 5


def test_both_stations_that_see_a_release_stay_in(data):
    train, test = (
        np.loadtxt(data / "joker" / f"{name}.csv", delimiter=",", skiprows=1) for name in ("train", "test")
    )
    result = mapped(train[:, :2], train[:, 2], test[:, :2])
    assert result.sensors.used[np.argsort(train[:, 2])[-2:]].all()
    assert np.abs(result.field.median - test[:, 2]).mean() < 18
