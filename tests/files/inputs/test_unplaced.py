"""Where no coordinates are found, the message gives flags that find them."""

import pytest
from surveys import ROWS, is_the_survey, lines, readings_of


@pytest.mark.parametrize(
    ("header", "encoding"),
    [("id,经度,纬度,value", "gbk"), ("id,경도,위도,value", "cp949"), ("id,долгота,широта,value", "cp1251")],
)
def test_names_in_another_code_page(refusal, load, header, encoding):
    content = lines(header, "{id},{lon},{lat},{value}").encode(encoding)
    assert "data.encoding" in refusal(content) and is_the_survey(load(content, encoding=encoding))


def test_a_pair_of_columns_that_is_too_common_to_be_taken_unasked(refusal, follow):
    data = follow(refusal(lines("id,plot_e,plot_n,value", "{id},{lon},{lat},{value}")))
    assert readings_of(data) == sorted(row[1:] for row in ROWS)


def test_a_list_of_stations_that_ends_in_free_text(load, write):
    rows = (f"{one} {lat} {lon} {'NEW ' * (at % 4)}TOWN\n" for at, (one, lon, lat, _) in enumerate(ROWS))
    listed = {"sensors": write("stations.txt", "".join(rows)).name}
    names = ["sensor", "lat", "lon", "..."]
    assert is_the_survey(load(lines("id,value", "{id},{value}"), sensors_columns=names, **listed))
