import numpy as np
import pytest
from time_logs import HOUR, START, log
from time_oracle import TERMS

from fieldmesh.model.clock import Clock, TimeSettings
from fieldmesh.model.errors import InputError, LimitError

HOURLY = {"time": {"step": "1h"}}


def regular(steps=48, spacing=HOUR, start=START):
    case = log(1, 5, steps, counts=(1,))
    case.time = start + spacing * case.step
    return case


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("10min", 600), ("1h", 3600), ("1.5 hours", 5400), ("1d", 86400), ("90", 90), (0.5, 0.5)],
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
        ({"time": {"step": "1 month"}}, "no length of time"),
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


def test_months_that_share_a_step_are_named_and_the_advice_parts_them():
    case = regular(steps=240)
    case.time = (np.datetime64("2000-01") + case.step).astype("datetime64[s]").astype(float)
    (warning,) = case.job({"time": {"step": "auto"}}).data.notices
    assert "hold two months" in warning.text and 'time.step = "4w"' in warning.text
    assert len(set(Clock(28 * 24 * HOUR).number(case.time))) == 240
    assert not case.job({"time": {"step": "4w"}}).data.notices
    assert not regular(steps=240, spacing=24 * HOUR).job({"time": {"step": "30d"}}).data.notices
