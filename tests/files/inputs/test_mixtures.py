import numpy as np
import pytest
from surveys import flags_in, is_the_survey, lines

from fieldmesh.files.inputs.readings import load_dataset
from fieldmesh.files.inputs.settings import DataSettings

PLACE = "{id},{lon},{lat},2021-03-04"


@pytest.mark.parametrize(
    ("name", "ours", "other"), [("_field", "air", "rh"), ("Polluant", "NO2", "O3"), ("n", 8, 9)]
)
def test_quantities_that_share_a_column_are_found_under_any_name(refusal, follow, name, ours, other):
    rows = f"{PLACE},ok,{ours},{{value}}\n{PLACE},ok,{other},6{{at}}"
    message = refusal(lines(f"sensor,lon,lat,time,status,{name},value", rows))
    assert f'column "{name}"' in message and is_the_survey(follow(message))


def test_repeats_and_twin_instruments_are_no_mixture(load):
    rows = f"{PLACE},A,{{value}}\n{PLACE},B,15"
    assert not load(lines("sensor,lon,lat,time,channel,value", rows)).warnings
    rows = f"{PLACE}T02:00,night,{{value}}\n{PLACE}T14:00,day,6{{at}}"
    assert not load(lines("sensor,lon,lat,time,phase,value", rows)).warnings


def test_twin_instruments_with_a_small_steady_bias_are_no_mixture(load):
    rows = "".join(f"S{at},{at},2021-03-04,{twin},{at + twin / 10}\n" for at in range(30) for twin in (1, 2))
    assert len(load("sensor,x,time,poc,value\n" + rows).value) == 60


def test_the_commonest_quantity_is_offered_first_and_all_can_be_taken(load, refusal, follow):
    text = "x,parameter,value\n1,co,1\n1,pm25,20\n2,pm25,30\n3,no2,\n4,no2,\n5,no2,\n"
    assert 'has "pm25", "co".' in refusal(text) and follow(refusal(text)).value.tolist() == [20, 30]
    assert load(text, where={"parameter": []}).value.tolist() == [1, 20, 30]
    assert load(text, where={"parameter": ["co", "no2"]}).value.tolist() == [1]


def test_files_of_one_quantity_each_are_a_mixture(refusal, write):
    write("a.csv", "x,parameter,value\n1,no2,1\n")
    write("b.csv", "x,parameter,value\n2,o3,1\n")
    assert "several quantities" in refusal(readings="?.csv")


def test_indoors_and_outdoors_stop_the_run(case, refusal, follow):
    message = refusal(case("indoor.csv"))
    assert (
        flags_in(message) == ['data.where={"location_type"="outside"}'] and len(follow(message).value) == 185
    )


@pytest.mark.parametrize(("name", "out", "inside"), [("indoor", 0, 1), ("place", "Outdoor", "Indoor")])
def test_the_list_of_sensors_may_say_which_are_indoors(write, refusal, follow, name, out, inside):
    write("list.csv", lines(f"id,lon,lat,{name}", f"{{id}},{{lon}},{{lat}},{out}") + f"hall,11,47,{inside}\n")
    message = refusal(lines("id,value", "{id},{value}") + "hall,30\n", sensors="list.csv")
    assert is_the_survey(follow(message, sensors="list.csv"))


def test_ppm_and_percent_are_converted(case, load):
    data = load(case("mixed_units.csv"))
    assert (len(data.value), data.unit, data.notices[0].code) == (80, "ppm", "units_converted")
    rows = [line.split(",") for line in case("mixed_units.csv").decode().split()[1:]]
    assert data.value == pytest.approx([float(row[2]) * {"ppm": 1, "pct": 1e4}[row[3]] for row in rows])


@pytest.mark.parametrize(
    ("text", "keys", "values", "unit"),
    [
        ("x,value,unit\n1,10,ppb\n2,0.02,PPM\n3,5,ppb\n", {}, [10, 20, 5], "ppb"),
        ("x,value,unit\n1,10,ug/l\n2,2,mg/L\n", {"unit": "mg/L"}, [0.01, 2], "mg/L"),
        ("x,value,unit\n1,<4,ug/kg\n2,2,mg/kg\n3,3,g/t\n", {}, [4, 2000, 3000], "ug/kg"),
        ("x,value\n1,20 °C\n2,68 °F\n3,5\n", {}, [20, 20, 5], "°C"),
        ("x,value,units\n1,1,in\n2,5,mm\n3,0,mm\n", {}, [25.4, 5, 0], "mm"),
        ("x,value,unit\n1,10,ug/m3\n2,20,µg/m³\n", {}, [10, 20], "ug/m3"),
        ("x,value,unit\n1,10,Sandstone\n2,20,Shale\n", {}, [10, 20], ""),
    ],
)
def test_known_units_become_the_commonest_or_the_one_that_is_set(load, text, keys, values, unit):
    data = load(text, **keys)
    assert (data.value.tolist(), data.unit) == (pytest.approx(values), unit)


