import pytest
from surveys import LON, VALUES, lines


@pytest.mark.parametrize(
    ("head", "row", "name", "unit"),
    [
        (
            "Field\n3\nX m   metres east\nY m   metres north\nPor % core porosity",
            "{lon} {lat} {value}",
            "Por",
            "%",
        ),
        ("x, y and zinc in 2021\n3\nXlocation\nYlocation\nZinc", "  {lon}\t{lat}  {value}", "Zinc", ""),
        (
            "\n3  12 1 1\nEasting   feet\nNorthing  feet\nCadmium   ppm   (F8.2)",
            "{lon} {lat} {value}",
            "Cadmium",
            "ppm",
        ),
        ("Grades\n3\nEast\nNorth\nGold grade (g/t)", "{lon}, {lat}, {value}", "Gold grade", "g/t"),
        (
            "2021\n3\nX coordinate\nY coordinate\nThk thickness of the zone\n",
            "{lon} {lat} {value}\r",
            "Thk",
            "",
        ),
    ],
    ids=range(5),
)
def test_each_line_names_a_column_and_may_give_its_unit(load, head, row, name, unit):
    data = load(lines(head, row))
    assert (data.sites.axes, data.sites.coordinates[:, 0].tolist()) == (("x", "y"), LON)
    assert (data.value.tolist(), data.name, data.unit) == (VALUES, name, unit)


def test_its_mark_for_a_missing_value_is_skipped(load):
    data = load(lines("Field\n3\nx\ny\nv", "{lon} {lat} {value}") + "1 2 1.0E31\n")
    assert data.value.tolist() == VALUES and "line 18" in data.warnings[0]


def test_a_table_with_a_count_above_its_header_is_not_taken_for_one(load):
    data = load("Survey\n3\nx y value\n1 2 3\n4 5 6\n7 8 9\n1 1 1\n")
    assert data.value.tolist() == [3, 6, 9, 1]
