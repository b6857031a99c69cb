import pytest

from fieldmesh.model.errors import InputError


def test_missing_values_are_skipped_counted_and_reported(load):
    data = load("x,value\n1,10\n2,\n3,NA\n4,NaN\n5, n/a \n6,60\n")
    assert data.value.tolist() == [10, 60]
    assert data.warnings == ("Skipped 4 row(s) with a missing value (first at readings.csv, line 3).",)


@pytest.mark.parametrize("cell", ["n/d", "inf", "1_0", "<x", "1.2.3", "0x10", "#7", "[1]"])
def test_a_value_that_is_no_number_is_an_error_with_file_line_column_and_advice(load, follow, cell):
    text = f"Title\n\nx,value\n1,10\n\n2,{cell}\n"
    with pytest.raises(InputError) as error:
        load(text)
    advice = "Add it to data.missing to skip such rows."
    assert str(error.value).startswith(
        f'readings.csv, line 6: "{cell}" in column "value" is not a number. {advice}'
    )
    assert follow(error.value).value.tolist() == [10]


def test_a_bad_value_in_the_first_row_is_not_taken_for_a_unit_or_a_header(load, write):
    write("sensors.csv", "sensor,x\na,1\nb,2\n")
    with pytest.raises(InputError, match='line 2: "n/d"'):
        load("sensor,value\na,n/d\nb,2\n", sensors="sensors.csv")


def test_the_command_exits_with_2_and_one_message_on_a_value_that_is_no_number(cli, write):
    write("readings.csv", "x,value\n1,10\n2,n/d\n")
    done = cli("run", "readings.csv")
    assert done.returncode == 2
    assert 'line 3: "n/d" in column "value" is not a number' in done.stderr
    assert "Traceback" not in done.stderr


def test_a_huge_value_is_refused(load):
    with pytest.raises(InputError, match=r'line 2: "1e200".*past the limit'):
        load("x,value\n1,1e200\n")


def test_a_number_that_marks_missing_values_is_pointed_out_and_can_be_named(load):
    text = "x,value\n1,10\n2,-9999.0\n"
    assert 'line 3: "-9999.0" in column "value" was used as a reading' in load(text).warnings[0]
    assert load(text, missing=[-9999]).value.tolist() == [10]


def test_a_position_can_be_marked_as_missing_too(load):
    data = load("lon,lat,value\n1,2,10\n-999.0,-999.0,20\n", missing=-999)
    assert (data.value.tolist(), data.warnings) == (
        [10],
        ("Skipped 1 row(s) with no position (readings.csv, line 3).",),
    )


def test_values_outside_the_valid_range_are_dropped_and_counted(load):
    data = load("x,value\n1,-40\n2,122\n3,85\n4,-41\n", valid_range=[-40, 85])
    assert data.value.tolist() == [-40, 85]
    assert "2 row(s) with a value outside data.valid_range" in data.warnings[0]
    assert load("x,value\n1,-1\n2,1e9\n", valid_range=[0, float("inf")]).value.tolist() == [1e9]
    with pytest.raises(InputError, match=r"no reading is left.*valid_range"):
        load("x,value\n1,5\n", valid_range=[0, 1])


def test_with_just_x_y_z_the_value_is_z_and_it_says_so(load):
    data = load("x,y,z\n1,2,3\n")
    assert (data.sites.axes, data.value.tolist()) == (("x", "y"), [3])
    assert any('"z" is the value' in note for note in data.notes)


