"""Files as their portals and loggers wrote them, against the csv module."""

import csv

import numpy as np
import pytest

from fieldmesh.files.inputs.readings import load_dataset
from fieldmesh.files.inputs.settings import DataSettings

NO2 = "Daily Max 1-hour NO2 Concentration"


@pytest.mark.parametrize(
    ("pattern", "delimiter", "names"),
    [
        ("sensor_community/*.csv", ";", ("sensor_id", "lon", "lat", "P1")),
        ("epa_aqs/*.csv", ",", ("Site ID", "SITE_LONGITUDE", "SITE_LATITUDE", NO2)),
        ("ozone2/readings.csv", ",", ("sensor", "lon", "lat", "value")),
    ],
)
def test_a_portal_file_needs_only_the_name_of_its_value(data, pattern, delimiter, names):
    lines = [path.read_text().splitlines() for path in sorted(data.glob(pattern))]
    rows = [
        [row[name] for name in names] for file in lines for row in csv.DictReader(file, delimiter=delimiter)
    ]
    rows = [row for row in rows if row[-1]]
    read = load_dataset(DataSettings(readings=pattern, value=names[-1]), data, [])
    assert [read.ids[sensor] for sensor in read.sensor] == [row[0] for row in rows]
    found = np.column_stack([read.sites.coordinates[read.sensor], read.value])
    assert found.tolist() == [list(map(float, row[1:])) for row in rows]
    assert read.sites.geographic and read.time is not None


@pytest.mark.parametrize(
    "keys",
    [
        {
            "columns": ["date", "time", "epoch", "moteid", "t", "humidity", "light", "voltage"],
            "value": "voltage",
        },
        {"sensor": 4, "value": 8},
    ],
)
def test_the_intel_log_reads_with_its_empty_cells_and_a_window(data, keys):
    log = data / "intel" / "data_2004-03-05_0800-1200.txt"
    rows = [line.split(" ") for line in log.read_text().splitlines() if "08:00" <= line[11:16] < "08:30"]
    window = {"start": "2004-03-05T08:00:00", "end": "2004-03-05T08:30:00"}
    read = load_dataset(
        DataSettings(readings=log.name, sensors="mote_locs.txt", **window, **keys), log.parent, []
    )
    assert [read.ids[sensor] for sensor in read.sensor] == [row[3] for row in rows]
    assert read.value.tolist() == [float(row[7]) for row in rows]
    assert (len(read.ids), read.sites.coordinates[0].tolist(), read.warnings) == (54, [21.5, 23], ())
