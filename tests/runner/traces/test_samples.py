"""Traces that earlier revisions wrote must open for ever."""

import csv
import io
import json

import numpy as np
import pytest
from trace_samples import CONFIGS, SAMPLES
from traced import SMALL, files_of, find, read, record, replay, write

from fieldmesh.agents import migrations
from fieldmesh.agents.blueprint import REVISION
from fieldmesh.runner import run
from fieldmesh.runner.traces import replay as replaying
from fieldmesh.runner.traces.look import Look
from fieldmesh.runner.traces.replay import describe_divergence
from fieldmesh.transport.trace import format

KEPT = sorted(SAMPLES.glob("revision-*/*.jsonl.gz"))
PRESENT = SAMPLES / f"revision-{REVISION}"
ADVICE = """
Agents no longer do what they did when this sample was recorded, so users' traces would seem to diverge.
If the change is meant: raise REVISION in agents/blueprint.py, run `python tests/helpers/trace_samples.py`, and
commit the new folder beside the old ones. (Before the revision's first release, give it --replace instead.)
"""


def columns(text):
    return {name: cells for name, *cells in zip(*csv.reader(io.StringIO(text)), strict=True)}


def test_a_trace_of_each_format_version_is_kept():
    assert {read(path)[0]["version"] for path in KEPT} == set(range(1, format.VERSION + 1))


@pytest.mark.parametrize("name", CONFIGS)
def test_the_algorithms_do_not_change_unless_their_revision_does(name):
    assert (PRESENT / f"{name}.jsonl.gz").exists(), "Run `python tests/helpers/trace_samples.py`."
    replayed = replay(PRESENT / f"{name}.jsonl.gz")
    assert replayed.divergence is None, describe_divergence(replayed.divergence) + ADVICE
    assert replayed.tally.outputs > 10


@pytest.mark.parametrize("path", KEPT, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_later_release_writes_the_recorded_result_and_says_how_its_own_differs(path, tmp_path, monkeypatch):
    monkeypatch.setattr(replaying, "REVISION", REVISION + 1)
    replayed = replay(path)
    assert replayed.tally is None
    other, differ = replayed.notices
    assert (other.code, differ.code) == ("other_algorithms", "maps_differ"), differ.text
    assert {other.text, differ.text} <= set(replayed.result.summary.warnings)
    then = columns(path.with_name(path.name.replace(".jsonl.gz", ".field.csv")).read_text())
    assert then.items() <= columns(files_of(replayed, tmp_path)["field.csv"].decode()).items()
    fitted = path.name.startswith(("fitted", "time")) and path.parent != PRESENT
    assert differ.largest < (0.5 if fitted else 1e-5)
    assert ("Summaries" if "share" in path.name else "Share") in Look([path], (), (), None, None).text(
        everything=False
    )


def test_todays_result_is_written_on_request_and_the_difference_is_the_true_one(small, lines, tmp_path):
    lines[0]["algorithms"] = 1
    lines[0]["blueprint"]["model"]["noise"]["variance"] = 0.4  # which stands for a change of the algorithms
    other = write(tmp_path / "other.jsonl", lines)
    recorded, today = (replay(other, today=choice) for choice in (False, True))
    wanted = run(SMALL | {"noise": {"variance": 0.4}, "synthetic": SMALL["synthetic"] | {"noise": 0.1}}).field
    np.testing.assert_allclose(today.result.field.mean, wanted.mean, atol=1e-9)
    assert recorded.notices[-1].largest == pytest.approx(
        np.abs(wanted.mean - recorded.result.field.mean).max()
    )
    assert recorded.notices[-1].largest > 0.01 and recorded.notices[-1].band_ratio > 1


@pytest.mark.parametrize("folder", sorted(SAMPLES.glob("nodes-*")), ids=lambda path: path.name)
def test_the_rotated_traces_of_a_releases_nodes_open_and_are_run_again(folder):
    replayed = replay(*folder.glob("*.jsonl.gz"))
    then = json.loads((folder / "answer.json").read_text())
    assert replayed.result.field.mean.tolist() == [point["mean"] for point in then["points"]]
    assert replayed.notices[-1].largest < 1e-6
    alone = replay(*folder.glob("a*.jsonl.gz"))
    assert alone.notices[-1].code == "not_rerun" and "b, c" in alone.notices[-1].cause


def test_a_recorded_sentence_gets_a_code():
    header = migrations.trace_header({"run": {"warnings": ["Skipped 3 rows."], "points": 2}})
    assert header == {"run": {"points": 2, "notices": [{"code": "recorded", "text": "Skipped 3 rows."}]}}


def test_a_notice_that_is_reworded_is_no_divergence_but_one_with_other_data_is(tmp_path):
    lines = read(record(tmp_path, CONFIGS["fitted"]))
    said = find(lines, "Report")[1]["estimate"]["notices"][0]
    said["text"] = "In other words."
    assert replay(write(tmp_path / "reworded.jsonl", lines), tolerance=0.0).divergence is None
    said["code"] = "another"
    assert "notices[0].code" in replay(write(tmp_path / "changed.jsonl", lines)).divergence.difference.field


def test_fields_messages_and_models_that_this_release_does_not_know_are_passed_over(small, lines, tmp_path):
    lines[0]["algorithms"] += 1
    lines[0]["blueprint"]["model"]["mean"] = {"kind": "oracle", "depth": 3}
    find(lines, "Report")[1]["estimate"]["mood"] = "good"
    find(lines, "Send", "Share")[1]["message"] = {"kind": "Rumour", "gist": [1.5]}
    other = write(tmp_path / "other.jsonl", lines)
    assert files_of(replay(other), tmp_path)["field.csv"] == (small.parent / "run" / "field.csv").read_bytes()
    assert "Rumour" in Look([other], (), ["rumour"], None, None).text(everything=False)


def test_the_command_says_plainly_that_it_cannot_recompute(cli, lines, tmp_path):
    lines[0]["algorithms"] = 999
    write(tmp_path / "other.jsonl", lines)
    done = cli("replay", "other.jsonl", "--no-plot")
    assert done.returncode == 0
    assert "cannot recompute other.jsonl: it was recorded with revision 999" in done.stdout
    assert "match" not in done.stdout
    assert (tmp_path / "replayed" / "field.csv").exists()
    with pytest.raises(ValueError, match="cannot recompute"):
        replay(tmp_path / "other.jsonl", tolerance=0.0)
