import pytest
from surveys import LAT, LON, ROWS, is_the_survey, lines, readings_of


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("geometry", "POINT ({lon} {lat})"),
        ("WKT", "Point({lon} {lat})"),
        ("anything", "POINT Z ({lon} {lat} 1{at}0)"),
        ("geom", "SRID=4326;POINT({lon} {lat})"),
        ("the_geom", "MULTIPOINT (({lon} {lat}))"),
        ("shape", '{{""type"": ""Point"", ""coordinates"": [{lon}, {lat}]}}'),
        ("lat, lon", "{lat}, {lon}"),
        ("Position (lon/lat)", "{lon}/{lat}"),
        ("LatLng", "({lat},{lon})"),
        ("lng_lat", "[{lon}, {lat}]"),
        ("Latitude Longitude", "{lat} {lon}"),
        ("where", "{lat}°N, {lon}°E"),
        ("gps", "{lon} E {lat} N"),
        ("gps", "N{lat} E{lon}"),
    ],
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_position_whose_order_is_known_is_read_with_no_warning(load, header, cell, delimiter):
    data = load(
        lines(
            f'name|"{header}"|value'.replace("|", delimiter),
            f'{{id}}|"{cell}"|{{value}}'.replace("|", delimiter),
        )
    )
    assert is_the_survey(data) and data.warnings == ()


@pytest.mark.parametrize(
    "cell", ["{lat}, {lon}", "{lat},{lon}", "12 High Street ({lat}, {lon})", "{lat} {lon}"]
)
def test_a_bare_pair_is_latitude_first_with_a_message_whose_flag_turns_it(load, follow, cell):
    data = load(lines("Name;Coordinates;Value", "{id};" + cell + ";{value}"))
    assert is_the_survey(data) and "in doubt" in data.warnings[0]
    turned = follow(data.warnings[0])
    assert (turned.sites.coordinates.T.tolist(), turned.warnings) == ([LAT, LON], ())


def test_decimal_commas_in_a_pair_are_read(load):
    assert is_the_survey(load(lines("id\tlat/lon\tvalue", "{id}\t{lat}; {lon}\t{value}").replace(".", ",")))


@pytest.mark.parametrize("cell", ["{lat}, {lon}", "{lon}, {lat}"])
def test_a_longitude_past_90_settles_the_order(load, cell):
    rows = [(one, round(lon - 120, 4), lat, value) for one, lon, lat, value in ROWS]
    data = load(lines("id;position;value", "{id};" + cell + ";{value}", rows))
    assert (readings_of(data), data.warnings) == (sorted(row[1:] for row in rows), ())


@pytest.mark.parametrize(("prefix", "crs"), [("", None), ("SRID=28992;", "EPSG:28992")])
def test_projected_points_are_planar(load, prefix, crs):
    data = load(
        f"wkt,value\n{prefix}POINT (181072 333611),1\n{prefix}POINT (181025.5 333558),2\nPOINT EMPTY,3\n"
    )
    assert (data.sites.axes, data.sites.coordinates[1].tolist(), data.crs) == (
        ("x", "y"),
        [181025.5, 333558],
        crs,
    )
    assert data.warnings == ("Skipped 1 row(s) with no position (readings.csv, line 4).",)


def test_small_numbers_stay_planar_with_a_message(load, follow):
    data = load("geometry,value\nPOINT (0.1 0.9),1\nPOINT (2 3),2\n")
    assert data.sites.axes == ("x", "y") and follow(data.warnings[0]).sites.axes == ("lon", "lat")


def test_columns_of_coordinates_come_before_a_pair_unless_it_is_named(load):
    text = lines("x,y,geometry,value", "{at},1,POINT ({lon} {lat}),{value}")
    assert load(text).sites.axes == ("x", "y")
    assert is_the_survey(load(text, position="geometry"))


def test_the_list_of_sensors_may_have_the_pairs(load, write):
    write("stations.csv", lines("id;lat,lon", "{id};{lat},{lon}"))
    assert is_the_survey(load(lines("id,value", "{id},{value}"), sensors="stations.csv"))


def test_a_cell_that_is_no_position_is_an_error_that_names_it(refusal):
    message = refusal(lines("geometry,value", "POINT ({lon} {lat}),{value}") + "POINT (1),2\n")
    assert 'line 14: "POINT (1)" in column "geometry" is no position' in message


@pytest.mark.parametrize(
    "cell",
    [
        "c({lon}, {lat})",
        "lat: {lat}, lon: {lon}",
        "{{'longitude': {lon}, 'latitude': {lat}}}",
        "{lat}N{lon}E",
    ],
)
def test_a_cell_that_says_which_coordinate_is_which_leaves_no_doubt(load, cell):
    data = load(lines("id,pos,value", '{id},"' + cell + '",{value}'))
    assert is_the_survey(data) and not data.warnings


@pytest.mark.parametrize("srid", [False, True])
def test_a_point_as_postgis_exports_it(load, srid):
    shapely = pytest.importorskip("shapely")
    cells = shapely.to_wkb(shapely.set_srid(shapely.points(LON, LAT), 4326), hex=True, include_srid=srid)
    rows = [f"{cell},{row[-1]}\n" for cell, row in zip(cells, ROWS, strict=True)]
    assert is_the_survey(load("geom,value\n" + "".join(rows)))


@pytest.mark.parametrize("place", ["+46:30:36,-010:15:00", "46 30 36 N,10 15 W", "463036N,0101500W"])
def test_minutes_and_seconds_need_no_signs(load, place):
    assert load(f"lat,lon,value\n{place},1\n").sites.coordinates[0] == pytest.approx([-10.25, 46.51])


def test_degrees_and_minutes_of_a_gps_with_their_hemispheres(case, load):
    assert load(case("nmea_degrees.csv")).sites.coordinates[0] == pytest.approx([-8.6, 50.1])


def test_a_column_of_hemispheres_signs_decimal_degrees(load):
    data = load("lat,N/S,lon,E/W,value\n33.5,S,70.25,W,1\n10,N,20,E,2\n")
    assert data.sites.coordinates.tolist() == [[-70.25, -33.5], [20, 10]]


def test_pairs_all_over_the_world_are_degrees(case, load):
    sites = load(case("pair_degrees.csv")).sites
    assert sites.geographic and [
        sites.coordinates[:, 0].min(),
        sites.coordinates[:, 0].max(),
    ] == pytest.approx([-70.6, 138.6], abs=0.1)


def test_dates_in_a_file_with_no_header_are_no_coordinate(case, refusal):
    assert "no positions" in refusal(case("no_header_dates.csv"))
