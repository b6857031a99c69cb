"""Installed from a wheel with no extras, the main job runs, and whatever needs an extra says so in one line."""

import os
import re
import shutil
import sqlite3
import subprocess
import sys
import sysconfig
import tomllib
import venv
from contextlib import closing
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

from fieldmesh.model.extras import EXTRA_OF

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
GIVEN = ["--set", "network.agents=1", "--set", "predict.grid=4"]


def required(requirements, found):
    """The distributions that a plain install brings."""
    for requirement in map(Requirement, requirements or ()):
        wanted = requirement.marker is None or requirement.marker.evaluate({"extra": ""})
        if wanted and requirement.name not in found:
            found[requirement.name] = distribution(requirement.name)
            required(found[requirement.name].requires, found)
    return found


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """Runs a program of an environment that holds the wheel, and links to its own dependencies alone."""
    folder = tmp_path_factory.mktemp("plain")
    source, clean = folder / "source", folder / "clean"
    for name in PROJECT["tool"]["setuptools"]["package-dir"].values():
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    venv.create(clean, symlinks=True)
    pip, offline = [sys.executable, "-m", "pip", "--quiet"], ["--no-deps", "--no-index"]
    subprocess.run([*pip, "wheel", *offline, "--no-build-isolation", source], cwd=folder, check=True)
    subprocess.run(
        [*pip, "--python", clean / "bin/python", "install", *offline, *folder.glob("*.whl")], check=True
    )
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(clean)}))
    for one in required(PROJECT["project"]["dependencies"], {}).values():
        for top in {path.parts[0] for path in one.files} - {"..", "__pycache__", *os.listdir(packages)}:
            (packages / top).symlink_to(one.locate_file(top))
    rows = np.random.default_rng(1).random((12, 3)) + np.array([14, 50, 0])
    np.savetxt(folder / "readings.csv", rows, "%.4f", ",", header="lon,lat,value", comments="")
    (folder / "readings.nc").write_bytes(b"CDF\x01" + bytes(28))
    with closing(sqlite3.connect(folder / "readings.gpkg")) as database:
        database.executescript(
            f"PRAGMA application_id = {int.from_bytes(b'GPKG')}; CREATE TABLE gpkg_contents (a)"
        )

    def call(program, *arguments):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        command = [clean / "bin" / program, *arguments]
        return subprocess.run(
            command, cwd=folder, env=environment, capture_output=True, text=True, timeout=120
        )

    call.folder = folder
    return call


def test_each_extra_brings_the_libraries_that_name_it():
    for module, extra in EXTRA_OF.items():
        listed = [Requirement(one).name for one in PROJECT["project"]["optional-dependencies"][extra]]
        assert {"sklearn": "scikit_learn"}.get(module, module) in [name.replace("-", "_") for name in listed]


def test_installed_with_no_extras_the_main_job_runs(plain):
    found = plain(
        "python", "-c", "from fieldmesh.model.extras import *; print([*filter(is_installed, EXTRA_OF)])"
    )
    assert found.stdout == "[]\n"
    done = plain("fieldmesh", "run", "readings.csv", *GIVEN, "--set", 'output.formats=["ascii", "geojson"]')
    assert done.returncode == 0, done.stderr
    assert {"field.csv", "field.png", "field_mean.prj", "field.geojson"} <= set(
        os.listdir(plain.folder / "out")
    )
    assert plain("fieldmesh", "validate", "readings.csv", *GIVEN, "--no-plot").returncode == 0


@pytest.mark.parametrize(
    ("arguments", "extra"),
    [
        ("readings.gpkg", "gis"),
        ("readings.nc", "netcdf"),
        ("readings.csv --set output.formats=geotiff", "gis"),
        ("readings.csv --set output.formats=netcdf", "netcdf"),
        ("readings.csv --set output.crs=4258", "gis"),
        ("readings.csv --set predict.mask=basin.geojson", "gis"),
        ("readings.csv --set predict.areas=basin.geojson", "gis"),
        ('readings.csv --set predict.rasters.elev=dem.tif --set mean.covariates=["elev"]', "gis"),
    ],
)
def test_installed_with_no_extras_a_run_names_the_one_that_it_needs(plain, arguments, extra):
    done = plain("fieldmesh", "run", *arguments.split(), *GIVEN)
    assert done.returncode == 2
    assert re.fullmatch(
        rf"error: .* needs \w+\. Install it with: pip install 'fieldmesh\[{extra}\]'\n", done.stderr
    )


def test_installed_with_no_extras_a_result_shows_itself_and_names_the_extras_for_frames(plain):
    program = """
from fieldmesh.model import InputError
from fieldmesh.runner import run

result = run({"x": [0, 1, 2, 0], "y": [0, 0, 1, 2], "value": [1, 2, 4, 3]}, predict={"grid": 3})
print("<img" in result._repr_html_())
for method in (result.to_frame, result.to_xarray):
    try:
        method()
    except InputError as error:
        print(error)
"""
    assert plain("python", "-c", program).stdout.splitlines() == [
        "True",
        "Result.to_frame() needs pandas. Install it with: pip install 'fieldmesh[pandas]'",
        "Result.to_xarray() needs xarray. Install it with: pip install 'fieldmesh[xarray]'",
    ]
