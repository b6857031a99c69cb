import pytest
from surveys import CLEAN, IDS, VALUES, flags_in, is_the_survey, lines


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("WELL_DEPTH,GEOCODE", "1{at},25143850{at}7"),
        ("row,parcel", "{at},7{at}3917"),
        ("elevation,Year", "1{at}.5,2021"),
        ("STATE_CODE,POC,DAILY_OBS_COUNT", "06,1,2{at}"),
        ("district,battery", "00{at},3.{at}1"),
    ],
)
def test_the_message_suggests_a_measured_column_and_its_flag_works(refusal, follow, names, cells):
    message = refusal(lines(f"lat,lon,{names},As", "{lat},{lon}," + cells + ",{value}"))
    assert flags_in(message) == ["data.value=As"] and is_the_survey(follow(message))


@pytest.mark.parametrize(
    "name", ["PM2.5 (µg/m³)", "Tom's gauge", "true", "2.5", "nan", "$HOME `x`", "a=b", "[NO2]"]
)
def test_the_flag_works_whatever_the_column_is_called(refusal, follow, name):
    assert is_the_survey(follow(refusal(lines(f"lat,lon,id,depth,{name}", "{lat},{lon},{id},1,{value}"))))


@pytest.mark.parametrize("key", ["fid", "OBJECTID", "record_id"])
def test_a_key_of_the_rows_is_not_offered(load, key):
    assert is_the_survey(load(lines(f"{key},lat,lon,zinc", "{at},{lat},{lon},{value}")))


def test_a_sparse_column_is_offered(refusal):
    rows = "".join(f"{at} 1.5 {'MM' if at < 900 else 2.5}\n" for at in range(901))
    assert '"WSPD", "TIDE"' in refusal("x WSPD TIDE\n" + rows)


@pytest.mark.parametrize(
    "header",
    [
        "SAMPLE_ID",
        "IDStation",
        "StationID",
        "id_sensor",
        "STATIONS_ID",
        "numer_sta",
        "NUM_POSTE",
        "Borehole No.",
        "stid",
    ],
)
def test_ids_are_found_under_many_names(load, header):
    data = load(CLEAN.replace("sensor", header))
    assert is_the_survey(data) and list(data.ids) == IDS


@pytest.mark.parametrize("ids", [[1, 2, 3] * 4, range(12)])
def test_sample_ids_that_do_not_name_places_are_passed_over(load, ids):
    data = load("sample_id,x,value\n" + "".join(f"{one},{at // 3},1\n" for at, one in enumerate(ids)))
    assert data.sensor.tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3]


@pytest.mark.parametrize(
    ("header", "cells", "name", "unit"),
    [
        ("Temp (°C)", "{value}", "Temp", "°C"),
        ("NO2 [µg/m3]", "{value}", "NO2", "µg/m3"),
        ("rain_mm", "{value}", "rain", "mm"),
        ("temp_c", "{value}", "temp", "°C"),
        ("Humidity %", "{value}", "Humidity", "%"),
        ("Nitrate (as N)", "{value}", "Nitrate (as N)", ""),
        ("vitamin_c", "{value}", "vitamin_c", ""),
        ("As\n,,ug/l", "{value}", "As", "ug/l"),
        ("Rn\n,,Becquerel", "{value}", "Rn", "Becquerel"),
        ("Level\n[deg],[deg],[m a.s.l.]", "{value}", "Level", "m a.s.l."),
        ("NO2,UNITS", "{value},ppb", "NO2", "ppb"),
        ("value,parameter,unit", "{value},pm25,µg/m³", "pm25", "µg/m³"),
        ("temp,unit,temp_unit", "{value},metric,K", "temp", "K"),
        ("Temp", "{value} °C", "Temp", "°C"),
    ],
)
def test_the_unit_comes_from_the_name_the_row_below_it_a_column_or_the_cells(load, header, cells, name, unit):
    data = load(lines("lon,lat," + header, "{lon},{lat}," + cells))
    assert (data.value.tolist(), data.name, data.unit, data.warnings) == (VALUES, name, unit, ())


def test_a_unit_that_is_set_comes_first(load):
    assert load("x,Temp (°C)\n1,2\n", unit="K").label == "Temp (K)"


def test_the_row_of_units_is_counted_and_can_be_read_as_data(load, refusal):
    text = "x,value\nm,°C\n1,2\n"
    assert load(text).cleaned == {"units_row": 1}
    assert 'line 2: "°C" in column "value" is not a number' in refusal(text, units_row=False)


@pytest.mark.parametrize("cell", ["MM", "NA", "M", "-"])
def test_a_first_row_with_a_missing_value_is_no_row_of_units(load, write, cell):
    write("sensors.csv", "id,x\nC,1\nK,2\n")
    data = load(f"id,value\nC,{cell}\nK,5\n", sensors="sensors.csv")
    assert (data.unit, data.cleaned) == ("", {}) and "1 row(s) with a missing value" in data.warnings[0]


def test_each_reading_has_the_error_of_its_row_or_its_sensor(load, write, refusal):
    data = load("x,t,sd\n1,10,0.5\n2,NA,9\n3,30,2\n4,40,\n", error="sd")
    assert (data.value.tolist(), data.error.tolist()) == ([10, 30, 40], [0.5, 2, 2])
    assert "1 reading(s) have no error, and were given the largest, 2" in data.warnings[1]
    write("sensors.csv", "id,x,sd\na,1,0.1\nb,2,3\n")
    assert load("id,t\nb,1\na,2\nb,3\n", sensors="sensors.csv", error="sd").error.tolist() == [3, 0.1, 3]
    assert load("x,value,sd\n1,10,0.5\n").error is None
    assert 'line 2: "-1" in column "sd" is negative' in refusal("x,t,sd\n1,10,-1\n", error="sd")
    assert 'no column "std" (data.error)' in refusal("x,t,sd\n1,10,1\n", error="std")
    assert "data.error" in refusal("id,t\nb,1\n", sensors="sensors.csv", error="std")


def test_a_height_that_is_mapped_because_the_readings_hold_no_numbers_gets_a_warning(load, follow):
    data = load(lines("station,lon,lat,elevation,rain", "{id},{lon},{lat},{value},{at}~{at}.5"))
    assert is_the_survey(data) and '"rain" holds no plain numbers' in data.warnings[0]
    assert not follow(data.warnings[0]).warnings


def test_beside_one_measured_column_the_elevation_is_offered_as_a_covariate(case, load):
    data = load(case("elevation.csv"))
    assert (data.name, list(data.candidates), data.candidates["elevation"][0]) == (
        "temperature",
        ["elevation"],
        2411,
    )


def test_no_column_that_gives_the_answer_away_or_varies_within_a_sensor_is_a_candidate(load):
    header = "id,x,value,fahrenheit,rank_down,value_max,rh,zip code,gappy,Soil Depth (cm)\n"
    rows = [
        f"S{at},{at},{value},{round(1.8 * value + 32)},{-(value // 5)},{at % 5},"
        f"{at + again},{at % 4},{at % 3 or ''},{at % 7}\n"
        for at, value in enumerate(VALUES)
        for again in (0, 1)
    ]
    assert list(load(header + "".join(rows)).candidates) == ["soil_depth"]
