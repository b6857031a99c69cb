import pytest
from surveys import CLEAN, ROWS, is_the_survey, lines


@pytest.mark.parametrize(
    ("listed", "logged"),
    [
        ("7{at}0", "07{at}0"),
        ("0007{at}", "7{at}"),
        ("Site{at}", "SITE{at}"),
        ("A-0{at}", "a-{at}"),
        ("7{at}", "7{at}.0"),
    ],
)
def test_ids_that_differ_by_zeros_or_case_are_matched_and_reported(load, write, follow, listed, logged):
    write("stations.csv", lines("id,lon,lat", listed + ",{lon},{lat}"))
    data = load(lines("id,value", logged + ",{value}"), sensors="stations.csv")
    assert is_the_survey(data) and data.ids == tuple(listed.format(at=at) for at in range(12))
    assert data.cleaned == {"match_ids": 12} and len(data.warnings) == 1
    with pytest.raises(ValueError, match="no reading is left"):
        follow(data.warnings[0], sensors="stations.csv")


@pytest.mark.parametrize(
    ("listed", "logged"),
    [("007,1\n7,2\n", "07,5\n7,6\n"), ("7,1\n", "07,5\n7,6\n")],
    ids=["in the list", "in the log"],
)
def test_where_the_match_is_in_doubt_the_cause_is_named(load, write, listed, logged):
    write("stations.csv", "id,x\n" + listed)
    data = load("id,value\n" + logged, sensors="stations.csv")
    assert data.value.tolist() == [6] and '"07" have no position. Others differ' in data.warnings[1]


def test_two_spellings_at_one_position_are_one_sensor(load):
    _, lon, lat, _ = ROWS[0]
    data = load(CLEAN + f"s0,{lon},{lat},1\n")
    assert (len(data.ids), data.sensor[-1]) == (12, 0) and '"s0" as "S0"' in data.warnings[0]


def test_look_alikes_at_different_positions_stay_apart(load):
    data = load("id,x,value\n007,1,1\n7,2,1\na,3,1\nA,4,1\n1.01,5,1\n1.1,5,1\n")
    assert (len(data.ids), data.warnings) == (6, ())


def test_a_list_with_a_row_for_each_pollutant_is_counted_by_its_sensors(load, write):
    write("stations.csv", lines("id,pollutant,lon,lat", "{id},NO2,{lon},{lat}\n{id},O3,{lon},{lat}"))
    data = load(lines("id,value", "{id},{value}"), sensors="stations.csv")
    assert is_the_survey(data) and data.notes[0].startswith("Read 12 sensors in 24 rows")


@pytest.mark.parametrize(
    ("listed", "logged", "keys"),
    [
        ("Kennung", "Kennung", {}),
        ("Kennung", "Ort", {"sensor": "Kennung"}),
        ("Kennung", "station", {}),
        ("id", "Ort", {}),
    ],
)
def test_the_columns_that_join_the_files_are_found_by_their_ids(load, write, listed, logged, keys):
    write("stations.csv", lines(f"{listed},lon,lat", "{id},{lon},{lat}"))
    assert is_the_survey(load(lines(f"{logged},value", "{id},{value}"), sensors="stations.csv", **keys))


def test_ids_that_numpy_wrote_as_floats_are_whole_numbers(load):
    assert load("id,x,value\n7.22e+02,1,1\n7.230000000000000000e+02,2,1\n12E3,3,1\n").ids == (
        "722",
        "723",
        "12E3",
    )


@pytest.mark.parametrize("other", ["Well\xa07", "Well\u202f7", "Well 7\u200b", "Well7"])
def test_an_odd_space_makes_no_second_sensor(load, other):
    assert load(f"id,x,value\nWell 7,1,1\n{other},1,2\n").ids == ("Well 7",)
