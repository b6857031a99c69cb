from datetime import UTC, date, datetime

import pytest

from fieldmesh.model.errors import InputError

AFTERNOON = datetime(2021, 3, 25, 14, 30, tzinfo=UTC).timestamp()


def log(*times, name="time"):
    return f"x;{name};value\n" + "".join(f"{at};{time};{at}\n" for at, time in enumerate(times))


@pytest.mark.parametrize(
    "cell",
    [
        "2021-03-25T14:30:00",
        "2021-03-25 14:30",
        "2021-03-25T14:30:00.000Z",
        "2021-03-25T16:30:00+02:00",
        "2021-03-25 14:30:00 UTC",
        "2021/03/25 09:00:00 -0530",
        "25/03/2021 14:30",
        "3/25/2021 2:30 PM",
        "25.03.21 14:30:00",
        "25 Mar 2021 14:30",
        "25-Mar-21 14:30",
        "March 25, 2021 2:30 pm",
        "Thu, 25 Mar 2021 14:30:00 GMT",
        "20210325T143000Z",
        "202103251430",
        "1616682600",
        "1616682600000",
        "44280.6041666667",
    ],
)
def test_every_spelling_gives_the_same_moment(load, cell):
    assert load(log(cell), start="2021-01-01").time.tolist() == [AFTERNOON]


@pytest.mark.parametrize(
    ("header", "cells", "keys"),
    [
        ("Date;Time", "25/03/2021;14:30", {}),
        ("Time;Date", "14:30;25/03/2021", {}),
        ("date;time", "2021-03-25;14:30", {"time": "time"}),
        ("date;time", "2021-03-25;14:30", {"time": "date"}),
        ("date;time", "20210325;14:30", {}),
        ("Tag;Uhr", "25.03.2021;14:30", {}),
        ("installed;a;b", "2001-01-01;2021-03-25;14:30", {"time": ["a", "b"]}),
        ("install date;timestamp", "2001-01-01;2021-03-25 14:30", {}),
    ],
)
def test_the_columns_of_the_date_and_the_time_of_day_are_found(load, header, cells, keys):
    assert load(log(cells, name=header), **keys).time.tolist() == [AFTERNOON]


def test_midnight_and_noon_are_right_on_both_clocks(load):
    data = load(log("3/25/2021 12:00 AM", "3/25/2021 12:00 PM", "3/25/2021 24:00"))
    assert ((data.time - AFTERNOON) / 3600).tolist() == [-14.5, -2.5, 9.5]


def test_the_window_includes_its_start_and_not_its_end(load):
    text = log(
        "2021-03-04T07:59:59", "2021-03-04T08:00:00", "2021-03-04T08:29:59.9", "2021-03-04T08:30:00", ""
    )
    data = load(text, start=datetime(2021, 3, 4, 8), end="2021-03-04T09:30:00+01:00")
    assert data.value.tolist() == [1, 2]
    assert data.warnings == ("Skipped 1 row(s) with no time (readings.csv, line 6).",)


def test_the_order_of_day_and_month_is_decided_from_the_whole_column(load):
    april = {"start": date(2021, 4, 1), "end": date(2021, 5, 1)}
    assert load(log("03/04/2021", "04/03/2021", "25/12/2021"), **april).value.tolist() == [0]
    assert load(log("03/04/2021", "04/03/2021", "12/25/2021"), **april).value.tolist() == [1]


def test_other_files_can_decide_the_order(load, write):
    write("a.csv", log("03/04/2021"))
    write("b.csv", log("13/04/2021"))
    data = load(readings="*.csv")
    assert data.time[1] - data.time[0] == 10 * 86400


def test_dates_that_stay_ambiguous_give_a_message(load):
    text = log("01/01/2021", "03/04/2021")
    with pytest.raises(InputError, match=r'line 3: "03/04/2021".*day or the month first.*data\.date_order'):
        load(text, start="2021-04-01")
    assert load(text, start="2021-04-01", date_order="dmy").value.tolist() == [1]
    without_window = load(text)
    assert without_window.time is None
    assert "data.date_order" in without_window.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (log("25/03/2021", "26/03/2021", "03/27/2021"), r'line 4: "03/27/2021".*no date in the order "dmy"'),
        (log("2021-03-04", "2021-02-30"), 'line 3: "2021-02-30".*is not a time'),
        (log("2021-03-04 25:00"), "is not a time"),
        (log("08:00"), "has no date"),
        (log("21-03-25"), "data.date_order"),
        (log("12.5"), "is not a time"),
        (log("2019", "2020"), "Write years and elapsed times as dates"),
        ("x,value\n1,2\n", "has no times"),
        (log("2020-03-04", "2020-03-05"), "run from 2020-03-04T00:00:00 to 2020-03-05T00:00:00"),
    ],
)
def test_a_window_that_cannot_be_applied_is_an_error(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text, start="2021-01-01")


@pytest.mark.parametrize(
    ("cells", "hours"),
    [
        (["2021-03-25 08.30", "25.03.2021 08.45.00"], [8.5, 8.75]),
        (["2021-03-25-08:15", "2021-03-25-13:30"], [8.25, 13.5]),
        (["44280.66666", "44280.70833"], [16 - 1 / 3600, 17]),
        (["44280.66667", "44280.33333"], [16, 8]),
        (["44280.6667", "44280.7083"], [16, 17]),
    ],
)
def test_dots_dashes_and_rounded_day_numbers_give_the_time_of_day(load, cells, hours):
    assert (load(log(*cells)).time - AFTERNOON) / 3600 + 14.5 == pytest.approx(hours, abs=1e-6)


def test_a_date_may_state_its_zone(load):
    data = load(log("2021-03-25-05:00", "2021-03-25+01:00"), timezone="Asia/Tokyo")
    assert ((data.time - AFTERNOON) / 3600 + 14.5).tolist() == [5, -1]
    assert load(log("2021-03-25-05:00")).zoned
