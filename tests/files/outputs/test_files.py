import csv
import json
import subprocess
import sys

import numpy as np
import pytest

from fieldmesh.files.inputs.readings import load_dataset
from fieldmesh.files.inputs.settings import DataSettings
from fieldmesh.files.outputs import table
from fieldmesh.files.outputs.atomic import replacing
from fieldmesh.files.outputs.formats import OutputSettings
from fieldmesh.model.errors import InputError
from fieldmesh.runner.writing import write_result


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_the_files_have_the_promised_columns(tmp_path, result_at, grid):
    out = tmp_path / "new" / "out"
    written = write_result(result_at(grid([0, 1], [5, 6])), out, OutputSettings(), plot=False)
    assert written == [out / "field.csv", out / "sensors.csv", out / "summary.json"]
    assert sorted(out.iterdir()) == written
    field, sensors = rows_of(written[0]), rows_of(written[1])
    assert ",".join(field[0][:9]) == "x,y,prior_mean,mean,std,std_plugin,std_reading,lower,upper"
    assert field[0][9:] == ["median", "reading_lower", "reading_upper"]
    assert [float(row[3]) for row in field[1:]] == [500, 501, 600, 601]
    assert ",".join(sensors[0]) == "sensor,x,y,count,average,mu,z_ml,mean,std,suspect,score,used"
    assert [[row[3], *row[-3:]] for row in sensors[2:]] == [
        ["2", "true", "9.0", "true"],
        ["30", "false", "", "true"],
    ]
    assert json.loads(written[2].read_text())["format"] == 1


def test_numbers_read_back_to_the_same_bits_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "CHUNK", 700)
    values = np.random.default_rng(1).integers(0, 1 << 64, 5000, dtype=np.uint64).view(np.float64)
    values = np.append(values[np.isfinite(values)], [0.0, -0.0, 5e-324, 1e22, 0.1])
    rows = rows_of(table.write_table(tmp_path / "t.csv", {"up": values, "down": values[::-1]}))[1:]
    assert (
        np.array([[float(cell) for cell in row] for row in rows]).tobytes()
        == np.c_[values, values[::-1]].tobytes()
    )


def test_ids_stay_text_for_a_spreadsheet_and_read_back(tmp_path):
    ids = ["=1+1", "+a", "-a", "@a", "007", "-7", 'say "a,b"', "a;=1", "a\nb", "../é#"]
    table.write_table(tmp_path / "t.csv", {"sensor": ids, "x": np.arange(10.0), "value": np.ones(10)})
    assert [row[0] for row in rows_of(tmp_path / "t.csv")[1:]] == ["'=1+1", "'+a", "'-a", "'@a", *ids[4:]]
    assert list(load_dataset(DataSettings(readings="t.csv"), tmp_path, []).ids) == ids


def test_equal_results_give_equal_bytes_in_every_format(tmp_path, result_at, grid):
    pytest.importorskip("rasterio")
    settings = OutputSettings(formats=["geojson", "ascii", "geotiff"])
    first, second = (
        write_result(
            result_at(grid([0, 1, 2], [5, 6, 7]), geographic=True), tmp_path / out, settings, plot=True
        )
        for out in "ab"
    )
    assert len(first) == 12
    assert [path.read_bytes() for path in first] == [path.read_bytes() for path in second]


def test_a_write_that_fails_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "field.csv"
    path.write_text("old")
    with (
        pytest.raises(InputError, match=r"field\.csv cannot be written: No space left"),
        replacing(path) as draft,
    ):
        draft.write_text("half")
        raise OSError(28, "No space left on device")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_a_file_in_place_of_the_folder_is_a_clear_error(tmp_path, result_at):
    (tmp_path / "out").touch()
    with pytest.raises(InputError, match="a file stands where its folder should be"):
        write_result(result_at([1, 2, 3]), tmp_path / "out", OutputSettings(), plot=False)


def test_reading_and_writing_load_no_library_that_they_do_not_use():
    code = (
        "import sys, fieldmesh.runner.writing, fieldmesh.files.inputs.readings;"
        "print({'matplotlib', 'openpyxl', 'pyproj', 'rasterio'} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "set()\n"
    )
