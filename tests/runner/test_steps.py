from datetime import UTC, datetime

import numpy as np
import pytest
from time_logs import HOUR, START, log
from time_oracle import TERMS

from fieldmesh.model.clock import MONTH, Clock, TimeSettings, zone_of
from fieldmesh.model.errors import InputError, LimitError
from fieldmesh.runner import run
from fieldmesh.runner.cli.report import config_snippet
from fieldmesh.runner.scene import scene_of
from fieldmesh.runner.traces.replay import replay_traces
from fieldmesh.views.words import step_name

HOURLY = {"time": {"step": "1h"}}


def regular(steps=48, spacing=HOUR, start=START):
    case = log(1, 5, steps, counts=(1,))
    case.time = start + spacing * case.step
    return case


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("10min", 600),
        ("1h", 3600),
        ("1.5 hours", 5400),
        ("1d", 86400),
        ("90", 90),
        ("2 years", 24 * MONTH),
        (0.5, 0.5),
    ],
)
def test_lengths_of_time(text, seconds):
    assert TimeSettings(step=text).step == seconds


def test_a_reading_on_the_edge_of_a_step_belongs_to_the_later_one():
    assert Clock(0.1).number([0.3, START + 0.7, -0.05]).tolist() == [3, int(10 * START) + 7, -1]


@pytest.mark.parametrize(("spacing", "jitter", "step"), [(420, 0, 420), (147, 4, 150), (86400, 900, 86400)])
def test_auto_is_the_usual_spacing(spacing, jitter, step):
    case = regular(spacing=spacing)
    case.time += jitter * np.random.default_rng(0).standard_normal(len(case.time))
    job = case.keep(np.arange(len(case.time)) % 9 > 0).job({"time": {"step": "auto"}})
    assert job.blueprint.model.settings.time.step == step and "usual spacing" in job.data.notes[-1]


@pytest.mark.parametrize(
    ("rows", "date"),
    [
        ([3], "1970-01-01"),
        ([3], "2099-12-31"),
        ([3], "2012-03-01"),
        (range(30), "2000-01-01"),
        ([3], "2021-08-03"),
    ],
)
def test_stray_dates_are_skipped_and_named(rows, date):
    case = regular()
    case.time[rows] = np.datetime64(date, "s").astype(float)
    job = case.job(HOURLY)
    assert len(job.data.value) == 240 - len(rows) and np.ptp(job.data.time) == 47 * HOUR
    assert (
        f"Skipped {len(rows)} reading(s) with stray dates, " in job.notices[0].text
        and date in job.notices[0].text
    )


def test_two_campaigns_a_year_apart_are_both_kept():
    case = regular()
    case.time[case.step > 40] += 365 * 24 * HOUR
    assert not case.job(HOURLY).notices


@pytest.mark.parametrize(
    ("day", "said"),
    [("2021-03-27", "2021-03-28T02:00 is missing"), ("2021-10-30", "2021-10-31T02:00 comes twice")],
)
def test_summer_time_in_times_with_no_zone_is_named(day, said):
    case = regular(start=np.datetime64(day, "s").astype(float))
    assert not case.job(HOURLY).notices
    hour = (case.time - case.time.min()) / HOUR
    case.time += HOUR * (hour >= 26) if "missing" in said else -HOUR * (hour >= 27)
    (warning,) = case.job(HOURLY).notices
    assert said in warning.text and "data.timezone" in warning.text


def test_too_many_steps_are_refused_with_a_step_that_works():
    case = regular(spacing=86400)
    with pytest.raises(LimitError, match=r'4,060,801 steps of 1s .* time.step = "5s"'):
        case.job({"time": {"step": 1}})
    case.job({"time": {"step": "5s"}})
    with pytest.raises(LimitError, match=r"1,000 points × 67,681 steps.*coarser step"):
        case.job({"time": {"step": "1min"}}, np.zeros((1000, 2)))
    with pytest.raises(LimitError, match=r"Shorten time.ahead"):
        case.job({"time": {"step": "1h", "ahead": "90000d"}})
    with pytest.raises(LimitError, match=r"1970-01-01.* Is one of them wrong"):
        case.job({"time": {"step": "1min"}}, np.zeros((1, 2)), np.zeros(1))


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"kernel": {"support": 3}}, "kernel.support does not go with"),
        ({"transform": {"scale": "angle"}}, "a direction is two fields"),
        ({"mean": {"kind": "poisson", "mesh": "sensors", "source": 0, "boundary": 0}}, "sensors of one map"),
        ({"mean": {"kind": "spline", "knots_per_axis": [4, 4]}}, "a few parameters"),
        ({"time": {"step": "1 fortnight"}}, "no length of time"),
        ({"time": {"step": 0}}, "milliseconds"),
        ({"time": {"terms": TERMS[-1:]}}, "there is no field"),
        ({"time": {"terms": [TERMS[0] | {"space": "askee"}]}}, 'Did you mean "askey"'),
        ({"time": {"terms": [TERMS[0] | {"space": "own"}]}}, "has no support"),
        ({"time": {"terms": [TERMS[0] | {"time": "constant"}]}}, "has no scale"),
    ],
)
def test_what_cannot_work_is_refused_with_its_reason(settings, reason):
    with pytest.raises(InputError, match=reason):
        regular().job(HOURLY | settings)


