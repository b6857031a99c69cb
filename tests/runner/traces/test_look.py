import json
from datetime import UTC, datetime

import pytest
from traced import LOSSY, SMALL, read, record, write

from fieldmesh.model.errors import InputError
from fieldmesh.runner.traces.look import Look
from fieldmesh.runner.traces.overview import convergence
from fieldmesh.transport.trace.reader import Trace


def look(path, agents=(), types=(), since=None, until=None):
    return Look([path], agents, types, since, until)


def test_the_counts_by_type_phase_and_agent_each_add_up_to_the_runs_own(small):
    summary = json.loads((small.parent / "run" / "summary.json").read_text())
    counts = json.loads(look(small).json())
    for table in ("by_type", "by_phase", "by_agent"):
        for key in ("messages", "bytes"):
            assert sum(row[key] for row in counts[table].values()) == summary[key]
    assert counts["by_type"].keys() >= {"Share", "Partial", "Relay of Share", "ZQuery", "ZReply"}
    assert counts["by_phase"].keys() >= {"census", "factor", "solve", "map"}
    assert [(row["agents"], row["rounds"]) for row in counts["epochs"]] == [(5, summary["rounds"])]


def test_retransmissions_crashes_and_epochs_are_shown(tmp_path):
    trace = record(tmp_path, SMALL | {"faults": LOSSY})
    counts = json.loads(look(trace).json())
    assert counts["retransmissions"] == read(trace)[-1]["traffic"]["retransmissions"] > 0
    assert counts["epochs"][-1]["lost_agents"] == ["5"]
    text = look(trace).text(everything=False)
    assert "Crashed: agent(s) 5." in text
    assert "converged, without 5" in text


def test_lines_are_picked_by_agent_type_and_time(small, lines):
    picked = [json.loads(text) for text in look(small, ["2", "3"], ["partial"], "0.02", "0.05").texts()]
    assert picked
    assert picked == [
        line
        for line in lines[1:-2]
        if line["agent"] in ("2", "3") and "'Partial'" in str(line) and 20_000 <= line["time_us"] < 50_000
    ]


def test_a_real_clock_is_filtered_and_shown_by_date(lines, tmp_path):
    midnight = round(datetime(2026, 3, 5, tzinfo=UTC).timestamp() * 1e6)
    for line in lines[1:-2]:
        line["time_us"] += midnight
    trace = write(tmp_path / "dated.jsonl", lines)
    text = look(trace, since="2026-03-05T01:00:00.05+01:00", until="2026-03-05T00:00:00.1").text(
        everything=True
    )
    assert "from 2026-03-05T00:00:00.050Z to 2026-03-05T00:00:00.090Z" in text


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"agents": ["9"]}, 'no agent "9"'),
        ({"types": ["Shar"]}, 'Did you mean "Share"'),
        ({"since": "yesterday"}, "give seconds"),
        ({"until": "2026-03-05"}, "a simulation has no dates"),
    ],
)
def test_a_filter_that_cannot_be_meant_is_refused(small, choice, message):
    with pytest.raises(InputError, match=message):
        look(small, **choice).text(everything=False)


def test_the_residual_falls_as_the_rounds_rise(small):
    solving = [point for point in convergence(Trace(small).lines(), 0) if point.phase == "solve"]
    assert [point.round for point in solving] == sorted(point.round for point in solving)
    assert solving[0].residual == 1
    assert solving[-1].residual < 1e-8


def test_the_command_prints_tables_and_draws_the_plot(cli, small, tmp_path):
    done = cli("trace", small, "--plot", "convergence.png")
    assert (done.returncode, done.stderr) == (0, "")
    assert "Relay of Share" in done.stdout
    assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")