def test_files_and_columns_in_different_units_are_converted(load, write):
    write("a.csv", "x,value\n,°C\n1,2\n")
    write("b.csv", "x,value\n,°F\n2,68\n")
    assert load(readings=["a.csv", "b.csv"]).value == pytest.approx([2, 20])
    write("list.csv", "id,x\nA,1\nB,2\n")
    assert load("time,A (°C),B (°F)\n2021-03-04,2,68\n", sensors="list.csv").value == pytest.approx([2, 20])


@pytest.mark.parametrize("other", ["µg/m³", "ppt", "deg", "usv", "9**9**9"])
def test_units_that_cannot_be_converted_stop_the_run(refusal, follow, other):
    assert follow(refusal(f"x,value,unit\n1,10,ppb\n2,20,ppb\n3,7,{other}\n")).value.tolist() == [10, 20]


def test_a_running_total_stops_the_run_and_the_advice_maps_its_increase(case, refusal, follow, load):
    message = refusal(case("rain_counter.csv"))
    data = follow(message)
    x, y = data.sites.coordinates[data.sensor].T
    assert flags_in(message) == ["data.counter=true"]
    assert data.value == pytest.approx(
        24 + 8 * (np.sin(x / 22) * np.cos(y / 28) + 0.6 * np.sin((x + y) / 35)), abs=1.5
    )
    assert len(load(case("rain_counter.csv"), counter=False).value) == 750


TOTALS = "id,x,time,value\n" + "".join(
    f"{one},{ord(one)},2021-03-04T0{hour}:00,{total}\n"
    for one, totals in {"a": [50, 52, 55, 1, 4], "b": [7, 8, "", 10, 11], "c": [3, 4]}.items()
    for hour, total in enumerate(totals)
)


def test_a_counter_may_start_anew_and_one_that_covers_little_is_left_out(load):
    data = load(TOTALS, counter=True)
    assert (data.value.tolist(), data.notices[-1].code, data.notices[-1].first) == (
        [9, 4],
        "totals_incomplete",
        ["c"],
    )


@pytest.mark.parametrize(("step", "scale"), [(None, 1), (7200, 2)])
def test_over_time_a_counter_gives_its_increase_within_a_step(write, tmp_path, step, scale):
    settings = DataSettings(readings=write("a.csv", TOTALS).name, counter=True)
    data = load_dataset(settings, tmp_path, [], timed=True, step=step)
    assert (data.value / scale).tolist() == [2, 3, 1, 3, 1, 1, 1, 1]
    assert (data.time[:4] % 86400 / 3600).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("name", ["temp", "rain"])
def test_a_warming_morning_and_showers_are_no_running_totals(load, name):
    random = np.random.default_rng(1)
    series = (
        np.arange(15) + random.random((12, 1)) if name == "temp" else random.normal(size=(12, 15)).clip(0)
    )
    rows = (f"{at},2021-03-04T{hour:02}:00,{value}\n" for (at, hour), value in np.ndenumerate(series))
    assert len(load(f"x,time,{name}\n" + "".join(rows)).value) == 180


def test_class_codes_stop_the_run_unless_they_are_named_as_the_value(case, refusal, follow):
    message = refusal(case("class_codes.csv"))
    assert "codes of classes" in message and len(follow(message).value) == 150


def test_units_that_are_not_known_stop_the_run_too(refusal):
    assert 'has "cpm", "usv"' in refusal("x,value,unit\n1,30,cpm\n2,40,cpm\n3,0.1,usv\n")


@pytest.mark.parametrize(
    ("name", "cells"), [("when", ("2021-03-04", "2021-08-04")), ("season", ("winter", "summer"))]
)
def test_a_time_that_is_not_used_is_no_kind(load, name, cells):
    text = lines(
        f"id,x,{name},value", f"{{id}},{{at}},{cells[0]},{{value}}\n{{id}},{{at}},{cells[1]},6{{at}}"
    )
    assert len(load(text, time="").value) == 24


@pytest.mark.parametrize(("first", "second"), [("Na", "Cl"), ("CO", "Co")])
def test_symbols_of_elements_are_neither_missing_nor_free_of_case(refusal, first, second):
    assert "several quantities" in refusal(f"x,analyte,value\n1,{first},1\n2,{second},2\n")
