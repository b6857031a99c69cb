"""One map of a span of time."""

from dataclasses import replace

import numpy as np
import pytest
from logs import DAY, SAMPLES, START, YEAR, coverage, in_summer, rmse, said, wave, with_summer_stations, year

from fieldmesh.agents.blueprint import Blueprint
from fieldmesh.agents.hosts.simulation import Simulation
from fieldmesh.runner import run
from fieldmesh.runner.traces.replay import replay_traces

KERNEL = {"kernel": {"family": "wendland", "variance": 4.0, "support": 2.0}}
GIVEN = KERNEL | {"noise": {"variance": 1.0}}


def test_a_day_with_its_cycle_gives_the_days_mean():
    points = SAMPLES / "day_points.csv"
    result = run(SAMPLES / "day.csv", overrides=[f"predict.points={points}"])
    truth = np.loadtxt(points, delimiter=",", skiprows=1)[:, 2]
    assert rmse(result.field.mean, truth) < 0.26
    assert 0.9 <= coverage(result.field, truth) <= 0.99
    assert result.summary.span == ("2024-06-01T00:00:00Z", "2024-06-01T23:00:00Z")
    assert said(result, "[time]")


def test_without_its_times_the_days_scatter_is_not_taken_for_the_averages_noise():
    points = SAMPLES / "day_points.csv"
    result = run(
        SAMPLES / "day.csv", overrides=[f"predict.points={points}", 'data.time=""', "network.agents=2"]
    )
    truth = np.loadtxt(points, delimiter=",", skiprows=1)[:, 2]
    assert rmse(result.field.mean, truth) < 0.28 and coverage(result.field, truth) > 0.85
    assert result.summary.span is None and said(result, "data.time")


@pytest.mark.parametrize("seed", range(4))
def test_a_pooled_noise_never_claims_more_scatter_than_the_averages_show(seed):
    log = replace(year(seed, 30 * DAY, sensors=20), time=None)
    log.value -= 0.9 * wave(log.positions)[log.sensor]
    result = log.run()
    assert result.summary.noise["variance"] / 13 <= 1.05 * result.sensors.average.var(ddof=1)


def test_stations_that_report_only_in_summer_give_the_years_mean():
    whole = year(1)
    full, partial = whole.run(), with_summer_stations(whole).run()
    assert rmse(partial.field.mean, full.field.mean) < 0.08
    assert coverage(partial.field, wave(whole.points)) > 0.9
    assert partial.summary.noise["variance"] == pytest.approx(1, rel=0.06)


def only_by_day(log):
    return log.where((log.sensor % 3 > 0) | (log.time % DAY < DAY / 2))


def fast_in_summer(log):
    return log.where(np.where(log.sensor % 3 == 0, in_summer(log), log.time % DAY == 0))


def at_their_own_hours(log):
    return with_summer_stations(replace(log, time=log.time + DAY * (log.sensor * 0.618 % 1)))


def with_a_stray_date(log):
    return with_summer_stations(replace(log, time=np.where(np.arange(len(log.time)) == 400, 0, log.time)))


def in_relays(log):
    """No record is whole, and each overlaps only with the next."""
    return log.where(np.abs((log.time - START) / YEAR - log.sensor % 6 / 5) < 0.17)


@pytest.mark.parametrize(
    ("step", "thin"),
    [
        (DAY / 8, only_by_day),
        (DAY / 8, fast_in_summer),
        (DAY, at_their_own_hours),
        (DAY, with_a_stray_date),
        (DAY, in_relays),
    ],
)
def test_uneven_records_of_any_kind_give_the_mean_of_the_span(step, thin):
    log = thin(year(2, step))
    error = log.run(**KERNEL).sensors.average - wave(log.positions)
    assert np.abs(error).max() < 0.45 and abs(error[::3].mean()) < 0.12


