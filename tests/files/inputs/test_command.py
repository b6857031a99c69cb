"""From a dirty file to the summary and the map, as a user goes."""

import io
import json

import numpy as np
import pytest
from surveys import CLEAN, flags_in, is_the_survey, lines

from fieldmesh.files.inputs.advice import ChoiceError, wrapped
from fieldmesh.files.inputs.asking import asking
from fieldmesh.runner import run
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
    with pytest.raises(ChoiceError, match="Choose one"):
        answer(typed, stream)


def test_a_printed_warning_never_breaks_a_flag():
    for length in range(70, 110):
        text = wrapped("a" * length + " use --set 'data.z=Sample depth' or --set data.skip_no_fix=false")
        assert (
            "--set 'data.z=Sample depth'" in text and "--set data.skip_no_fix=false" in text and "\n" in text
        )
