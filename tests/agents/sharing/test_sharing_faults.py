"""The faults of an ordinary month, on real sharing nodes. The tests of nodes run the others in all modes."""

import asyncio
import sqlite3
import time
from contextlib import AsyncExitStack, asynccontextmanager, closing

import pytest
from deployed import (
    AGENTS,
    POINTS,
    READINGS,
    expected,
    free_port,
    make,
    mosquitto,
    nodes,
    plus,
    said,
    stored,
    until,
)
from sharing import SHARE, alike, close
from traced import replay

from fieldmesh.agents import Node
from fieldmesh.model.errors import RunError

HOURS, EVERY = 3 * 3600.0, 0.5
LIVE = {"window": 600, "every": EVERY}


def feed(node, readings=READINGS):
    for sensor in set(node.sensors) & readings.keys():
        node.observe(sensor, readings[sensor])


@asynccontextmanager
async def running(site, errors, agents=AGENTS):
    """`errors` of the clocks may be changed while it runs."""
    async with AsyncExitStack() as stack:
        network = []
        for agent in agents:
            node = Node(site / agent, clock=lambda agent=agent: time.time() + errors.get(agent, 0))
            network.append(await stack.enter_async_context(node))
            feed(node)
        yield network


def whole(summary):
    return summary.sensors_used == 6 and not summary.partial


@pytest.mark.parametrize("error", [HOURS, -time.time()], ids=["ahead", "1970"])
async def test_a_glitch_deletes_nothing_and_two_estimates_later_all_is_right(tmp_path, error):
    site, errors = make(tmp_path, {}, live=LIVE, **SHARE), {}
    async with running(site, errors) as network:
        await alike(network, whole)
        for step, value in enumerate([3.0, 4.0], 1):
            errors["a"] = error if step == 1 else 0
            network[0].observe("a2", value)
            await asyncio.sleep(2 * EVERY)
            for node in network:
                field = await node.estimate(POINTS, fresh=True)
                assert whole(field.summary), (step, node.agent, field.summary)
                close(field, expected(plus(a2=[3.0, 4.0][:step])))
        await until(lambda: all(node.health().healthy for node in network))
    assert len(stored(site / "a")) == 5


async def test_wild_stuck_and_silent_sensors_are_named_at_every_node_also_added_ones(tmp_path):
    good = READINGS | {"c2": [1.5] * 12}
    async with nodes(make(tmp_path, {}, live=LIVE, **SHARE)) as network:
        for node in network:
            feed(node, good)
        network[1].add_sensor("mute", (3, 3))
        network[2].add_sensor("wild", (5, 3))
        network[2].observe("wild", 1e30)
        field = await alike(network, lambda summary: whole(summary) and summary.suspects == ["c2", "wild"])
    close(field, expected(good))
    assert (field.summary.left_out, field.summary.silent) == (["wild"], ["mute"])
    assert all(said(field.summary, words) for words in ("wild sent 1e+30", "c2 repeat", "mute is silent"))


async def test_a_locked_store_refuses_a_change_whole_and_is_named_at_the_others(tmp_path):
    site = make(tmp_path, live={"every": EVERY}, **SHARE)
    async with nodes(site) as (a, b, c):
        with closing(sqlite3.connect(site / "b" / "readings.sqlite")) as other:
            other.execute("BEGIN EXCLUSIVE")
            with pytest.raises(RunError, match="Close the program"):
                await asyncio.to_thread(b.add_sensor, "new", (3, 3))
            field = await alike([a, b, c], lambda summary: whole(summary) and said(summary, '"b"', "store"))
            close(field, expected())
            assert b.sensors == ("b1", "b2") and not field.summary.silent
        b.add_sensor("new", (3, 3))
        await alike([a, b, c], lambda summary: summary.silent == ["new"] and not said(summary, "store"))


async def test_a_node_that_has_stopped_is_named_and_its_readings_leave_the_next_window(tmp_path):
    site = make(tmp_path, {}, live=LIVE, **SHARE)
    async with running(site, {}, "ab") as (a, b):
        async with running(site, {}, "c") as (c,):
            await alike([a, b, c], whole)
        close(await alike([a, b], lambda summary: summary.lost_agents == ["c"]), expected(without="c"))
        assert a.health().missing_peers == ["c"] and not a.health().healthy


@pytest.mark.parametrize("transport", ["tcp", "mqtt"])
async def test_a_new_sensor_is_in_every_answer_within_two_estimates(tmp_path, transport):
    port, now = free_port(), [1.8e9 + 1]
    network = {"consensus": "share", "transport": transport, "broker": f"mqtts://127.0.0.1:{port}"}
    site = make(tmp_path, {}, network=network, live={"window": 600, "every": 4})
    async with AsyncExitStack() as stack:
        if transport == "mqtt":
            await stack.enter_async_context(mosquitto(site, port))
        network = await stack.enter_async_context(nodes(site, clock=lambda: now[0]))
        for node in network:
            feed(node)
        now[0] += 4
        await alike(network, whole)
        network[2].add_sensor("new", (3, 3))
        network[2].observe("new", 2.0)
        now[0] += 4
        found = await alike(network, lambda summary: summary.as_of == now[0] - 1 and not summary.partial)
    assert found.summary.sensors_used == 7


async def test_after_an_orderly_stop_the_replay_is_of_the_last_whole_estimate(tmp_path):
    site = make(tmp_path, {}, live=LIVE, **SHARE)
    a, b, c = (Node(site / name, trace=tmp_path / f"{name}.jsonl") for name in "abc")
    async with a:
        async with b:
            async with c:
                for node in (a, b, c):
                    feed(node)
                field = await alike([a, b, c], whole)
            await alike([a, b], lambda summary: summary.lost_agents == ["c"])
        await alike([a], lambda summary: summary.lost_agents == ["b", "c"])
    result = replay(*tmp_path.glob("*.jsonl")).result
    assert not result.summary.partial and list(result.field.mean[:4]) == list(field.mean)
