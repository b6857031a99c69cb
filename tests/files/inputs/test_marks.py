import numpy as np
import pytest
from surveys import CLEAN, VALUES, is_the_survey

from fieldmesh.files.inputs.points import read_points


def column(values):
    return "x,value\n" + "".join(f"{at},{value}\n" for at, value in enumerate(values))


@pytest.mark.parametrize(
    "mark",
    [
        -999.9999,
        -999.25,
        -99.99,
        -9999,
        -999,
        -99,
        -99.9,
        99,
        99.99,
        999.9,
        9999,
        99999,
        -32768,
        65535,
        1e30,
        -3.4028235e38,
        9.96921e36,
        -999.9000244140625,
    ],
)
@pytest.mark.parametrize("count", [2, 30])
def test_a_repeated_mark_far_from_the_rest_is_skipped_counted_and_can_be_kept(load, follow, mark, count):
    data = load(column([*VALUES, *[mark] * count]))
    assert (data.value.tolist(), data.cleaned) == (VALUES, {"skip_marks": count})
    assert f"Skipped {count} row(s) with {mark:.12g}" in data.warnings[0] and "line 14" in data.warnings[0]
    assert follow(data.warnings[0]).value.tolist() == [*VALUES, *[mark] * count]


@pytest.mark.parametrize(
    ("rest", "marks"),
    [
        (VALUES, [-9999]),
        (VALUES, [-999, -9999, -999, 9999.9, 9999.9]),
        (range(0, 5000, 100), [-999, -999]),
        (range(-55, 0), [-99.99] * 4),
        (range(-3000, -2500, 20), [-999] * 3),
        (range(980, 1030), [9999, 9999]),
        (range(0, 360, 10), [999, 999]),
        ([0, 0, 0.1, 0.5, 2.2, 0], [-9.99, -9.99]),
        ([*VALUES * 5, -5000], [-999] * 25),
    ],
    ids=range(9),
)
def test_marks_are_found_beside_many_kinds_of_reading(load, rest, marks):
    assert load(column([*marks, *rest])).value.tolist() == list(rest)


@pytest.mark.parametrize(
    "values",
    [
        [*range(990, 1020), 999, 999, 999],
        [*range(1003, 1020), 999, 999, 999],
        [*range(40, 98), 99, 99, 99.9, 99.9, 99.99],
        [*range(100, 900, 50), 999, 999],
        [*range(-1200, 0, 50), -999, -999],
        [*range(-8, 5), -9.9, -9.9],
        [*VALUES, 99],
        [*VALUES, 777.5, 777.5],
        [0] * 30 + [3, 12, 35, 60, 99.9],
    ],
    ids=range(9),
)
def test_true_readings_that_resemble_marks_are_left_alone(load, values):
    data = load(column(values))
    assert (data.value.tolist(), data.warnings) == (values, ())


def test_one_999_far_off_is_used_with_a_warning_whose_flag_skips_it(load, follow):
    data = load(column([*VALUES, 999]))
    assert data.value[-1] == 999 and follow(data.warnings[0]).value.tolist() == VALUES


def test_a_file_of_nothing_but_marks_is_judged_by_the_other_files(load, write):
    write("a.csv", CLEAN)
    write("b.csv", "sensor,lon,lat,value\ndead,11,47,-999\ndead,11,47,-999\n")
    assert is_the_survey(load(readings="*.csv"))


@pytest.mark.parametrize(
    "cell",
    [
        "MM",
        "M",
        "mq",
        "#DIV/0!",
        "#VALUE!",
        "#REF!",
        "#NAME?",
        "#WERT!",
        "#¡NUM!",
        "#NV",
        "***",
        "---",
        "///",
        "NoData",
    ],
)
def test_words_and_spreadsheet_errors_are_missing(load, cell):
    data = load(f"value,x\n1,1\n{cell},2\n3,3\n")
    assert (data.value.tolist(), data.warnings) == (
        [1, 3],
        ("Skipped 1 row(s) with a missing value (readings.csv, line 3).",),
    )


def test_a_sensor_whose_covariate_is_a_mark_is_skipped_but_a_class_of_99_is_kept(load):
    text = "x,elev,class,value\n" + "".join(f"{at},{500 + at},{at % 3},1\n" for at in range(9))
    data = load(text + "9,-32768,1,1\n10,600,99,1\n11,610,99,1\n", ["elev", "class"])
    assert (len(data.ids), data.sites.covariates["class"].max()) == (11, 99)
    assert "-32768" in data.warnings[0] and 'no "elev"' in data.warnings[1]


@pytest.mark.parametrize("hole", ["-32768", "-9999", "", "NaN", "-3.4028234663852886e+38"])
def test_holes_in_a_covariate_of_the_points_stay_as_rows_with_no_value(write, hole):
    text = "x,elev\n" + "".join(f"{at},{hole if at in (2, 3) else 500 + 90 * at}\n" for at in range(10))
    points = read_points(write("points.csv", text), None, ("x",), ["elev"])
    assert np.flatnonzero(np.isnan(points.sites.covariates["elev"])).tolist() == [2, 3]
    assert len(points.notices) == 1 and "no estimate (first at" in points.notices[0].text


@pytest.mark.parametrize("mark", [-888, -7777, -996, -9990, "-9.99e8", "-9.99e33"])
def test_a_networks_reasons_for_a_gap_are_marks_too(load, mark):
    assert load(column([*VALUES, mark, mark])).value.tolist() == VALUES


@pytest.mark.parametrize("marks", [[-127], [-99], [-273.15] * 2, [255] * 2])
def test_a_loggers_own_mark_is_used_with_a_flag_that_skips_it(load, follow, marks):
    data = load(column([*VALUES, *marks]))
    assert data.value.tolist() == [*VALUES, *marks]
    assert follow(data.warnings[0]).value.tolist() == VALUES


def test_one_flag_covers_all_the_words_for_a_gap_and_none_is_offered_for_flagged_readings(refusal, follow):
    assert follow(refusal(column([*VALUES, "n/d", "?", "n/d", "ERR"]))).value.tolist() == VALUES
    assert "--set" not in refusal(column([*VALUES, *(f"{value}s" for value in range(10))]))


def test_a_number_followed_by_its_quality_code_is_not_taken_for_a_decimal(refusal):
    assert "quality code" in refusal('lon,lat,TMP\n10.5,46.5,"+0123,1"\n10.6,46.7,"-0011,1"\n')


def test_negative_codes_among_amounts_are_skipped_and_counted(case, load):
    data = load(case("rain_flags.csv"))
    assert (len(data.value), data.value.min(), data.cleaned) == (186, 0, {"skip_marks": 14})


@pytest.mark.parametrize("values", [[*range(-2, 9), -1, -2], [*VALUES, -1], [*VALUES, -1, -1, -0.4]])
def test_a_frost_is_no_code(load, values):
    assert load(column(values)).value.tolist() == values
