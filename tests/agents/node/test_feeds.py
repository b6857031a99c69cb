import asyncio
import json
import logging
import time

import aiomqtt
import pytest
from deployed import PATIENCE, POINTS, POSITIONS, expected, free_port, make, nodes, plus, settled, until
from oracle import assert_matches

from fieldmesh.agents import Node
from fieldmesh.runner.fleet.broker import find_mosquitto, own_broker

SOURCES = [
    {"topic": "plain/{sensor}"},
    {"topic": "tasmota/+/SENSOR", "sensor": "b1", "path": "BME280.Temperature"},
    {"topic": "plain/#", "sensor": "a1", "path": "never"},  # overlaps the first
    {"topic": "senml", "format": "senml", "name": "site:{sensor}"},
]


@pytest.fixture
async def device():
    port = free_port()
    async with own_broker(port) as url, aiomqtt.Client("127.0.0.1", port, timeout=PATIENCE) as client:
        client.url = url
        yield client


def subscribed(caplog, count):
    caplog.set_level(logging.INFO, "fieldmesh")
    return until(lambda: sum("live topics ready" in line for line in caplog.messages) >= count)


async def test_readings_come_from_topics_and_results_go_to_one(tmp_path, device, caplog):
    live = {"broker": device.url, "sources": SOURCES, "results": "results/{agent}", "every": 0.2}
    ready = subscribed(caplog, 3)
    async with nodes(make(tmp_path, live=live, data={"valid_range": [-40, 85]})) as (a, b, c):
        await ready
        pack = [{"bn": "site:", "bt": time.time(), "n": "a2", "v": 6}, {"n": "c1", "v": 7}]
        for topic, payload in [
            ("plain/a1", "broken"),
            ("plain/a1", "999"),
            ("plain/a1", "4.5"),
            ("tasmota/hall/SENSOR", '{"Wifi": {}}'),
            ("tasmota/hall/SENSOR", '{"BME280": {"Temperature": 5.5}}'),
            ("senml", json.dumps(pack)),
            ("senml", json.dumps(pack)),  # as after a lost receipt
            ("plain/c2", "8"),
        ]:
            await device.publish(topic, payload, qos=1)
        await until(lambda: [node.health().readings for node in (a, b, c)] == [5, 4, 4])
        readings = plus(a1=[4.5], a2=[6], b1=[5.5], c1=[7], c2=[8])
        field = await b.estimate([POSITIONS["c1"], *POINTS], fresh=True)
        assert_matches(await settled(a), expected(readings))
        assert a.health().readings_refused == 3
        await device.subscribe("results/c")
        async with asyncio.timeout(PATIENCE):
            async for message in device.messages:
                if (result := json.loads(message.payload))["epoch"] >= field.summary.epoch:
                    break
    assert (result["format"], result["agent"], result["partial"], result["sensors_used"]) == (
        1,
        "c",
        False,
        6,
    )
    assert [point["sensor"] for point in result["points"]] == ["c1", "c2"]
    assert result["points"][0]["mean"] == pytest.approx(field.mean[0], abs=1e-9)
    for cause in ("not a finite number", "outside valid_range", "has no"):
        assert any(cause in line for line in caplog.messages)


async def test_a_retained_reading_counts_once_if_it_has_a_time_and_else_not(tmp_path, device, caplog):
    site = make(tmp_path, readings={}, live={"broker": device.url, "sources": SOURCES, "qos": 0})
    await device.publish("plain/a1", "1", qos=1, retain=True)
    await device.publish(
        "senml", json.dumps([{"n": "site:a2", "t": time.time(), "v": 2}]), qos=1, retain=True
    )
    for start in (1, 2):
        ready = subscribed(caplog, start)
        async with Node(site / "a") as a:
            await ready
            await device.publish("senml", json.dumps([{"n": "site:a1", "v": 3}]), qos=1)
            await until(lambda count=1 + start: a.health().readings >= count)
            assert a.health().readings == 1 + start
    assert any("retained reading skipped" in line for line in caplog.messages)


@pytest.mark.skipif(not find_mosquitto(), reason="needs Mosquitto's lasting sessions")
async def test_the_broker_keeps_readings_for_a_node_that_is_away(tmp_path, device, caplog):
    site = make(tmp_path, readings={}, live={"broker": device.url, "sources": SOURCES})
    ready = subscribed(caplog, 1)
    async with Node(site / "a"):
        await ready
    await device.publish("plain/a1", "1", qos=1)
    async with Node(site / "a") as a:
        assert await until(lambda: a.health().readings) == 1