@pytest.mark.parametrize(
    ("header", "keys", "axes", "value"),
    [
        ("x,y,z,value", {}, "x y z", 4),
        ("x,y,z,temperature", {}, "x y z", 4),
        ("x,y,z,value", {"z": ""}, "x y", 4),
        ("x,y,z,other", {"value": "z"}, "x y", 3),
        ("x,y,a,b", {"value": "y"}, "x", 2),
        ("x,y,depth,value", {"z": "depth"}, "x y z", 4),
        ("X,Longitude,Latitude,value", {}, "lon lat", 4),
        ("x,y,a,b", {"lon": "x", "lat": "y", "value": "B"}, "lon lat", 4),
        ("lon,lat,a,b", {"x": "lon", "y": "lat", "value": 3}, "x y", 3),
        ("id,Easting (m),northing_m,zinc", {}, "x y", 4),
        ("x,y,2020,2021", {"value": "2020"}, "x y", 3),
        ("lon,lat,sensor,z", {}, "lon lat", 4),
    ],
)
def test_columns_get_their_roles_from_the_settings_and_then_from_their_names(load, header, keys, axes, value):
    data = load(header + "\n1,2,3,4\n", **keys)
    assert (" ".join(data.sites.axes), data.value.tolist()) == (axes, [value])


@pytest.mark.parametrize(
    ("header", "keys", "message"),
    [
        (
            "x,y,zinc,lead",
            {},
            r'several numeric columns.*"zinc", "lead"\. Choose one, as in --set data\.value=zinc',
        ),
        ("x,y,zinc,lead", {"value": "zink"}, r'no column "zink" \(data\.value\)\. Did you mean "zinc"'),
        ("x,y,value,value", {}, "several columns that may be value"),
        ("start_lat,end_lat,lon,value", {}, 'may be lat: "start_lat", "end_lat"'),
        ("a,b,lat,value", {}, "has lat but no lon"),
        ("a,b,c,value", {}, "has no positions"),
        ("x,y,sensor,lon", {}, 'no column called "value"'),
        ("x,y,a,b", {"value": "a", "x": "a"}, "cannot be both value and x"),
    ],
)
def test_columns_that_leave_doubt_give_a_message_that_shows_how_to_choose(load, header, keys, message):
    with pytest.raises(InputError, match=message):
        load(header + "\n1,2,3,4\n", **keys)


def test_rows_at_one_position_are_one_sensor_where_there_are_no_ids(load):
    data = load("x,y,value\n5,1,10\n0,1,20\n5.0,1,30\n5,2,40\n-0.0,1,50\n")
    assert (data.ids, data.sensor.tolist()) == (("1", "2", "3"), [0, 1, 0, 2, 1])
    assert data.sites.coordinates.tolist() == [[5, 1], [0, 1], [5, 2]]


def test_ids_are_text(load):
    ids = ("007", "7", "7.0", "=1+1", "a/b", "+", "#7", "..", "NA", "Total", "a b")
    assert load("sensor,x,value\n" + "".join(f"{one},{at},1\n" for at, one in enumerate(ids))).ids == ids


def test_one_id_at_two_positions_has_moved(load):
    text = "sensor,x,y,value\na,1,1,10\nb,2,2,20\na,1,1.5,30\n"
    assert load(text).position.tolist() == [[1, 1], [2, 2], [1, 1.5]]
    assert len(load(text, sensor="").ids) == 3


def test_a_sensor_may_have_stood_elsewhere_outside_the_window(load):
    data = load("sensor,x,time,value\na,1,2021-01-01,10\na,2,2021-02-01,20\n", start="2021-01-15")
    assert data.sites.coordinates.tolist() == [[2]]


def test_a_position_need_be_given_only_once(load):
    data = load("sensor,x,value\na,,10\na,4,20\n,5,30\n")
    assert (data.sites.coordinates.tolist(), data.value.tolist()) == ([[4]], [10, 20])
    assert data.warnings == ("Skipped 1 row(s) with no sensor id (readings.csv, line 4).",)


def test_a_list_of_sensors_gives_order_and_positions_and_an_id_without_one_is_reported(load, write):
    write("sensors.txt", "b 1 2\nquiet 3 4\na 5 6\n")
    data = load("sensor,value\na,10\nghost,20\nb,30\nghost,40\n", sensors="sensors.txt")
    assert (data.ids, data.sensor.tolist(), data.value.tolist()) == (("b", "quiet", "a"), [2, 0], [10, 30])
    assert data.warnings == (
        'Skipped 2 row(s) of sensors with no position: "ghost" (first at readings.csv, line 3).',
    )


