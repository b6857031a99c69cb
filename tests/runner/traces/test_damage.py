"""Traces that are cut off, damaged, or no traces at all."""

import gzip
import json
import random
from pathlib import Path

import pytest
from traced import files, files_of, find, record, replay, write

from fieldmesh.model import limits
from fieldmesh.model.errors import InputError, LimitError, RunError


@pytest.mark.parametrize("pack", [bytes, gzip.compress], ids=["plain", "gzip"])
def test_a_trace_cut_anywhere_replays_up_to_the_cut_and_says_so(small, tmp_path, pack):
    data, cut, inputs = pack(small.read_bytes()), tmp_path / "cut", []
    for size in sorted(random.Random(1).sample(range(2000, len(data) - 200), 12)):
        cut.write_bytes(data[:size])
        replayed = replay(cut, tolerance=0.0)
        assert replayed.divergence is None
        assert "is cut off" in replayed.notices[0].text
        inputs.append(replayed.tally.inputs)
    assert inputs == sorted(inputs)
    assert inputs[-1] > 3 * inputs[0]


def test_the_command_names_the_line_of_the_cut_and_writes_no_half_result(cli, small, tmp_path):
    lines = small.read_bytes().splitlines(keepends=True)
    (tmp_path / "cut.jsonl").write_bytes(b"".join(lines[:400]) + lines[400][:30])
    done = cli("replay", "cut.jsonl")
    assert done.returncode == 0
    assert "cut.jsonl is cut off in the middle of line 401" in done.stdout
    assert "No files were written" in done.stdout


def test_a_trace_cut_after_the_last_answer_still_gives_the_field(small, tmp_path):
    (tmp_path / "cut.jsonl").write_bytes(small.read_bytes().rpartition(b'"End"')[0])
    found, whole = files_of(replay(tmp_path / "cut.jsonl"), tmp_path), files(small.parent / "run")
    summary = json.loads(whole.pop("summary.json")) | {"seconds": None}  # which only the last line tells
    assert json.loads(found.pop("summary.json")) == summary and found == whole


def test_a_byte_order_mark_windows_line_ends_and_blank_lines_change_nothing(small, tmp_path):
    (tmp_path / "saved.txt").write_bytes(b"\xef\xbb\xbf" + small.read_bytes().replace(b"\n", b"\r\n\r\n"))
    replayed = replay(tmp_path / "saved.txt", tolerance=0.0)
    assert (files_of(replayed, tmp_path), replayed.notices) == (files(small.parent / "run"), [])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda _: b"", "is empty"),
        (lambda _: b"x,y,value\n1,2,3\n", "is not a fieldmesh trace"),
        (lambda _: b'{"level": "info"}\n', "is not a fieldmesh trace"),
        (lambda _: b'{\n  "format": 1\n}\n', "is not a fieldmesh trace"),
        (lambda _: gzip.compress(bytes(range(256))), "is not a fieldmesh trace"),
        (lambda data: data.partition(b"\n")[2], "is not a fieldmesh trace"),
        (lambda data: data[:100], "cut off or damaged in its first line"),
        (lambda data: gzip.compress(data)[:20], "cut off"),
        (lambda data: data.replace(b'"version":2', b'"version":3', 1), "version 3, which is newer"),
        (lambda data: data.replace(b'"blueprint"', b'"sketch"', 1), 'no valid "blueprint"'),
        (lambda data: data.replace(b'"Timer"}', b'"Timer"', 1), r"line \d+: not a line of a trace"),
        (lambda data: data.decode().encode("utf-16"), "UTF-16"),
        (lambda data: gzip.compress(data)[:-8] + bytes(8), "gzip data are damaged"),
        (lambda data: data + data.replace(b'"seed":1', b'"seed":2'), "another run begins here"),
    ],
)
def test_what_is_no_usable_trace_is_refused_with_the_cause(small, tmp_path, make, message):
    (tmp_path / "file").write_bytes(make(small.read_bytes()))
    with pytest.raises(InputError, match=message) as refusal:
        replay(tmp_path / "file")
    assert str(tmp_path / "file") in str(refusal.value)


@pytest.mark.parametrize("change", [{"z": []}, {"sensors": [99]}])
def test_a_result_that_is_only_read_must_fit_the_roster(lines, tmp_path, change):
    number, line = find(lines, "Report")
    line |= change
    with pytest.raises(InputError, match=f"line {number}: this Report line is malformed"):
        replay(write(tmp_path / "edited.jsonl", lines), tolerance=None)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        replay(tmp_path / "missing.jsonl")
    with pytest.raises(InputError, match="is a folder"):
        replay(tmp_path)


def test_the_traces_of_two_different_runs_do_not_replay_together(small, lines, tmp_path):
    lines[0]["blueprint"]["coordinates"][0][0] = -1
    with pytest.raises(InputError, match="not of one run"):
        replay(small, write(tmp_path / "other.jsonl", lines))


def test_a_line_past_the_limit_is_refused(small, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TRACE_LINE_BYTES", 10_000)
    header = small.read_bytes().partition(b"\n")[0]
    (tmp_path / "long.gz").write_bytes(gzip.compress(header + b"\n" + b"1" * 1_000_000))
    with pytest.raises(LimitError, match="line 2: the line is past the limit of 10,000 bytes"):
        replay(tmp_path / "long.gz")


def test_a_trace_replaces_an_older_trace_but_no_table(small, tmp_path):
    (tmp_path / "old").write_bytes(small.read_bytes()[:5000])
    assert record(tmp_path, name="old").read_bytes() == small.read_bytes()
    (tmp_path / "a.csv").write_text("x,value\n")
    with pytest.raises(InputError, match="would replace a file that is no trace"):
        record(tmp_path, name="a.csv")
    assert (tmp_path / "a.csv").read_text() == "x,value\n"


def test_a_run_whose_trace_cannot_be_written_says_so(tmp_path):
    (tmp_path / "folder").mkdir()
    with pytest.raises(InputError, match="cannot be written"):
        record(tmp_path, name="folder")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_run_whose_disk_fills_says_that_its_trace_is_incomplete(tmp_path):
    with pytest.raises(RunError, match="is incomplete: No space left"):
        record(tmp_path, name="/dev/full")
