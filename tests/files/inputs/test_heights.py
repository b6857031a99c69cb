"""When z is a coordinate, and when it is only the height of the ground."""

import pytest
from surveys import ROWS, is_the_survey, lines

from fieldmesh.files.inputs.points import read_points

PROFILES = "{id},{lon},{lat},-5,{value}\n{id},{lon},{lat},-20,1"
HEIGHTS = "{lon},{lat},1{at}00,{id},{value}"


@pytest.mark.parametrize(
    ("header", "keys"),
    [
        ("name,lon,lat,z,temp", {}),
        ("station,lon,lat,Z (m),temp", {}),
        ("station,lon,lat,tier,temp", {"z": "tier"}),
        ("station,lon,lat,Depth (m),temp", {}),
        ("hole id,lon,lat,Elevation,value", {}),
    ],
)
def test_several_depths_at_each_place_make_a_field_in_three_dimensions(load, header, keys):
    data = load(lines(header, PROFILES), **keys)
    assert (data.sites.axes, len(data.ids), data.warnings) == (("lon", "lat", "z"), 24, ())
    assert data.sites.coordinates[data.sensor[:2]].tolist() == [[*ROWS[0][1:3], -5], [*ROWS[0][1:3], -20]]


def test_each_level_of_a_station_is_a_sensor_with_the_stations_place_and_covariates(load, write):
    write("stations.csv", "id,x,y,soil,sd\nB7,1,2,30,0.5\nB8,3,4,40,2\nidle,5,6,50,1\n")
    text = "id,z,value\nB7,1,10\nB7,2.5,11\nB8,1,12\nB7,1,13\nB8,3,14\nB8,,15\n"
    data = load(text, ["soil"], sensors="stations.csv", error="sd")
    assert (data.ids, data.sensor.tolist()) == (("B7@1", "B7@2.5", "B8@1", "B8@3"), [0, 1, 2, 0, 3])
    assert data.sites.coordinates.tolist() == [[1, 2, 1], [1, 2, 2.5], [3, 4, 1], [3, 4, 3]]
    assert (data.sites.covariates["soil"].tolist(), data.error.tolist()) == (
        [30, 30, 40, 40],
        [0.5, 0.5, 2, 0.5, 2],
    )
    assert data.warnings == ("Skipped 1 row(s) with no z (readings.csv, line 7).",)


def test_beside_degrees_z_is_in_metres(load):
    assert load(lines("name,lon,lat,z (ft),temp", PROFILES)).sites.coordinates[0, 2] == pytest.approx(-1.524)


def test_one_height_at_each_place_is_no_coordinate_unless_it_is_set(load, follow):
    text = lines("lon,lat,z,name,temp", HEIGHTS)
    data = load(text)
    assert is_the_survey(data) and data.warnings == ()
    assert follow(data.notes[1]).sites.axes == ("lon", "lat", "z")
    assert load(text, ["z"]).sites.covariates["z"][0] == 1000


def test_a_gis_export_of_degrees_and_heights_is_a_map_over_lon_and_lat(load, follow, write):
    text = lines("X,Y,Z,name,temp", HEIGHTS)
    data = load(text)
    assert is_the_survey(data) and follow(data.warnings[0]).sites.axes == ("x", "y", "z")
    points = read_points(write("points.csv", "X,Y,Z\n11,47,900\n"), None, data.sites.axes, [])
    assert points.sites.coordinates.tolist() == [[11, 47]]


def test_a_small_local_frame_in_three_dimensions_stays_planar(load):
    assert load(lines("x,y,z,name,temp", "{lon},{lat},{at},{id},{value}")).sites.axes == ("x", "y", "z")


def test_soil_layers_stand_at_their_middles_in_metres(case, load):
    data = load(case("soil_layers.csv"))
    assert (data.name, data.sites.axes, len(data.ids)) == ("Clay", ("lon", "lat", "z"), 274)
    assert data.sites.coordinates[:4, 2] == pytest.approx([0.125, 0.375, 0.625, 0.875])
    assert load(case("soil_layers.csv"), z="", value="Clay").sites.axes == ("lon", "lat")


def over_time(name, levels, times):
    """Six rows for each station. Each of `levels` is filled in with the station's number."""
    rows = (
        f"{{id}},{{lon}},{{lat}},2021-03-04T{time},{level},{{value}}"
        for level, time in zip(levels, times, strict=True)
    )
    return lines(f"station,lon,lat,time,{name},value", "\n".join(rows))


AT_ONCE, HOURLY = ["08:00"] * 6, [f"0{hour}:00" for hour in range(6)]


@pytest.mark.parametrize(
    ("name", "levels", "times", "is_level"),
    [
        ("pressure (hPa)", [1000, 925, 850, 700, 500, 300], AT_ONCE, True),
        ("PRES", [f"{level}.{{at}}" for level in (5, 10, 20, 40, 80, 160)], HOURLY, True),
        ("height_m", [2, 10, 50] * 2, ["08:00"] * 3 + ["09:00"] * 3, True),
        ("pressure", [1010, 1011, 1012, 1013, 1014, 1015], HOURLY, False),
        ("altitude", [f"{{at}}0{level}" for level in (3, 1, 4, 1, 5, 2)], HOURLY, False),
        ("depth", [3, 1, 4, 1, 5, 2], HOURLY, False),
        ("snow depth", [1, 2, 3, 4, 5, 6], AT_ONCE, False),
    ],
)
def test_profiles_are_told_from_a_column_that_merely_varies(load, name, levels, times, is_level):
    assert ("z" in load(over_time(name, levels, times)).sites.axes) == is_level


def test_probes_at_several_depths_may_be_listed_as_sensors(load, write):
    write("list.csv", lines("id,lon,lat,depth_cm", "{id}a,{lon},{lat},10\n{id}b,{lon},{lat},30"))
    data = load(lines("id,value", "{id}a,{value}\n{id}b,1"), sensors="list.csv")
    assert data.sites.coordinates[:2, 2] == pytest.approx([0.1, 0.3])
    points = read_points(write("points.csv", "lon,lat,depth_cm\n11,47,20\n"), None, data.sites.axes, [])
    assert points.sites.coordinates[0] == pytest.approx([11, 47, 0.2])
