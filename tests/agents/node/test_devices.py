"""Devices, nodes and a Mosquitto that runs on the files of `deploy`."""

import asyncio
import json
import sqlite3
import time
from contextlib import closing
from datetime import datetime
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest
from deployed import (
    FIELDMESH,
    PATIENCE,
    client,
    free_port,
    listening_to_devices,
    mosquitto,
    process,
    result,
    said,
    stored,
    until,
    write_config,
)

from fieldmesh.agents import Node
from fieldmesh.agents.node.store import Row, Store
from fieldmesh.model.errors import RunError
from fieldmesh.runner.deploy import deploy
from fieldmesh.transport import broker as sessions
from fieldmesh.transport.carrier import Topics

SOURCES = [
    {"topic": "in/{sensor}"},
    {"topic": "zigbee2mqtt/{sensor}", "path": "temperature"},
    {"topic": "utc/{sensor}", "path": "T", "time_path": "Time"},
    {"topic": "local/{sensor}", "path": "T", "time_path": "Time", "zone": "Asia/Kolkata"},
]


@pytest.fixture(params=["tree", "share"])
async def lab(tmp_path, request):
    """One gateway, and a device that is connected to its broker."""
    port = free_port()
    config = write_config(
        tmp_path,
        {},
        network={
            "agents": {"a": ["door", "hall/north"]},
            "broker": f"mqtts://127.0.0.1:{port}",
            "consensus": request.param,
        },
        deploy={"addresses": {"a": f"127.0.0.1:{free_port()}"}},
        live={"window": 600, "every": 0.5, "timeout": 2, "sources": SOURCES, "results": "out/{agent}"},
    )
    (tmp_path / "sensors.csv").write_text("sensor,x,y\ndoor,0,0\nhall/north,1,0\n")
    site = deploy(config, tmp_path / "site").folders["a"].parent
    async with mosquitto(site, port) as broker, client(site, port, "_devices") as device:
        yield SimpleNamespace(site=site, port=port, folder=site / "a", send=device.publish, broker=broker)


async def leave_a_session(lab):
    async with Node(lab.folder) as node:
        await listening_to_devices(node)


@pytest.mark.parametrize("qos", [0, 1])
async def test_a_backlog_is_kept_at_any_qos_but_never_counts_as_new(lab, qos):
    async with Node(lab.folder, clock=lambda: time.time() - 900) as node:  # which is thus away for 15 minutes
        await listening_to_devices(node)
    for _ in range(150):  # more than the broker has in flight at once
        await lab.send("in/door", "35", qos=qos)
    await lab.send("utc/door", json.dumps({"T": 21, "Time": time.time() - 5}), qos=1)
    async with Node(lab.folder) as node:
        await until(lambda: node._lifecycle.feeds.session.online)
        await lab.send("in/door", "19", qos=qos)
        await until(lambda: node.health().readings == 152)
        taken = time.time()
        field = await result(node, lambda summary: said(summary, "backlog") and summary.as_of > taken)
        assert field.mean == pytest.approx(20)
        assert (node.health().readings_backdated, node.health().readings_used) == (150, 2)


async def test_a_reading_that_came_another_way_does_not_date_the_backlog(lab):
    async with Node(lab.folder, clock=lambda: time.time() - 900) as node:
        await listening_to_devices(node)
        node._lifecycle.feeds.close = lambda: None  # it is killed in its first minute
    with closing(Store(lab.folder / "readings.sqlite")) as store:
        store.add([Row("door", time.time() - 5, 20.0)])  # by `observe`, in a life with no broker
    await lab.send("in/door", "35", qos=1)
    async with Node(lab.folder) as node:
        await until(lambda: node.health().readings_backdated)
        taken = time.time()
        assert (await result(node, lambda summary: summary.as_of > taken)).mean == pytest.approx(20)


async def test_a_short_absence_costs_no_reading(lab):
    await leave_a_session(lab)
    left = time.time()
    await lab.send("in/door", "20", qos=1)
    async with Node(lab.folder) as node:
        assert (await result(node, lambda summary: summary.sensors_used)).mean == pytest.approx(20)
    assert left - 60 < stored(lab.folder)[0][1] <= left


async def test_a_node_that_is_stopped_amid_a_backlog_takes_no_reading_twice(lab):
    await leave_a_session(lab)
    for value in range(900):
        await lab.send("in/door", str(20 + value / 1024), qos=1)
    for count in (*range(50, 500, 100), 900):
        async with Node(lab.folder) as node:
            await until(lambda count=count: node._lifecycle.intake.accepted >= count, pause=0)
    assert [row[2] for row in stored(lab.folder)] == [20 + value / 1024 for value in range(900)]


