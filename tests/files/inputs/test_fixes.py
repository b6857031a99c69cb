import numpy as np
import pytest
from surveys import CLEAN, ROWS, is_the_survey, lines, readings_of


def scattered(low, high, count=40, header="lon,lat,value"):
    points = np.random.default_rng(3).uniform(low, high, (count, 2)).round(4)
    return header + "\n" + "".join(f"{x},{y},1\n" for x, y in points)


@pytest.mark.parametrize(
    "place",
    [
        "0,0",
        "0.000000,-0.0",
        "-1,-1",
        "-1000.65,100.65",
        "181,91",
        "-99.99,-99.99",
        "-999,-999",
        "9999,47",
        "11,99.9999",
        "11,-999",
    ],
)
@pytest.mark.parametrize("sensor", ["other", "S3"])
def test_a_row_with_a_placeholder_is_skipped_and_reported(load, place, sensor):
    data = load(CLEAN + f"{sensor},{place},10\n")
    assert is_the_survey(data) and len(data.ids) == 12 and data.cleaned == {"skip_no_fix": 1}
    assert len(data.warnings) == 1 and "placeholder" in data.warnings[0] and "line 14" in data.warnings[0]


def test_the_rule_can_be_turned_off_as_advised(load, follow):
    assert [0, 0] in follow(load(CLEAN + "other,0,0,10\n").warnings[0]).sites.coordinates.tolist()


@pytest.mark.parametrize("mark", [100.65, -1000.65, "100.65"])
def test_with_the_rule_off_data_missing_skips_the_row(load, mark):
    assert is_the_survey(load(CLEAN + "other,-1000.65,100.65,3\n", skip_no_fix=False, missing=mark))


@pytest.mark.parametrize(
    "text",
    [
        scattered((-10, 36), (30, 70)),
        scattered((-3, 5), (1, 7), 8),
        scattered((4e5, 5.2e6), (5e5, 5.3e6), header="x,y,value"),
        scattered((5, 51), (6, 52), header="x,y,value"),
    ],
    ids=["a continent", "the nearest coast", "projected", "degrees called x and y"],
)
def test_zero_zero_is_skipped_far_from_any_network(load, text):
    assert readings_of(load(text + "0,0,1\n0,0,2\n")) == readings_of(load(text))


@pytest.mark.parametrize(
    "text",
    [
        scattered(-0.5, 0.5),
        scattered(0.02, 0.1),
        scattered(-10, 10, 9),
        scattered((-180, -80), (180, 80)),
        scattered(20, 100, header="x,y,value"),
    ],
    ids=["around it", "beside it", "buoys", "the globe", "a local frame"],
)
def test_a_network_that_really_lies_at_zero_zero_is_left_alone(load, text):
    data = load(text + "0,0,1\n")
    assert [0, 0] in data.sites.coordinates.tolist() and not data.cleaned


def test_a_mark_in_one_planar_coordinate_is_skipped_only_far_from_the_rest(load):
    near, far = scattered(0, 1e4, header="x,y,value"), scattered(4e5, 5e5, header="x,y,value")
    assert not load(near + "9999,5000,1\n").cleaned
    assert readings_of(load(far + "-9999,450000,1\n420000,-9999,1\n")) == readings_of(load(far))


def test_a_file_with_no_fix_at_all_is_judged_by_the_other_files(load, write):
    write("a.csv", CLEAN)
    write("b.csv", "sensor,lon,lat,value\nindoors,0,0,21\n")
    assert is_the_survey(load(readings="*.csv"))


def test_swapped_columns_are_not_taken_for_placeholders_and_the_advice_mends_them(refusal, follow):
    rows = [(one, -70 - 2 * at, lat, value) for at, (one, _, lat, value) in enumerate(ROWS)]
    message = refusal(lines("id,lon,lat,value", "{id},{lat},{lon},{value}", rows))
    assert "Are lon and lat swapped?" in message
    assert readings_of(follow(message, slice(2))) == sorted(row[1:] for row in rows)


def test_one_latitude_past_the_pole_can_be_skipped_as_advised(refusal, follow):
    assert is_the_survey(follow(refusal(CLEAN + "other,11,95.5,3\n"), slice(2, None)))


@pytest.mark.parametrize("place", ["0,-90", "-180,-90", "0.000001,0.000001", "11.5,0"])
def test_half_a_fix_or_a_pole_is_skipped_far_from_the_rest(load, place):
    data = load(CLEAN + f"Q,{place},12\n")
    assert is_the_survey(data) and data.cleaned == {"skip_no_fix": 1}


@pytest.mark.parametrize(("low", "high", "place"), [(-75, -40, "0,-90"), (1, 5, "0,3.3"), (1, 5, "2,0")])
def test_a_station_on_the_meridian_the_equator_or_the_pole_is_left_alone(load, low, high, place):
    assert not load(scattered(low, high) + f"{place},1\n").warnings


def test_a_sensor_that_lost_its_sign_is_kept_and_named(load):
    data = load(CLEAN + "Q,11.2,-46.5,12\n")
    assert (
        len(data.value) == 13 and '"Q" lie far from all others (the first at 11.2, -46.5)' in data.warnings[0]
    )
