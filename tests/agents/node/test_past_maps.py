"""A past map is the one that was served then."""

import asyncio
import json
import shutil
import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from deployed import MODES, PATIENCE, POINTS, POSITIONS, expected, make, nodes, plus, result, settled, until
from oracle import assert_matches

from fieldmesh.agents import Node
from fieldmesh.agents.node import history
from fieldmesh.agents.node.history import History
from fieldmesh.model.errors import InputError

# The history of agent a: an estimate, and one after a1 read 5.
SAMPLE = Path(__file__).parent / "samples" / "history-1.sqlite"
START = 1_800_000_000.0


def assert_same(past, served):
    for name, column in served.columns().items():
        np.testing.assert_allclose(past.columns()[name], column, rtol=0, atol=1e-6, err_msg=name)
    assert past.summary == served.summary


async def three_windows(network, now, **asked):
    """The times at which the first node served a map, each with that map."""
    served, chance = {}, np.random.default_rng(1)
    for window in range(3):
        for minute in range(10):
            now[0] += 60
            for node in network:
                for sensor in node.sensors:
                    x, y = POSITIONS[sensor]
                    node.observe(
                        sensor, 20 + window + np.sin(x + minute / 9) + y + chance.normal(0, 0.1), now[0] - 30
                    )
        await result(network[0], lambda summary: not summary.partial and summary.as_of == now[0])
        served[now[0]] = await network[0].estimate(POINTS, fresh=False, **asked)
    now[0] += 60
    return served


FITTED = {"kernel": None, "noise": None}
OVER_TIME = FITTED | {"time": {"step": "5min", "ahead": "10min"}}


@pytest.mark.parametrize(
    ("mode", "model"), [*((mode, FITTED) for mode in MODES), ("tree", OVER_TIME), ("share", OVER_TIME)]
)
async def test_it_equals_the_one_served_then_in_every_mode_and_after_a_restart(tmp_path, mode, model):
    site, now = make(tmp_path, {}, network={"consensus": mode}, live={"window": 900}, **model), [START]
    asked = {"ahead": 600} if "time" in model else {}
    async with nodes(site, clock=lambda: now[0]) as network:
        served = await three_windows(network, now, **asked)
    async with nodes(site, "a" if mode == "share" else "abc", clock=lambda: now[0]) as (a, *others):
        await until(lambda: all(not node.health().missing_peers for node in others))
        assert set(served) <= set(await a.history())
        for time, field in list(served.items())[:2]:
            assert_same(await a.estimate(POINTS, at=time + 1, **asked), field)
        own = await a.estimate(at=datetime.fromtimestamp(time, UTC))
        assert (
            own.points.coordinates.tolist() == [[0, 0], [0.5, 1]] and own.summary.epoch == field.summary.epoch
        )


async def test_it_outlasts_a_new_deployment_and_says_whom_it_lacks(tmp_path, monkeypatch, cli):
    site = make(tmp_path, live={"timeout": 2})
    async with nodes(site) as (a, _, c):
        first, then = await settled(a), max(await a.history())
        c.observe("c1", 5.0)
        await a.renew()
    monkeypatch.setitem(POSITIONS, "a1", (-1, 0))
    make(tmp_path, live={"timeout": 2}, kernel={"variance": 4.0})
    monkeypatch.undo()
    async with nodes(site, "ab") as (a, _):
        async with Node(site / "c"):
            await settled(a)
            assert_same(await a.estimate(POINTS, at=then), first)
            command = (
                "query",
                site,
                "--id",
                "a",
                "--at",
                "0.3,0.4",
                "--time",
                f"{then + 1e-6:.6f}",
                "--json",
            )
            shown = json.loads((await asyncio.to_thread(cli, *command)).stdout)
            assert (shown["epoch"], shown["points"][0]["mean"]) == (
                first.summary.epoch,
                pytest.approx(first.mean[0]),
            )
        await settled(a, lost="c")
        part = await a.estimate(POINTS, at=then, timeout=PATIENCE)
    assert_matches(part, expected(without="c"))
    assert part.summary.lost_agents == ["c"] and part.summary.notices[-1].code == "past_map_incomplete"


async def test_older_estimates_are_thinned_alike_at_all_nodes_and_the_oldest_expire(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "RECENT", 3)
    monkeypatch.setattr(history, "SLOTS", 6)
    site, now, served = make(tmp_path, {}, live={"window": 600, "history": "6min"}), [START], {}
    async with nodes(site, clock=lambda: now[0]) as network:
        for turn in range(40):
            for node in network:
                node.observe(node.sensors[0], 20.0 + turn, now[0])
            now[0] += 20
            await until(
                lambda: all(
                    node._lifecycle.clock.now() and node._lifecycle.clock.confirmed for node in network
                )
            )
            served[now[0]] = await result(network[0], lambda summary: not summary.partial)
        times = await network[0].history()
        assert [time - START for time in times] == [480, 540, 600, 660, 720, 760, 780, 800]
        assert_same(await network[0].estimate(POINTS, at=START + 585), served[START + 540])
        for at, cause in (
            (START + 100, "history begins at 2027-01-15T08:08:00Z"),
            (START + 900, "yet to come"),
        ):
            with pytest.raises(InputError, match=cause):
                await network[0].estimate(POINTS, at=at)
    with closing(sqlite3.connect(site / "a" / "readings.history.sqlite")) as database:
        unused = (
            "SELECT 1 FROM steps WHERE NOT EXISTS (SELECT 1 FROM estimates WHERE id BETWEEN first AND last)"
        )
        assert database.execute(unused).fetchone() is None
        assert database.execute("SELECT min(made) FROM estimates").fetchone()[0] >= START + 400


async def test_with_no_history_nothing_is_kept_and_a_damaged_one_does_not_stop_the_node(tmp_path):
    site = make(tmp_path, live={"history": 0})
    async with nodes(site) as (a, _, _):
        await settled(a)
        with pytest.raises(InputError, match=r"live\.history is 0"):
            await a.estimate(POINTS, at=0)
    assert not list(site.glob("*/*.history.*"))
    (make(tmp_path) / "a" / "readings.history.sqlite").write_bytes(b"\xff" * 5000)
    async with nodes(site) as (a, _, _):
        assert_matches(await settled(a), expected())
        (notice,) = await until(lambda: a.health().notices)
    assert notice.code == "history_failed" and "move the file aside" in notice.text


async def test_a_history_of_version_1_still_gives_its_maps(tmp_path):
    site = make(tmp_path, network={"consensus": "share"})
    shutil.copy(SAMPLE, site / "a" / "readings.history.sqlite")
    async with Node(site / "a", clock=lambda: START + 200) as a:
        assert_matches(await a.estimate(POINTS, at=START + 1), expected())
        assert_matches(await a.estimate(POINTS, at=START + 61), expected(plus(a1=[5.0])))
    with closing(sqlite3.connect(site / "a" / "readings.history.sqlite")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="schema version 2"):
        History(site / "a" / "readings.history.sqlite", 60)