def test_the_list_of_sensors_and_the_readings_must_agree(load, write):
    write("sensors.csv", "name,x\na,1\n")
    with pytest.raises(InputError, match=r'sensor "a" has x = 2, but x = 1 at sensors\.csv, line 2'):
        load("sensor,x,value\na,2,10\n", sensors="sensors.csv")
    with pytest.raises(InputError, match=r"no reading is left.*no position"):
        load("sensor,value\nb,10\n", sensors="sensors.csv")
    with pytest.raises(InputError, match="has no sensor ids"):
        load("x,value\n1,10\n", sensors="sensors.csv")


def test_sensors_alone_make_a_dataset_with_no_readings(load, write):
    write("sensors.txt", "57 -2 a\n58 -3 b\n")
    data = load(sensors="sensors.txt", sensors_columns=["lat", "lon", "sensor"])
    assert (data.ids, data.sites.coordinates.tolist(), len(data.value)) == (
        ("a", "b"),
        [[-2, 57], [-3, 58]],
        0,
    )
    with pytest.raises(InputError, match="readings is required"):
        load()


def test_only_the_covariates_that_are_needed_are_read_from_whichever_file_has_them(load, write):
    write("sensors.csv", "sensor,Soil Depth (cm),junk\na,5,?\nb,6,?\nc,,?\n")
    text = "sensor,x,dist,zinc\nb,1,0.5,10\na,2,0.25,20\nc,3,1,30\n"
    data = load(text, ["x", "dist", "soil_depth"], sensors="sensors.csv")
    assert {name: list(column) for name, column in data.sites.covariates.items()} == {
        "dist": [0.25, 0.5],
        "soil_depth": [5, 6],
    }
    assert (data.name, data.value.tolist()) == ("zinc", [10, 20])
    assert 'of sensors with no "soil_depth": "c"' in data.warnings[0]


def test_an_unknown_name_in_a_formula_is_an_error_that_suggests_a_column(load):
    with pytest.raises(
        InputError, match=r'unknown name "dsit".*Did you mean "dist"\? The data offer: x, y, dist\.'
    ):
        load("x,y,dist,value\n1,2,3,4\n", ["dsit"])
    with pytest.raises(InputError, match='unknown name "value"'):
        load("x,y,dist,value\n1,2,3,4\n", ["value"])


def test_a_covariate_cannot_change_within_a_sensor(load):
    with pytest.raises(InputError, match=r"dist = 4, but dist = 3.*A covariate describes a place"):
        load("sensor,x,dist,value\na,1,3,10\na,1,4,10\n", ["dist"])


def test_a_glob_reads_each_file_once_in_sorted_order_whatever_its_form(load, write):
    write("b.csv", "value;x;sensor\n2,5;2;b\n")
    write("a.csv", "sensor,x,value\na,1,1.5\n")
    write("c.csv", "sensor,x,value\n")
    data = load(readings=["*.csv", "a.csv"])
    assert (data.ids, data.value.tolist()) == (("a", "b"), [1.5, 2.5])
    assert data.warnings == ('Skipped 1 file(s) with no rows: "c.csv".',)
    with pytest.raises(InputError, match=r"no file matches .*\*\.txt"):
        load(readings="*.txt")


def test_a_name_with_brackets_is_a_file_before_it_is_a_glob(load, write):
    write("run [1].csv", "x,value\n1,2\n")
    assert load(readings="run [1].csv").value == [2]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("x,humidity\n1,2\n", "different quantities"),
        ("x,y,t\n1,2,3\n", "has the coordinates x, y"),
        ("id,x,t\n1,2,3\n", "no column of sensor ids"),
    ],
)
def test_files_that_do_not_belong_together_are_refused(load, write, second, message):
    write("a.csv", "x,t\n1,2\n")
    write("b.csv", second)
    with pytest.raises(InputError, match=message):
        load(readings="*.csv")