def test_the_averages_and_the_noise_equal_a_dense_two_way_fit():
    log = year(3, sensors=12)
    rng, day = np.random.default_rng(3), ((log.time - START) / DAY).astype(int)
    log.value += rng.normal(0, 5, 365)[day]
    keep = (day < 30) & ((rng.random(len(day)) < 0.7) | (day < 2) | (day > 27))
    log, day = log.where(keep), day[keep]
    design = np.hstack([np.eye(12)[log.sensor], np.eye(30)[day]])
    effects = np.linalg.lstsq(design, log.value)[0]
    result = log.run(**KERNEL)
    np.testing.assert_allclose(result.sensors.average, effects[:12] + effects[12:].mean(), atol=1e-7)
    squares = np.square(log.value - design @ effects).sum()
    assert result.summary.noise["variance"] == pytest.approx(squares / (len(day) - 41))


def test_even_records_keep_their_plain_averages():
    log = year(4, DAY / 3, sensors=10)
    np.testing.assert_allclose(log.run(**KERNEL).sensors.average, log.value.reshape(10, -1).mean(axis=1))


def test_where_there_is_no_common_effect_the_times_change_nothing():
    log = with_summer_stations(year(5, season=0))
    timed, untimed = log.run(**KERNEL), replace(log, time=None).run(**KERNEL)
    assert np.array_equal(timed.field.mean, untimed.field.mean) and not said(timed, "[time]")
    assert untimed.summary.span is None


def test_one_reading_each_on_different_days_is_left_as_it_is():
    log = year(6)
    log = log.where((log.time - START) / DAY == 9 * log.sensor)
    assert np.array_equal(log.run(**KERNEL).sensors.average, log.value)


def test_records_that_do_not_overlap_get_a_warning():
    log = year(7)
    assert said(
        log.where((log.sensor % 2 == 0) == (log.time < START + 90 * DAY + log.sensor % 2 * 9 * DAY)).run(
            **KERNEL
        ),
        "not of place",
    )
    assert not said(in_relays(log).run(**KERNEL), "not of place")


def test_a_spike_does_not_reach_the_other_sensors():
    log = year(8)
    log.value[365 + 180] = 1e9
    error = with_summer_stations(log).run(**KERNEL).sensors.average - wave(log.positions)
    assert np.abs(np.delete(error, 1)).max() < 0.4


def test_a_record_with_gaps_counts_for_less_where_places_differ_in_their_seasons():
    log = year(9)
    swing = 1.5 * np.sin(9 * log.positions[:, 0])
    log.value -= swing[log.sensor] * np.cos(2 * np.pi * (log.time - START) / YEAR)
    sensors = with_summer_stations(log).run(**KERNEL).sensors
    actual = np.mean(np.square(sensors.average - wave(log.positions))[::3])
    assert sensors.error[::3].mean() == pytest.approx(actual, rel=0.5) and sensors.error[1::3].max() < 0.01


def test_with_the_noise_given_the_effect_is_taken_out_too_and_without_one_times_change_nothing():
    log = with_summer_stations(year(10))
    assert np.abs(log.run(**GIVEN).sensors.average - wave(log.positions)).max() < 0.35
    steady = with_summer_stations(year(10, season=0))
    timed, untimed = steady.run(**GIVEN), replace(steady, time=None).run(**GIVEN)
    np.testing.assert_allclose(timed.field.mean, untimed.field.mean, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "sections",
    [{}, {"network": {"agents": 3, "consensus": "share"}}, {"noise": {"variance": 0.09}}],
    ids=["default", "share", "noise given"],
)
def test_a_third_of_the_sensors_report_only_by_day(sections):
    log = only_by_day(year(17, DAY / 24, sensors=60, season=0, years=5 / 365, noise=0.3))
    log.points = 0.1 + 0.8 * log.points
    assert rmse(log.run(**sections).field.mean, wave(log.points)) < 0.05


def test_neither_grouping_nor_loss_nor_replay_changes_the_map(tmp_path):
    log = with_summer_stations(year(11, sensors=9))
    alone = log.run(**KERNEL, network={"agents": 1})
    gossip = log.run(**KERNEL, network={"agents": 4, "consensus": "gossip"})
    each = log.run(**KERNEL, network={})
    lossy = log.run(tmp_path / "t.jsonl", **KERNEL, network={}, faults={"loss": 0.3})
    for other in (gossip, each):
        np.testing.assert_allclose(other.field.mean, alone.field.mean, atol=1e-5)
    assert np.array_equal(lossy.field.mean, each.field.mean)
    replayed = replay_traces([tmp_path / "t.jsonl"], tolerance=0.0)
    assert replayed.divergence is None and replayed.result.summary == lossy.summary


