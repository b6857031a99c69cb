"""Times in several columns, and on local clocks."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

MOMENT = datetime(2021, 3, 4, 8, 30, tzinfo=UTC).timestamp()
BERLIN = ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize(
    ("header", "cells", "shift"),
    [
        ("YYYY MM DD hh mm", "2021 03 04 08 30", 0),
        ("YY MM DD hh mm", "21 3 4 8 30", 0),
        ("Year Month Day Hour Minute Second", "2021 3 4 8 30 1.5", 1.5),
        ("day month year hour min", "4 3 2021 8 30", 0),
        ("Jahr Monat Tag Stunde", "2021.0 3.0 4.0 24.0", 15.5 * 3600),
        ("YEAR MO DY HR", "2021 3 4 8", -1800),
        ("year month day", "2021 Mar 4", -8.5 * 3600),
        ("year month", "2021 3", -80.5 * 3600),
        ("year doy hhmm", "2021 63 830", 0),
        ("year month day time", "2021 3 4 08:30", 0),
        ("date hour", "2021-03-04 8", -1800),
        ("date hour minute", "04.03.2021 8 30", 0),
        ("YYYYMMDD HH", "20210304 24", 15.5 * 3600),
        ("MESS_DATUM", "2021030408", -1800),
    ],
)
def test_the_parts_make_one_time_and_none_is_offered_as_the_value(load, header, cells, shift):
    data = load(f"x {header} temp\n1 {cells} 5.5\n", start="2021-01-01")
    assert (data.time.tolist(), data.value.tolist()) == ([MOMENT + shift], [5.5])


@pytest.mark.parametrize(
    ("cells", "time"), [("2021,3,4,8,30", list("abcde")), ("4,3,2021-03-04,8,30", list("cde"))]
)
def test_columns_of_other_names_can_be_listed(load, cells, time):
    assert load(f"x,a,b,c,d,e,value\n1,{cells},5\n", time=time).time.tolist() == [MOMENT]


def test_a_part_that_is_missing_or_impossible_is_reported(load, refusal):
    head = "x,year,month,day,value\n1,2021,3,4,5\n"
    assert "1 row(s) with no time" in load(head + "2,2021,,4,6\n", start="2021-01-01").warnings[0]
    assert 'line 3: "2021-02-30"' in refusal(head + "2,2021,2,30,6\n", start="2021-01-01")


def test_a_reading_with_no_time_is_named_and_the_advice_keeps_the_others(load, follow):
    data = load("x,time,value\n1,2021-03-04 08:30,5\n2,,6\n")
    assert data.time is None and follow(data.warnings[0]).time.tolist() == [MOMENT]


def night(day, minutes):
    start = datetime(2021, *day, tzinfo=UTC) - timedelta(hours=3)
    return [start + timedelta(minutes=minutes * step) for step in range(6 * 60 // minutes)]


ORDERS = {
    "by time": lambda row: row[1],
    "by sensor": lambda row: row,
    "newest first": lambda row: -row[1].timestamp(),
    "by the clock": lambda row: (row[1].astimezone(BERLIN).replace(tzinfo=None, fold=0), row[1]),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("minutes", [60, 20])
@pytest.mark.parametrize("day", [(10, 31), (3, 28)])
def test_local_times_become_utc_through_both_changes_of_the_clock(load, day, minutes, order):
    rows = sorted(((x, at) for x in (1, 2) for at in night(day, minutes)), key=ORDERS[order])
    text = "".join(f"{x},{at.astimezone(BERLIN):%d.%m.%Y %H:%M},{at.timestamp()}\n" for x, at in rows)
    data = load("x,time,value\n" + text, timezone="Europe/Berlin")
    assert data.zoned and np.array_equal(data.time, data.value)
    assert ["summer time repeats" in warning for warning in data.warnings] == [True] * (day[0] == 10)


def test_a_time_that_summer_time_leaves_out_is_named(load):
    data = load("x,time,value\n1,2021-03-28 02:30,1\n", timezone="Europe/Berlin")
    assert data.time.tolist() == [datetime(2021, 3, 28, 1, 30, tzinfo=UTC).timestamp()]
    assert "1 time(s) lie in the hour that summer time leaves out" in data.warnings[0]


@pytest.mark.parametrize(
    "cell",
    [
        "2021-03-04T08:30Z",
        "2021-03-04 10:30+02:00",
        "04.03.2021 09:30 CET",
        "3/4/2021 3:30 AM -0500",
        "1614846600",
    ],
)
def test_a_time_that_states_its_zone_keeps_it(load, cell):
    text = f"x;time;value\n1;{cell};1\n"
    order = "dmy" if "CET" in cell else "mdy"
    data = load(text + "2;2021-03-04 17:30;2\n", timezone="Asia/Tokyo", date_order=order)
    assert data.time.tolist() == [MOMENT, MOMENT] and load(text, date_order=order).zoned


@pytest.mark.parametrize("cell", ["2021-03-04 09:30", "202103040930", "44259.3958333333", "4 Mar 2021 9:30"])
@pytest.mark.parametrize("zone", ["+01:00", 1, "Europe/Paris"])
def test_the_zone_applies_to_every_local_spelling_and_to_the_window(load, cell, zone):
    text = f"x,time,value\n1,{cell},1\n"
    assert load(text, timezone=zone, start="2021-03-04T09:30", end="2021-03-04T09:31").time.tolist() == [
        MOMENT
    ]
    assert not load(text).zoned


@pytest.mark.parametrize("zone", ["Berlin", "../../etc/passwd", "", "Europe"])
def test_an_unknown_zone_is_refused(refusal, zone):
    assert "is no time zone" in refusal("x,value\n1,2\n", timezone=zone)


@pytest.mark.parametrize("year", ["2,000", "2.000", "2\xa0000"])
def test_a_spreadsheet_may_have_grouped_the_digits_of_the_year(load, year):
    assert load(f"x;year;month;day;value\n1;{year};1;1;5\n").time.tolist() == [946684800]