async def test_a_backlog_ends_also_where_the_broker_withholds_the_marker(lab, monkeypatch):
    monkeypatch.setattr(Topics, "marker", lambda *_: "denied")
    monkeypatch.setattr(sessions, "_QUIET", 1)
    await leave_a_session(lab)
    await lab.send("in/door", "35", qos=1)
    async with Node(lab.folder) as node:
        await listening_to_devices(node)
        await lab.send("in/door", "20", qos=1)
        await until(lambda: node.health().readings == 2)
        assert node.health().readings_backdated == 1


async def test_zigbee2mqtts_cached_value_counts_once_and_a_name_may_hold_a_slash(lab):
    async with Node(lab.folder) as node:
        await listening_to_devices(node)
        for temperature in (20.5, 21, 20.5):
            for humidity in range(4):
                report = {"temperature": temperature, "humidity": humidity, "linkquality": 90}
                await lab.send("zigbee2mqtt/hall/north", json.dumps(report))
        for _ in range(2):
            await lab.send("in/hall%2Fnorth", "7")
        await until(lambda: stored(lab.folder)[-2:] and [row[2] for row in stored(lab.folder)[-2:]] == [7, 7])
    assert [row[::2] for row in stored(lab.folder)] == [
        ("hall/north", each) for each in (20.5, 21, 20.5, 7, 7)
    ]


async def test_tasmotas_local_time_takes_a_zone_and_without_one_its_offset_is_reported(lab, caplog):
    async with Node(lab.folder) as node:
        await listening_to_devices(node)
        for _ in range(3):
            local = datetime.now(ZoneInfo("Asia/Kolkata")).strftime("%Y-%m-%dT%H:%M:%S")
            await lab.send("utc/door", json.dumps({"Time": local, "T": 35}))
        await lab.send("local/hall/north", json.dumps({"Time": local, "T": 20}))
        field = await result(node, lambda summary: said(summary, "door are steadily 5.5 hours ahead", "zone"))
        assert field.mean == pytest.approx(20) and field.summary.silent == ["door"]
        assert not node.health().healthy
    assert "steadily 5.5 hours ahead" in caplog.text


@pytest.mark.parametrize("qos", [0, 1])
@pytest.mark.parametrize(("fault", "remedy"), [("locked", "Close the program"), ("full", "Free some space")])
async def test_a_failing_store_shows_in_the_health_and_loses_no_reading(lab, caplog, fault, remedy, qos):
    async with Node(lab.folder) as node:
        await listening_to_devices(node)
        node.observe("door", 20.0)
        database = node._lifecycle._store._database
        with closing(sqlite3.connect(lab.folder / "readings.sqlite")) as other:
            if fault == "locked":
                other.execute("BEGIN EXCLUSIVE")
            else:
                with node._lifecycle._store._lock:
                    database.execute("PRAGMA max_page_count = 1")
            with pytest.raises(RunError, match=remedy):
                node.observe("door", [20.0] * 5000)
            for value in range(200 if fault == "full" else 3):
                await lab.send("in/hall/north", str(value), qos=qos)
            await until(lambda: not node._lifecycle.feeds.session.online)
            health = await until(lambda: (found := node.health()).state == "degraded" and found)
            assert remedy in health.problems[0]
            assert said((await result(node, lambda _: True)).summary, "store of readings failed")
        with node._lifecycle._store._lock:
            database.execute("PRAGMA max_page_count = 100000")
        await until(lambda: stored(lab.folder)[-1][2] == value)
        await until(lambda: node.health().state == "ready")
    assert [row[2] for row in stored(lab.folder)[1:]] == list(range(value + 1))
    assert remedy in caplog.text and "Traceback" not in caplog.text


async def test_a_dead_nodes_result_is_withdrawn_and_a_lost_broker_shows_in_the_health(lab, cli):
    async def heard(online):
        async with asyncio.timeout(PATIENCE):
            async for message in operator.messages:
                if (content := json.loads(message.payload))["online"] == online:
                    return content
        return None

    async with client(lab.site, lab.port, "_operator") as operator:
        await operator.subscribe("out/a")
        async with Node(lab.folder) as node:
            node.observe("door", 20.0)
            fresh = await heard(online=True)
        stopped = await heard(online=False)
        with process(*FIELDMESH, "agent", lab.folder, "--quiet"):
            await heard(online=True)
        assert await heard(online=False) == stopped
    assert fresh.keys() == stopped.keys() and (len(fresh["points"]), stopped["points"]) == (2, [])
    async with Node(lab.folder) as node:
        await listening_to_devices(node)
        await until(lambda: node.health().healthy)
        lab.broker.kill()
        await until(lambda: node.health().state == "degraded")
        shown = await asyncio.to_thread(cli, "query", lab.folder, "--health")
    assert shown.returncode == 1 and "out of reach" in shown.stdout
