from datetime import UTC, datetime

import numpy as np
import pytest
from surveys import IDS, LAT, LON, VALUES, is_the_survey

from fieldmesh.files.inputs.formats import with_geometry
from fieldmesh.files.inputs.readings import load_dataset
from fieldmesh.files.inputs.settings import DataSettings
from fieldmesh.files.inputs.table import Column, Table
from fieldmesh.model.errors import InputError


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        (np.array([7100.0, np.nan, 0.1 + 0.2, 1e300]), ["7100", "", "0.30000000000000004", "1e+300"]),
        (np.array([1.1, np.inf], ">f4"), ["1.1", "inf"]),
        (np.ma.array([1, 2], mask=[True, False]), ["", "2"]),
        (np.array(["2021-03-04T08", "NaT"], "datetime64[ns]"), ["2021-03-04T08:00:00", ""]),
        (
            [None, float("nan"), "a\0b", datetime(2021, 3, 4, tzinfo=UTC)],
            ["", "", "a b", "2021-03-04T00:00:00+00:00"],
        ),
    ],
)
def test_values_become_the_text_that_a_file_would_hold(column, cells):
    assert [Column.of(column)[row] for row in range(len(column))] == cells


def test_a_table_in_memory_stands_in_for_a_file(tmp_path):
    table = with_geometry(
        Table.of("frame", {"id": IDS, "t": np.array(VALUES)}), np.column_stack([LON, LAT]), "EPSG:4326"
    )
    assert is_the_survey(load_dataset(DataSettings(readings="frame"), tmp_path, [], tables={"frame": table}))


def test_columns_of_different_lengths_are_refused():
    with pytest.raises(InputError, match="frame: the columns differ in length"):
        Table.of("frame", {"x": [1, 2], "value": [1]})
