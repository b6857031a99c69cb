"""The discrete sampling geometries of the CF conventions."""

import numpy as np
import pytest
from surveys import IDS, LAT, LON, VALUES, is_the_survey

xarray = pytest.importorskip("xarray")

HOURS = {"units": "hours since 2021-03-04", "standard_name": "time"}
STATIONS = {
    "name": ("station", np.array(IDS, "S"), {"cf_role": "timeseries_id"}),
    "a": ("station", LON, {"standard_name": "longitude"}),
    "b": ("station", LAT, {"units": "degrees_north"}),
}


@pytest.fixture
def read(load, tmp_path):
    def dataset(variables, form="NETCDF4", **keys):
        xarray.Dataset(variables).to_netcdf(tmp_path / "a.nc", format=form)
        return load(readings="a.nc", **keys)

    return dataset


def test_time_series_on_shared_times(case, load):
    data = load(case("stations.nc"))
    assert (len(data.ids), len(data.value), data.label, np.ptp(data.time)) == (
        30,
        720,
        "temp (degC)",
        23 * 3600,
    )


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_packed_values_fill_values_and_bounds(read, form):
    packed = np.int16([np.round(np.array(VALUES) * 1000), [-1] * 12])
    about = {"scale_factor": 0.001, "_FillValue": np.int16(-1), "units": "K"}
    times = {"t": ("t", [8.0, 9.0], HOURS | {"bounds": "edges"}), "edges": (("t", "two"), [[7.0, 8], [8, 9]])}
    data = read(STATIONS | times | {"temp": (("t", "station"), packed, about)}, form)
    assert (data.ids, data.value.tolist(), data.unit) == (tuple(IDS), pytest.approx(VALUES), "K")
    assert set(data.time % 86400) == {8 * 3600}


@pytest.mark.parametrize("indexed", [True, False])
def test_ragged_arrays(read, indexed):
    station = np.repeat(np.arange(12), [2, 0, *[1] * 10])
    link = (
        ("obs", station, {"instance_dimension": "station"})
        if indexed
        else ("station", np.bincount(station), {"sample_dimension": "obs"})
    )
    data = read(STATIONS | {"link": link, "t": ("obs", np.arange(12.0), HOURS), "temp": ("obs", VALUES)})
    assert [data.ids[at] for at in data.sensor] == [
        IDS[at] for at in station
    ] and data.value.tolist() == VALUES


def test_profiles_make_a_field_in_three_dimensions(read):
    levels = {"k": ("k", [5.0, 20], {"positive": "down", "units": "m"})}
    data = read(STATIONS | levels | {"temp": (("station", "k"), np.column_stack([VALUES, VALUES]))})
    assert data.sites.coordinates[:2].tolist() == [[LON[0], LAT[0], 5], [LON[0], LAT[0], 20]]


@pytest.mark.parametrize(
    "more", [{}, {"id": ((), "glider", {"cf_role": "trajectory_id"})}], ids=["points", "trajectory"]
)
def test_points_and_trajectories(read, more):
    columns = {"lon": LON, "lat": LAT, "temp": VALUES}
    assert is_the_survey(
        read(
            {name: ("obs", one) for name, one in columns.items()}
            | {"t": ("obs", np.arange(12.0), HOURS)}
            | more
        )
    )


def test_a_damaged_file_is_refused_with_its_format(case, refusal):
    assert "not readable as a NetCDF file" in refusal(case("stations.nc")[:3000])
