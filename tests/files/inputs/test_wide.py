import pytest
from surveys import IDS, LAT, LON, ROWS, VALUES, lines

DAYS = ["2021-03-04", "2021-03-05", "2021-03-06"]
LONG = sorted(
    (lon, lat, 1614816000.0 + 86400 * day, round(value + day, 3))
    for _, lon, lat, value in ROWS
    for day in range(3)
)


def wide(names=IDS, first="time", times=DAYS, delimiter=",", above=()):
    rows = [[time, *(round(value + day, 3) for value in VALUES)] for day, time in enumerate(times)]
    return "".join(delimiter.join(map(str, row)) + "\n" for row in [[first, *names], *above, *rows])


def stations(write, ids=IDS, header="station,lat,lon"):
    rows = list(zip(ids, LON, LAT, VALUES, strict=True))
    return write("stations.csv", lines(header, "{id},{lat},{lon}", rows)).name


def long_form(data):
    lon, lat = data.sites.coordinates[data.sensor].T.tolist()
    return sorted(zip(lon, lat, data.time.tolist(), data.value.tolist(), strict=True))


NUMBERS = [f"{7100 + at:05}" for at in range(12)]


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        (wide(), IDS),
        (wide(delimiter=";").replace(".", ","), IDS),
        (wide(delimiter=" "), IDS),
        ("Hourly means\n\n" + wide(first="Tag"), IDS),
        (wide(first=""), IDS),
        (wide(NUMBERS), NUMBERS),
        (wide(NUMBERS, first=""), NUMBERS),
        (wide(NUMBERS, first="Zeit"), NUMBERS),
        (wide(NUMBERS, first="date"), [one.lstrip("0") for one in NUMBERS]),
        (wide(["X" + one for one in NUMBERS]), NUMBERS),
        (wide([one.lower() for one in IDS]), IDS),
        (wide([f"{one}_temp" for one in IDS]), IDS),
        (wide([f"PM2.5 - {one}" for one in IDS]), IDS),
        (wide([f"Well {at}" for at in range(12)]), [f"Well {at}" for at in range(12)]),
        (wide(first="year,month,day", times=[day.replace("-", ",") for day in DAYS]), IDS),
        (wide(NUMBERS, first="year,month,day", times=[day.replace("-", ",") for day in DAYS]), NUMBERS),
        (wide(NUMBERS, first="date,time", times=[day + ",00:00" for day in DAYS]), NUMBERS),
    ],
    ids=range(17),
)
def test_a_column_for_each_sensor_gives_what_the_long_table_gives(load, write, text, ids):
    data = load(text, sensors=stations(write, ids))
    assert (long_form(data), list(data.ids)) == (LONG, ids)


@pytest.mark.parametrize("text", [wide([f"{one} (°C)" for one in IDS]), wide(above=[["", *["°C"] * 12]])])
def test_the_unit_of_the_columns_is_kept(load, write, text):
    data = load(text, sensors=stations(write))
    assert (long_form(data), data.unit) == (LONG, "°C")


def test_the_columns_may_be_headed_by_the_names_in_the_list_rather_than_its_ids(load, write):
    write("stations.csv", lines("id,name,lat,lon", "{at},{id},{lat},{lon}"))
    assert long_form(load(wide(), sensors="stations.csv")) == LONG


@pytest.mark.parametrize("first", ["station", "time", ""])
def test_positions_may_stand_in_rows_below_the_ids(load, first):
    assert long_form(load(wide(first=first, above=[["lat", *LAT], ["lon", *LON]]))) == LONG


def test_a_column_for_each_day_is_read_unless_one_is_chosen(load):
    rows = [
        (one, lon, lat, ",".join(str(round(value + day, 3)) for day in range(3)))
        for one, lon, lat, value in ROWS
    ]
    text = lines("station,lat,lon," + ",".join(DAYS), "{id},{lat},{lon},{value}", rows)
    assert long_form(load(text)) == LONG
    assert load(text, value=DAYS[0]).value.tolist() == VALUES


def test_years_are_stacked_only_when_asked(load):
    data = load("x,y,2020,2021\n1,2,3,4\n", wide=True)
    assert (data.value.tolist(), data.time[1] - data.time[0]) == ([3, 4], 366 * 86400)


def test_gaps_and_columns_that_the_list_lacks_are_reported(load, write):
    text = wide([*IDS[:-1], "ghost"]).replace(f",{VALUES[0]},", ",,")
    data = load(text, sensors=stations(write))
    assert len(data.value) == 32
    assert "1 row(s) with a missing value (readings.csv, line 2)" in data.warnings[0]
    assert '3 row(s) of sensors with no position: "ghost"' in data.warnings[1]


def test_a_bad_cell_is_named_by_its_own_line_and_column(refusal, write):
    text = wide().replace(f",{round(VALUES[4] + 1, 3)},", ",oops,")
    assert 'line 3: "oops" in column "S4" is not a number' in refusal(text, sensors=stations(write))


def test_of_several_quantities_one_is_asked_for(refusal, follow, write):
    text = "time,S0_rh,S0_temp,S1_rh,S1_temp\n2021-03-04,50,1,60,2\n"
    data = follow(refusal(text, sensors=stations(write)), sensors="stations.csv")
    assert (data.name, data.value.tolist()) == ("rh", [50, 60])


@pytest.mark.parametrize("name", ["stations.csv", "the sites.txt"])
def test_alone_it_is_refused_with_the_flag_for_the_list_beside_it(refusal, follow, write, tmp_path, name):
    (tmp_path / stations(write)).rename(tmp_path / name)
    write("other.csv", "id,lat,lon\na,1,2\n")
    assert long_form(follow(refusal(wide()))) == LONG


def test_a_column_that_numbers_the_rows_does_not_hide_that_a_table_is_wide(load, write):
    write("list.csv", lines("station,lon,lat", "{id},{lon},{lat}"))
    text = f"id,time,{','.join(IDS)}\n1,2021-03-04,{','.join(map(str, VALUES))}\n"
    data = load(text, sensors="list.csv")
    assert (data.value.tolist(), data.warnings) == (VALUES, ())


def test_two_columns_for_one_sensor_are_not_averaged(refusal, write):
    write("list.csv", lines("station,lon,lat", "{id},{lon},{lat}"))
    text = "time,S0,S1,S0,S1\n2021-03-04,20,21,55,60\n"
    assert 'several columns for the sensors "S0", "S1"' in refusal(text, sensors="list.csv")
