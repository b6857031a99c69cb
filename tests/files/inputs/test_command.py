"""From a dirty file to the summary and the map, as a user goes."""

import io
import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from surveys import CLEAN, flags_in, is_the_survey, lines

from fieldmesh.model.errors import InputError
from fieldmesh.runner import run
from fieldmesh.runner.cli.console import asking, wrapped
from fieldmesh.runner.config import load_config
from fieldmesh.runner.job import load_data

MODEL = ["kernel.variance=30", "kernel.support=150", "noise.variance=1", "network.agents=2", "predict.grid=6"]
DIRTY = lines("SAMPLE_ID;lat/lon;Depth;Zinc (total)\n;;m;mg/kg", "{id};{lat} {lon};{at};{value}").replace(
    ".", ","
)
DIRTY += "S1;0 0;1;7,5\n" + "".join(lines("", "{id};{lat} {lon};{at};-9999").splitlines(True)[1:4])


def test_following_the_printed_flag_gives_the_map_of_the_clean_file_with_its_unit(cli, write, tmp_path):
    write("wells.csv", DIRTY)
    refused = cli("run", "wells.csv")
    assert refused.returncode == 2
    flags = [word for flag in (*flags_in(refused.stderr), *MODEL) for word in ("--set", flag)]
    assert cli("run", "wells.csv", *flags, "--no-plot", "--trace", "run.jsonl").returncode == 0
    twin = run(write("clean.csv", CLEAN), overrides=MODEL)
    field = np.genfromtxt(tmp_path / "out/field.csv", delimiter=",", names=True)
    assert field["mean"] == pytest.approx(twin.field.mean, abs=1e-6)
    assert field["std"] == pytest.approx(twin.field.std, abs=1e-6)
    assert cli("replay", "run.jsonl", "--out", "again", "--no-plot").returncode == 0
    for folder in ("out", "again"):
        summary = json.loads((tmp_path / folder / "summary.json").read_text())
        assert (summary["unit"], summary["cleaned"]) == (
            "mg/kg",
            {"units_row": 1, "skip_marks": 3, "skip_no_fix": 1},
        )
    assert (twin.summary.unit, twin.summary.cleaned) == (None, {})


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def answer(write, monkeypatch):
    def dataset(typed, stream=Terminal):
        path, shown = write("wells.csv", DIRTY), Terminal()
        monkeypatch.setattr("sys.stdin", stream(typed))
        monkeypatch.setattr("sys.stderr", shown)
        return asking(lambda given: load_data(load_config(path, given)), None), shown.getvalue()

    return dataset


@pytest.mark.parametrize("typed", ["\n", "1\n", "zinc (total)\n", "7\nlead\n1\n"])
def test_at_a_terminal_it_asks_which_column_to_map(answer, typed):
    data, shown = answer(typed)
    assert is_the_survey(data)
    assert "1  Zinc (total)\n   2  Depth" in shown and flags_in(shown) == ["data.value=Zinc (total)"]


def test_another_column_can_be_chosen(answer):
    assert answer("2\n")[0].label == "Depth (m)"


@pytest.mark.parametrize(("typed", "stream"), [("", Terminal), ("1\n", io.StringIO)])
def test_with_no_answer_or_no_terminal_it_is_an_error(answer, typed, stream):
    with pytest.raises(InputError, match="Choose one"):
        answer(typed, stream)


def test_a_printed_warning_never_breaks_a_flag():
    for length in range(70, 110):
        text = wrapped("a" * length + " use --set 'data.z=Sample depth' or --set data.skip_no_fix=false")
        assert (
            "--set 'data.z=Sample depth'" in text and "--set data.skip_no_fix=false" in text and "\n" in text
        )


TANGLED = (
    lines(
        "start_lon,end_lon,start_lat,end_lat,parameter,count,result",
        "{lon},1,{lat},2,NO2,3,{value}",
    )
    + "11,1,47,2,O3,3,80\n11,1,47,2,NO2,3,n/d\n"
)


def test_one_stop_lists_all_that_must_be_chosen(refusal, follow):
    message = refusal(TANGLED)
    assert [flag.partition("=")[0] for flag in flags_in(message)] == [
        f"data.{key}" for key in ("lon", "lat", "value", "where", "missing")
    ]
    assert is_the_survey(follow(message))


def test_the_stop_ends_with_a_command_to_paste(write, monkeypatch):
    path = write("a b.csv", TANGLED)
    monkeypatch.setattr("sys.argv", ["fieldmesh", "run", str(path), "--no-plot"])
    with pytest.raises(InputError) as stop:
        asking(lambda given: load_data(load_config(path, given)), None)
    words = shlex.split(str(stop.value).splitlines()[-1])
    assert words[:4] == ["fieldmesh", "run", str(path), "--no-plot"] and set(words[4::2]) == {"--set"}
    assert is_the_survey(load_data(load_config(path, words[5::2])))


def test_what_fails_after_the_likeliest_choices_is_told_with_them(refusal):
    message = refusal("lon,lat,a,b\n500000,5000000,1.5,2\n")
    assert "data.value=a" in message and "After that" in message and "projected" in message


def test_notices_name_files_without_their_folders(load, tmp_path):
    for folder in "ab":
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "log.csv").write_text("x,value\n1,\n2,3\n")
    assert load(readings=str(tmp_path / "a/log.csv")).notices[0].place == "log.csv, line 2"
    assert load(readings=str(tmp_path / "*/log.csv")).notices[0].place == f"{Path('a/log.csv')}, line 2"


def test_a_plain_file_is_read_without_the_libraries_of_other_formats(write):
    code = (
        "import sys; from fieldmesh.runner.job import load_data; from fieldmesh.runner.config import *\n"
        "print('pyarrow' in sys.modules); load_data(load_config(Path(sys.argv[1])))\n"
        "print({'pandas', 'pint', 'openpyxl', 'xarray', 'pyproj'} & set(sys.modules))"
    )
    path = write(
        "a.csv",
        lines("id,lon,lat,time,t (°C)", "{id},{lon},{lat},2021-03-04,{value}") + "S0,,,2021-03-05,NA\n",
    )
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["False", "set()"]