async def test_a_live_window_takes_out_the_effect_of_its_own_span():
    log = with_summer_stations(year(12, sensors=12))
    job, end = log.job(**KERNEL), START + 200 * DAY
    blueprint = Blueprint(job.blueprint.roster, job.blueprint.model, window=150 * DAY)
    async with Simulation(blueprint, job.readings) as network:
        await network.settle()
        await network.renew(0, end)
        reports = (await network.settle()).values()
    average = np.concatenate([each.average for each in reports])[
        np.argsort(np.concatenate([each.sensors for each in reports]))
    ]
    season = -9 * np.cos(2 * np.pi * np.arange(50, 200) / 365).mean()
    np.testing.assert_allclose(average, wave(log.positions) + season, atol=0.4)


def on_weekdays(log):
    log.value += 6 * ((log.time - START) // DAY % 7 < 5) - 6 * 5 / 7
    return log.where((log.sensor % 3 > 0) | ((log.time - START) // DAY % 7 < 5))


def in_every_summer(log):
    return log.where((log.sensor % 3 > 0) | (np.abs((log.time - START) % YEAR - YEAR / 2) < 50 * DAY))


@pytest.mark.parametrize(
    ("step", "years", "thin"),
    [(DAY, 3, on_weekdays), (5 * DAY, 30, in_every_summer), (YEAR / 12, 1, in_every_summer)],
)
def test_cycles_shorter_than_a_bin_and_readings_further_apart_count_rightly(step, years, thin):
    log = thin(year(13, step, sensors=24, years=years, noise=0.1))
    assert np.abs(log.run(**KERNEL).sensors.average - wave(log.positions)).max() < 0.3


def test_a_spell_in_which_all_sensors_report_faster_counts_for_no_more():
    log = year(14, DAY, sensors=12)
    log = log.where(in_summer(log) | ((log.time - START) % (7 * DAY) == 0))
    assert np.mean(log.value) > wave(log.positions).mean() + 4
    assert abs(np.mean(log.run(**KERNEL).sensors.average - wave(log.positions))) < 0.25


def test_a_long_break_of_all_sensors_is_named_and_a_stray_date_is_none():
    log = year(15, sensors=12)
    assert said(log.where(~in_summer(log)).run(**KERNEL), "No sensor reported for 27% of the span")
    assert not said(with_a_stray_date(log).run(**KERNEL), "No sensor reported")


def test_part_records_that_cannot_be_made_whole_get_a_warning():
    log = year(16)
    north = log.positions[log.sensor, 1]
    assert not said(log.where((north < 0.66) | in_summer(log)).run(**KERNEL), "only part of the span")
    log.value -= 6 * north * np.cos(2 * np.pi * (log.time - START) / YEAR)
    assert said(log.where((north < 0.66) | in_summer(log)).run(**KERNEL), "only part of the span")


@pytest.mark.parametrize(("start", "code"), [(0, "faulty_sensors"), (20, "stuck_readings")])
def test_a_sensor_that_is_stuck_for_all_or_part_of_the_span_does_not_move_the_map(start, code):
    log = year(0, DAY / 24, sensors=20, season=0, years=2 / 365, noise=0.2)
    sound, own = log.where(log.sensor != 3).run(), np.flatnonzero(log.sensor == 3)
    log.value[own[start:]] = log.value[own[start]]
    result = log.run()
    assert result.summary.notices[0].code == code and result.summary.notices[0].sensors == ["3"]
    assert rmse(result.field.mean, sound.field.mean) < 0.05


def test_a_sensor_that_rounds_a_still_field_is_not_stuck():
    log = year(0, 60, sensors=12, season=0, years=1 / 365 / 24, noise=0.05)
    log.value = np.where(log.sensor == 3, np.round(log.value[log.sensor == 3].mean()), log.value.round(1))
    assert not log.run().summary.suspects
