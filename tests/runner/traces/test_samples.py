"""Traces that earlier revisions wrote must open for ever."""

import csv
import io

import pytest
from trace_samples import CONFIGS, SAMPLES
from traced import files_of, find, read, replay, write

from fieldmesh.agents.traces import recorder
from fieldmesh.runner.traces.look import Look
from fieldmesh.runner.traces.replay import describe_divergence

KEPT = sorted(SAMPLES.glob("*/*.jsonl.gz"))
PRESENT = SAMPLES / f"revision-{recorder.ALGORITHMS}"
ADVICE = """
Agents no longer do what they did when this sample was recorded, so users' traces would seem to diverge.
If the change is meant: raise ALGORITHMS in agents/traces/recorder.py, run `python tests/helpers/trace_samples.py`, and
commit the new folder beside the old ones. (Before the revision's first release, give it --replace instead.)
"""


def columns(text):
    return {name: cells for name, *cells in zip(*csv.reader(io.StringIO(text)), strict=True)}


def test_a_trace_of_format_version_1_is_kept():
    assert 1 in {read(path)[0]["version"] for path in KEPT}


@pytest.mark.parametrize("name", CONFIGS)
def test_the_algorithms_do_not_change_unless_their_revision_does(name):
    assert (PRESENT / f"{name}.jsonl.gz").exists(), "Run `python tests/helpers/trace_samples.py`."
    replayed = replay(PRESENT / f"{name}.jsonl.gz")
    assert replayed.divergence is None, describe_divergence(replayed.divergence) + ADVICE
    assert replayed.tally.outputs > 10


@pytest.mark.parametrize("name", ["faults", "gossip", "poisson", "tensor"])
def test_a_first_revision_trace_with_a_given_kernel_is_still_recomputed(name):
    replayed = replay(SAMPLES / "revision-1" / f"{name}.jsonl.gz")
    assert replayed.divergence is None, describe_divergence(replayed.divergence)
    assert replayed.tally.outputs > 10


def test_a_first_revision_trace_with_a_fitted_kernel_opens_and_says_that_it_is_not_recomputed():
    replayed = replay(SAMPLES / "revision-1" / "fitted.jsonl.gz")
    assert replayed.tally is None
    assert "recorded with revision 1" in replayed.result.summary.warnings[0]


@pytest.mark.parametrize("path", KEPT, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_later_release_reads_the_messages_and_writes_the_recorded_result(path, tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "ALGORITHMS", recorder.ALGORITHMS + 1)
    replayed = replay(path)
    assert replayed.tally is None
    assert "cannot recompute" in replayed.notes[-1]
    assert replayed.notes[-1] in replayed.result.summary.warnings
    then = columns(path.with_name(path.name.replace(".jsonl.gz", ".field.csv")).read_text())
    assert then.items() <= columns(files_of(replayed, tmp_path)["field.csv"].decode()).items()
    assert ("Summaries" if "share" in path.name else "Share") in Look([path], (), (), None, None).text(
        everything=False
    )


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
