import pytest

from fieldmesh.files.inputs.points import load_points
from fieldmesh.files.inputs.settings import DataSettings
from fieldmesh.model.errors import InputError


@pytest.mark.parametrize(
    "text",
    [
        "x,y,dist\n3,4,0.5\n1,2,1\n3,4,0.5\n",
        "x, y, dist\n3, 4, 0.5\n1, 2, 1\n3, 4, 0.5\n",
        "Grid\nDist;Northing;Easting;value\n0,5;4;3;?\n\n1;2;1;?\n0,5;4;3;?\n",
        "3 4 0.5\n1 2 1\n3 4 0.5\n",
    ],
)
def test_points_keep_their_order_and_their_repeats(write, text):
    points = load_points(write("points.csv", text), None, ("x", "y"), ["x", "dist"])
    assert points.coordinates.tolist() == [[3, 4], [1, 2], [3, 4]]
    assert {name: list(column) for name, column in points.covariates.items()} == {"dist": [0.5, 1, 0.5]}


@pytest.mark.parametrize("text", ["x\n1.5\n2\n", "x\n1,5\n2\n", "1.5\n2\n"])
def test_points_on_a_line_are_one_column(write, text):
    assert load_points(write("points.csv", text), None, ("x",), []).coordinates.tolist() == [[1.5], [2]]


@pytest.mark.parametrize("header", ["E,N", "lon,lat"])
def test_the_names_set_for_the_readings_apply_where_they_exist(write, header):
    settings = DataSettings(readings="r.csv", lon="E", lat="N", value="zinc", delimiter=";", missing=[-999])
    points = load_points(write("points.csv", header + "\n-2,57\n"), settings, ("lon", "lat"), [])
    assert (points.geographic, points.coordinates.tolist()) == (True, [[-2, 57]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n3,\n", 'line 3: "" in column "y" is missing'),
        ("x,y\nNA,NA\n1,2\n", "line 2"),
        ("x,y\n-,-\n1,2\n3,?\n", r'line 4: "\?" in column "y" is not a number'),
        ("x,y\n1,2\n3\n5,6\n", "line 3: a line with too few cells"),
        ("x,y\n1,2\n3,4,5\n5,6\n", "line 3: a line with too many cells"),
        ("NA,NA\n1,2\n", "points.csv"),
        ("1,2,3\n", "no header and 3 column"),
        ("1,2\nx,y\n3,4\n", "line 1: a line with numbers above the header"),
        ("lon,lat\n1,2\n", 'no column "x": the sensors\' coordinates are x, y'),
        ("x;y\n1,234;5\n", r"may be 1\.234 or 1234"),
        ("x,y\n", "lists no points"),
    ],
)
def test_no_row_of_points_is_dropped_or_guessed(write, text, message):
    with pytest.raises(InputError, match=message):
        load_points(write("points.csv", text), None, ("x", "y"), [])


def test_points_need_the_covariates_of_the_mean(write):
    with pytest.raises(InputError, match='no column "dist": the mean needs it at every point'):
        load_points(write("points.csv", "x,y\n1,2\n"), None, ("x", "y"), ["dist"])
