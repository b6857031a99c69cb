import numpy as np
import pytest
from surveys import ROWS, lines

TRUE = np.array([row[1:3] for row in ROWS])


def wandering(header, centres, step):
    """Five rows for each sensor, whose median is its centre."""
    offsets = step * np.array([[1, -2], [0, 1], [-2, 0], [3, -1], [-1, 2]])
    rows = [
        (f"S{at}", *(centre + offset).tolist(), 1) for offset in offsets for at, centre in enumerate(centres)
    ]
    return lines(header, "{id},{lon},{lat},{value}", rows)


@pytest.mark.parametrize(
    ("header", "centres", "step"),
    [("id,lon,lat,value", TRUE, 5e-5), ("id,x,y,value", TRUE * 1e4, 4), ("id,x,y,value", TRUE, 5e-5)],
)
def test_a_sensor_whose_gps_wanders_is_one_sensor_at_its_median(load, follow, header, centres, step):
    data = load(wandering(header, centres, step))
    assert np.array_equal(data.sites.coordinates, centres) and np.bincount(data.sensor).tolist() == [5] * 12
    assert data.cleaned == {"wander": 12} and "12 sensor(s) wander" in data.warnings[0]
    assert data.position is None and follow(data.warnings[0]).moving.all()


def test_it_may_wander_across_the_date_line(load):
    data = load("id,lon,lat,value\na,179.99999,5,1\na,-179.99999,5,2\na,179.99998,5,3\n")
    assert data.sites.coordinates[0] % 360 == pytest.approx([179.99999, 5], abs=1e-9)


def test_the_listed_position_stands(load, write):
    write("sensors.csv", "id,lon,lat\na,10.5,47.5\n")
    data = load("id,lon,lat,value\na,10.5001,47.5,1\na,10.5002,47.5,2\n", sensors="sensors.csv")
    assert data.sites.coordinates.tolist() == [[10.5, 47.5]] and "listed position" in data.warnings[0]


def test_without_ids_close_positions_stay_apart(load):
    assert len(load("lon,lat,value\n10.5,47.5,1\n10.50001,47.5,2\n").ids) == 2


def test_one_bad_fix_among_many_is_forgiven(case, load):
    data = load(case("gps_wander.csv"))
    assert (len(data.ids), len(data.value)) == (30, 720)


def test_one_row_from_far_away_is_skipped_and_counted(load):
    data = load("id,lon,lat,value\n" + "a,10.5,47.5,1\n" * 20 + "a,10.9,47.5,30\n")
    assert (data.value.tolist(), data.notices[0].code) == ([1] * 20, "rows_far_from_their_sensor")
