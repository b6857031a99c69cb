import pytest
from surveys import is_the_survey, lines

PLACE = "{id},{lon},{lat},2021-03-04"


@pytest.mark.parametrize(
    ("name", "ours", "other"), [("_field", "air", "rh"), ("Polluant", "NO2", "O3"), ("n", 8, 9)]
)
def test_quantities_that_share_a_column_are_found_under_any_name(load, follow, name, ours, other):
    rows = f"{PLACE},ok,{ours},{{value}}\n{PLACE},ok,{other},6{{at}}"
    (warning,) = load(lines(f"sensor,lon,lat,time,status,{name},value", rows)).warnings
    assert f'column "{name}"' in warning and is_the_survey(follow(warning))


def test_repeats_and_twin_instruments_are_no_mixture(load):
    rows = f"{PLACE},A,{{value}}\n{PLACE},B,15"
    assert not load(lines("sensor,lon,lat,time,channel,value", rows)).warnings
    rows = f"{PLACE}T02:00,night,{{value}}\n{PLACE}T14:00,day,6{{at}}"
    assert not load(lines("sensor,lon,lat,time,phase,value", rows)).warnings
