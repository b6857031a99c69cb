import pytest
from surveys import ROWS, is_the_survey, lines

LOG = "time,temp\n2021-03-04 08:00,{value}\n"


@pytest.mark.parametrize(
    "text",
    [
        "# Station: {id}\n# Latitude: {lat}\n# Longitude: {lon}\n" + LOG,
        "Site,{id}\nLat (deg),{lat}\nLon (deg),{lon}\n\n" + LOG + "2021-03-04 09:00,\n",
        "% latitude = {lat} N\n% longitude = {lon} E\ndate temp\n2021-03-04 {value}\n"
        + "2021-03-05 NA\n" * 3,
        "UF:;DF\nLATITUDE:;{lat}\nLONGITUDE:;{lon}\nData;Hora UTC;CHUVA (mm);\n2021/03/04;0800 UTC;{value};\n"
        + "2021/03/04;0900 UTC;;\n" * 3,
    ],
)
def test_a_file_may_give_its_position_above_the_header(load, write, text):
    for one, lon, lat, value in ROWS:
        write(f"{one}.csv", text.format(id=one, lon=lon, lat=lat, value=value))
    data = load(readings="S*.csv")
    assert is_the_survey(data) and data.time is not None


def test_the_positions_of_several_stations_above_one_table_are_not_guessed(refusal):
    text = "# lat: 46\n# lon: 10\n# lat: 47\n# lon: 11\n" + LOG.format(value=1)
    assert "has no positions" in refusal(text)


@pytest.mark.parametrize("name", ["{at}.log", "2021-03-04_mote_{at:03}.log"])
def test_a_file_may_give_its_id_only_in_its_name(load, write, name):
    for at, row in enumerate(ROWS):
        write(name.format(at=at), LOG.format(value=row[-1]))
    write("stations.csv", lines("station,lon,lat", "{at},{lon},{lat}"))
    assert is_the_survey(load(readings="*.log", sensors="stations.csv"))


def test_a_name_that_fits_two_ids_is_refused(refusal, write):
    write("S1_S2.log", LOG.format(value=1))
    write("stations.csv", lines("station,lon,lat", "{id},{lon},{lat}"))
    assert "has no sensor ids" in refusal(readings="*.log", sensors="stations.csv")
