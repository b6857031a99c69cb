"""The traces of long-running nodes, on TCP."""

import asyncio
import signal

import numpy as np
import pytest
from deployed import FIELDMESH, PATIENCE, POINTS, make, process, settled, until
from traced import find, read, replay, write

from fieldmesh.agents import Node
from fieldmesh.model.errors import InputError


async def live(folder):
    """Three nodes estimate five times, with new readings. Each epoch fills a file."""
    site, fields = make(folder, None, live={"trace_size": 1000, "window": 100, "every": 3600}), []
    now = [1000.0]
    a, b, c = (Node(site / name, trace=folder / f"{name}.jsonl.gz", clock=lambda: now[0]) for name in "abc")
    async with a, b, c:
        for step in range(5):
            for node in (a, b, c):
                node.observe(node.sensors[step % 2], [step + 0.1, step * 0.7])
            now[0] += 60
            await a.renew(timeout=PATIENCE)
            fields.append(await b.estimate(POINTS, fresh=False, timeout=PATIENCE))
    return folder, fields


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    return asyncio.run(live(tmp_path_factory.mktemp("night")))


def assert_same(result, field):
    for name, column in field.columns().items():
        assert np.array_equal(result.field.columns()[name], column), name


def test_all_files_of_all_nodes_replay_together_in_any_order(night):
    folder, fields = night
    replayed = replay(*sorted(folder.glob("*.gz"), reverse=True), tolerance=0.0)
    assert (replayed.divergence, replayed.notices, replayed.tally.agents) == (None, [], {"a", "b", "c"})
    assert_same(replayed.result, fields[-1])


def test_each_rotated_file_replays_by_itself_to_the_answer_that_was_given(night):
    folder, fields = night
    replays = [replay(path, tolerance=0.0) for path in sorted(folder.glob("b.*.gz"))]
    assert [replayed.divergence for replayed in replays] == [None] * len(replays)
    results = [replayed.result for replayed in replays if replayed.result and len(replayed.result.field.mean)]
    for result, field in zip(results, fields, strict=True):
        assert_same(result, field)


def test_an_earlier_epoch_can_be_chosen(night):
    folder, fields = night
    assert_same(replay(*folder.glob("b.*.gz"), epoch=fields[1].summary.epoch).result, fields[1])
    with pytest.raises(InputError, match="no estimate of epoch 99"):
        replay(*folder.glob("b.*.gz"), epoch=99)


def test_files_joined_by_cat_replay_and_a_missing_one_is_noted(night, tmp_path):
    pieces = sorted(night[0].glob("b.*.gz"))
    (tmp_path / "all.gz").write_bytes(b"".join(piece.read_bytes() for piece in pieces))
    joined = replay(tmp_path / "all.gz", tolerance=0.0)
    assert (joined.divergence, joined.notices) == (None, [])
    assert "A stretch is missing" in replay(pieces[0], pieces[2]).notices[0].text


def test_a_changed_reading_in_a_checkpoint_is_found(night, tmp_path):
    lines = read(sorted(night[0].glob("b.*.gz"))[3])
    lines[1]["checkpoint"]["holdings"]["window"]["values"][1] += 1
    at, difference, _ = replay(write(tmp_path / "edited.jsonl", lines)).divergence
    assert (at.number, difference.field) == (2, "checkpoint.holdings.window.values[1]")


def test_a_changed_delivery_is_set_against_the_senders_file(night, tmp_path):
    lines = read(sorted(night[0].glob("b.*.gz"))[3])
    number, line = find(lines, "Delivery", "Partial", **{"from": "a"})
    before, line["message"]["values"][0] = line["message"]["values"][0], 77.5
    at, difference, _ = replay(write(tmp_path / "b.jsonl", lines), *night[0].glob("a.*.gz")).divergence
    assert (at.path.name, at.number, difference) == ("b.jsonl", number, ("message.values[0]", 77.5, before))


async def test_the_trace_of_a_killed_node_replays_and_outlives_the_restart(tmp_path):
    site, trace = make(tmp_path), tmp_path / "c.jsonl.gz"
    async with Node(site / "a") as a, Node(site / "b"):
        with process(*FIELDMESH, "agent", site / "c" / "node.toml", "--id", "c", "--trace", trace) as c:
            field = await settled(a)
            await until(lambda: replay(trace).result, pause=0.1)
            c.send_signal(signal.SIGKILL)
        killed = trace.read_bytes()
    async with Node(site / "c", trace=trace):
        pass
    assert (tmp_path / "c.000001.jsonl.gz").read_bytes() == killed
    replayed = replay(tmp_path / "c.000001.jsonl.gz", trace, tolerance=0.0)
    assert replayed.divergence is None
    assert "c.000001.jsonl.gz is cut off" in replayed.notices[0].text
    assert replayed.result.summary.hyperparameters == field.summary.hyperparameters


async def test_after_an_orderly_stop_the_replay_is_of_the_last_whole_epoch(tmp_path):
    site = make(tmp_path)
    a, b, c = (Node(site / name, trace=tmp_path / f"{name}.jsonl") for name in "abc")
    async with a:
        async with b:
            async with c:
                await settled(a)
                a.observe("a1", 4.0)
                field = await settled(a)
                await until(lambda: all(node.health().summary == field.summary for node in (b, c)))
            await settled(a, lost="c")
        await settled(a, lost="bc")
    assert_same(replay(*tmp_path.glob("*.jsonl")).result, field)