def test_a_headerless_file_takes_names_or_numbers_and_keeps_its_first_row(load):
    text = "2021-03-04 08:00,7,1.5,10,50\n2021-03-04 09:00,8,2.5,20,60\n"
    by_name = load(text, columns=["time", "sensor", "x", "t", "rh"], value="t")
    by_number = load(text, sensor=2, x=3, value=4)
    for data in (by_name, by_number):
        assert (data.ids, data.value.tolist(), data.time[1] - data.time[0]) == (("7", "8"), [10, 20], 3600)
    with pytest.raises(InputError, match=r"no header.*data\.columns"):
        load(text, value="t")
    with pytest.raises(InputError, match=r"has 5 columns, but data\.columns names 2"):
        load(text, columns=["x", "value"])


def test_three_headerless_columns_are_x_y_and_value_with_a_warning(load):
    data = load("1 2 3\n4 5 6\n")
    assert data.value.tolist() == [3, 6]
    assert "taken as x, y, value" in data.warnings[0]
    with pytest.raises(InputError, match="which column is which"):
        load("1 2 3 4\n")


def test_a_latitude_past_the_pole_suggests_the_swap(load):
    with pytest.raises(
        InputError,
        match=r'line 3: "-121\.8" in column "lat" is a latitude past the pole\. Are lon and lat swapped',
    ):
        load("lon,lat,value\n37.6,-80,1\n37.7,-121.8,2\n")
    with pytest.raises(InputError, match="projected coordinates"):
        load("lon,lat,value\n181072,333611,1\n")


def test_one_longitude_may_be_written_both_ways(load):
    assert len(load("sensor,lon,lat,value\na,-10.1,5,1\na,349.9,5,2\n").ids) == 1


@pytest.mark.parametrize(
    ("rows", "warned"),
    [
        ("-2.212,56.964,1\n-2.102,57.124,2\n", True),
        ("-124.2,25.1,1\n-67.3,48.9,2\n", True),
        ("0.113,0.952,1\n0.871,0.034,2\n", False),
        ("21.5,23,1\n24.5,20,2\n", False),
        ("181072.1,333611.2,1\n181025.3,333558.4,2\n", False),
    ],
)
def test_x_and_y_that_look_like_degrees_are_planar_with_a_warning(load, rows, warned):
    data = load("x,y,value\n" + rows)
    assert data.sites.axes == ("x", "y")
    assert any("look like degrees" in warning for warning in data.warnings) == warned


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"start": "2021-02-01", "end": "2021-01-01"}, "start must be before end"),
        ({"start": "03/04/2021"}, "Write it as 2021-03-04T08:00:00"),
        ({"valid_range": [5, 1]}, "low <= high"),
        ({"x": "a", "lat": "b"}, "not both"),
        ({"value": 0}, "counted from 1"),
        ({"encoding": "rot13"}, "no text encoding"),
        ({"delimiter": "ab"}, "one character"),
        ({"valeu": "a"}, 'Did you mean "value"'),
    ],
)
def test_settings_that_make_no_sense_are_refused(load, keys, message):
    with pytest.raises(InputError, match=message):
        load("x,value\n1,2\n", **keys)


def test_a_small_number_that_marks_missing_readings_is_still_a_coordinate(load):
    data = load("x,dist,value\n0,0,10\n1,NA,0\n2,1,0\n", ["dist"], missing=0)
    assert (data.sites.coordinates.tolist(), data.value.tolist()) == ([[0], [2]], [10])


def test_several_quantities_in_one_column_are_refused_and_one_can_be_chosen(load, refusal):
    text = "x,parameter,value\n1,no2,10\n1,pm25,20\n2,no2,30\n"
    assert 'column "parameter" has "no2", "pm25"' in refusal(text)
    data = load(text, where={"parameter": "no2"})
    assert (data.value.tolist(), data.warnings) == ([10, 30], ())
    with pytest.raises(
        InputError, match=r'no row matches data\.where\. Column "parameter" has "no2", "pm25"'
    ):
        load(text, where={"parameter": "NO2"})


def test_blank_columns_of_ids_and_of_z_count_as_absent(load):
    data = load("sensor,x,y,z,value\n,1,2,,10\n,3,4,,20\n")
    assert (data.ids, data.sites.axes, data.warnings) == (("1", "2"), ("x", "y"), ())