def test_readings_with_no_times_are_refused():
    case = regular()
    case.time = None
    with pytest.raises(InputError, match="needs the time of each reading"):
        case.job(HOURLY)


@pytest.mark.parametrize(
    ("dates", "months"),
    [
        (np.arange("2024-06", "2027-06", dtype="M8[M]"), 1),
        (np.arange("2024-07", "2024-10", dtype="M8[M]"), 1),
        (np.arange("2024-06", "2027-06", dtype="M8[M]").astype("M8[D]") - 1, 1),
        (np.arange("1950-01", "1960-01", 3, dtype="M8[M]"), 3),
        (np.arange("2021", "2024", dtype="M8[Y]"), 12),
    ],
    ids=["firsts", "two of 31 days", "ends", "quarters", "years"],
)
def test_auto_finds_calendar_months_and_gives_each_a_step(dates, months):
    case = regular(steps=len(dates))
    case.time = dates[case.step].astype("M8[s]").astype(float)
    result = case.run(case.given() | {"time": case.given()["time"] | {"step": "auto"}})
    assert result.summary.time["step"] == months * MONTH and (result.series.count == 1).all()
    assert np.array_equal(result.steps, dates.astype("M8[M]").astype("M8[s]").astype(float))


def test_readings_every_30_days_keep_that_step():
    job = regular(steps=24, spacing=30 * 24 * HOUR).job({"time": {"step": "auto"}})
    assert job.config.settings.time.step == 30 * 24 * HOUR


@pytest.mark.parametrize(
    "zone", ["Europe/Rome", "America/Sao_Paulo", "America/Havana", "Pacific/Kiritimati", "-09:30"]
)
def test_days_months_and_years_are_those_of_the_zones_calendar(zone):
    times = datetime(2017, 1, 1, tzinfo=UTC).timestamp() + 1800 * np.arange(2 * 24 * 400)
    dates = np.array([datetime.fromtimestamp(time, zone_of(zone)).date() for time in times.tolist()], "M8[D]")
    for step, unit in (("1d", "D"), ("1mo", "M"), ("1y", "Y")):
        clock = TimeSettings(step=step, timezone=zone).clock
        numbers = clock.number(times)
        assert np.array_equal(numbers, dates.astype(f"M8[{unit}]").astype(int))
        first = np.flatnonzero(np.diff(numbers)) + 1
        assert np.array_equal(clock.start(numbers[first]), times[first])


@pytest.mark.parametrize("consensus", ["tree", "share"])
def test_a_daily_mean_is_of_the_local_day_when_clocks_change(tmp_path, consensus):
    hours = [
        hour
        for hour in np.arange("2024-03-29T00", "2024-04-03T00", dtype="M8[h]")
        if str(hour) != "2024-03-31T02"
    ]
    rows = [f"{x},{x},{hour}:30,{int(str(hour)[8:10]) + x / 8}" for x in range(4) for hour in hours]
    (tmp_path / "in.csv").write_text("\n".join(["sensor,x,time,value", *rows]))
    (tmp_path / "at.csv").write_text("x,time\n0,2024-04-01 00:10\n0,2024-03-31 23:50\n")
    (tmp_path / "run.toml").write_text(
        f"""
        data = {{ readings = "in.csv", timezone = "Europe/Rome" }}
        network = {{ agents = 2, consensus = "{consensus}" }}
        predict.points = "at.csv"
        noise.variance = 1e-6
        time.step = "1d"
        time.terms = [{{ variance = 100, space = "askey", support = 9, time = "exponential", scale = "1d" }}]
        """
    )
    result = run(tmp_path / "run.toml", trace=tmp_path / "t.jsonl")
    assert result.series.count[0].tolist() == [24, 24, 23, 24, 24]
    assert result.series.average[0].tolist() == [29, 30, 31, 1, 2]
    assert np.diff(result.steps).tolist() == [24 * HOUR, 24 * HOUR, 23 * HOUR, 24 * HOUR]
    assert np.array_equal(result.field.time, result.steps[[3, 2]])
    np.testing.assert_allclose(result.field.mean, [1, 31], atol=1e-3)
    assert 'timezone = "Europe/Rome"' in config_snippet(
        result.summary.model_copy(update={"fitted": ["time.terms"]})
    )
    assert step_name(scene_of(result), result.steps[3]) == "2024-04-01"
    assert np.array_equal(replay_traces([tmp_path / "t.jsonl"], tolerance=0).result.steps, result.steps)
