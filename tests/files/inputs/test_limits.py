"""Small files that stand for vast tables are refused, by a process that has little memory."""

import gzip
import json
import subprocess
import sys

import pytest

from fieldmesh.model import limits
from fieldmesh.model.errors import LimitError

CAPPED = """
import resource, sys
from pathlib import Path
from fieldmesh.model.errors import LimitError
from fieldmesh.files.inputs.readings import load_dataset
from fieldmesh.files.inputs.settings import DataSettings

taken = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (taken + 300_000_000,) * 2)
for name in sys.argv[1:]:
    try:
        load_dataset(DataSettings(readings=name), Path(), [])
    except LimitError as error:
        print(error)
"""
NAMES = ",".join(f"c{at}" for at in range(15_000))
FILES = {
    "lists.json": ("[" * 200_000, "nested past the limit of 50"),
    "objects.json": ('{"a":' * 60 + "1" + "}" * 60, "nested past the limit of 50"),
    "keys.json": (json.dumps([{f"k{at}": 1} for at in range(100_000)]), "cells left out of keys.json"),
    "record.json": (json.dumps([dict.fromkeys(range(30_000), 1)] * 2), "columns in record.json"),
    "columns.csv": ("x" + ",a" * 500_000 + "\n" + "1," * 500_000, "columns in columns.csv"),
    "spaces.txt": ("x" + " a" * 500_000 + "\n" + "1 " * 500_000, "columns in spaces.txt"),
    "line.csv": ("x,value\n1," + "9" * 5_000_000, "characters in a line of line.csv"),
    "short.csv": (f"x,value,{NAMES}\n" + "1,2\n" * 500_000, "cells left out of short.csv"),
    "bomb.csv.gz": (gzip.compress(b"1,2\n" * (1 << 22)) * 140, "unpacked from bomb.csv.gz"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_input_past_a_limit_is_refused_within_300_megabytes(write, tmp_path):
    for name, (content, _) in FILES.items():
        write(name, content)
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    command = [sys.executable, "-c", CAPPED, *FILES, "sparse.csv"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    causes = [*(cause for _, cause in FILES.values()), "bytes in sparse.csv"]
    assert len(done.stdout.splitlines()) == len(causes), done.stdout + done.stderr
    for cause, message in zip(causes, done.stdout.splitlines(), strict=True):
        assert cause in message


@pytest.mark.parametrize("limit", ["JSON_CHARACTERS", "TABLE_CELLS"])
def test_json_has_a_limit_on_its_size(load, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 30)
    with pytest.raises(LimitError, match="past the limit of 30"):
        load(json.dumps([{"x": at, "value": 1} for at in range(20)]))


@pytest.mark.parametrize("suffix", ["parquet", "gpkg"])
def test_the_cells_of_a_binary_table_are_counted_before_they_are_read(load, monkeypatch, tmp_path, suffix):
    geopandas = pytest.importorskip("geopandas")
    frame = geopandas.GeoDataFrame(
        {"value": range(20)}, geometry=geopandas.points_from_xy(range(20), range(20)), crs=4326
    )
    frame.to_parquet(tmp_path / "a.parquet") if suffix == "parquet" else frame.to_file(tmp_path / "a.gpkg")
    monkeypatch.setattr(limits, "TABLE_CELLS", 30)
    with pytest.raises(LimitError, match=f"cells in a.{suffix}"):
        load(readings=f"a.{suffix}")
