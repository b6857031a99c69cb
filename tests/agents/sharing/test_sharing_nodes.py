"""Sharing nodes on real sockets."""

import asyncio
import subprocess

import numpy as np
import oracle
import pytest
from deployed import (
    FIELDMESH,
    KERNEL,
    NOISE,
    POINTS,
    POSITIONS,
    READINGS,
    client,
    expected,
    free_port,
    listening_to_devices,
    make,
    mosquitto,
    nodes,
    plus,
    result,
    settled,
    stored,
    until,
)
from sharing import SHARE, alike, close
from traced import replay

from fieldmesh.agents import Node
from fieldmesh.model.errors import InputError, RunError


def dense(positions, readings):
    places = np.array([(POSITIONS | positions)[sensor] for sensor in readings])
    return oracle.krige(KERNEL, NOISE, places, list(readings.values()), np.array(POINTS))


async def test_all_nodes_give_the_same_bits_and_the_dense_answer(tmp_path):
    async with nodes(make(tmp_path, **SHARE)) as network:
        close(await alike(network, lambda summary: not summary.partial), expected())
        network[2].observe("c1", 4.0)
        close(await network[0].estimate(POINTS, fresh=True), expected(plus(c1=[4.0])))
        network[1].observe("b1", 1.0)
        close(await network[1].estimate(POINTS), expected(plus(c1=[4.0], b1=[1.0])))
        assert network[0].health().healthy and network[0].health().readings_used == 3


async def test_a_sensor_is_added_moved_and_removed_with_no_restart(tmp_path):
    async with nodes(make(tmp_path, **SHARE)) as network:
        a, b, _ = network
        await settled(a)
        b.add_sensor("new", (3, 3))
        assert (await alike(network, lambda summary: summary.silent == ["new"])).summary.sensors_used == 6
        b.observe("new", 2.0)
        await b.estimate()
        found = await alike(network, lambda summary: summary.sensors_used == 7)
        close(found, dense({"new": (3, 3)}, plus(new=[2.0])))

        a.move_sensor("a1", (1, 2))
        a.observe("a1", 3.0)
        b.remove_sensor("b2")
        left = {sensor: values for sensor, values in plus(new=[2.0]).items() if sensor != "b2"} | {
            "a1": [3.0]
        }
        await a.renew()
        found = await alike(network, lambda summary: summary.sensors_used == 6 and not summary.silent)
        close(found, dense({"new": (3, 3), "a1": (1, 2)}, left))
        assert b.sensors == ("b1", "new")
        assert "b2" not in {row[0] for row in stored(tmp_path / "site" / "b")}


async def test_a_change_that_cannot_be_is_refused_with_its_cause(tmp_path):
    async with Node(make(tmp_path, **SHARE) / "a") as a:
        for change, cause in [
            (lambda: a.add_sensor("b1", (1, 1)), 'agent "b" has a sensor "b1"'),
            (lambda: a.add_sensor("new", (1, 1, 1)), "needs the coordinates x, y"),
            (lambda: a.add_sensor("new", (1, np.nan)), "position"),
            (lambda: a.add_sensor("new", (1, 1), {"height": 2}), 'no covariate "height"'),
            (lambda: a.add_sensor("", (1, 1)), "is no id"),
            (lambda: a.move_sensor("b1", (1, 1)), 'owns no sensor "b1"'),
            (lambda: a.remove_sensor("a3"), 'owns no sensor "a3"'),
        ]:
            with pytest.raises(InputError, match=cause):
                change()
        assert a.sensors == ("a1", "a2")
    (tmp_path / "tree").mkdir()
    async with Node(make(tmp_path / "tree") / "a") as a:
        with pytest.raises(InputError, match='consensus = "share"'):
            a.add_sensor("new", (1, 1))


async def test_a_node_that_lost_its_store_gets_its_sensors_back_and_its_new_readings_win(tmp_path):
    site = make(tmp_path, **SHARE)
    async with nodes(site, "ac") as (a, c):
        async with Node(site / "b") as b:
            b.add_sensor("new", (3, 3))
            for value in range(4):
                b.observe("new", value)
                await b.estimate()
            await alike([a, b, c], lambda summary: summary.sensors_used == 7)
        for file in (site / "b").glob("readings.sqlite*"):
            file.unlink()
        async with Node(site / "b") as b:
            await until(lambda: "new" in b.sensors)
            b.observe("new", 9.0)
            wanted = dense({"new": (3, 3)}, plus(new=[9.0]))
            close(await b.estimate(POINTS), wanted)
            close(await alike([a, b, c]), wanted)


async def test_the_command_hands_a_sensor_from_a_running_node_to_a_stopped_one(tmp_path):
    def command(*words):
        return asyncio.to_thread(
            subprocess.run, [*FIELDMESH, "sensor", *words], capture_output=True, text=True
        )

    site = make(tmp_path, **SHARE)
    async with nodes(site, "ac") as (a, c):
        async with Node(site / "b") as b:
            assert (await command("remove", site / "a", "a2")).returncode == 0
            await until(
                lambda: a.sensors == ("a1",) and "a2" not in b._lifecycle.sensors.present.roster.sensors
            )
        assert (await command("add", site / "b", "a2", "--at", "1,3")).returncode == 0
        async with Node(site / "b") as b:
            b.observe("a2", 5.0)
            await b.estimate()
            found = await alike([a, b, c], lambda summary: summary.sensors_used == 6)
            close(found, dense({"a2": (1, 3)}, READINGS | {"a2": [5.0]}))


async def test_over_mqtt_the_topic_of_an_added_sensor_is_heard(tmp_path):
    port = free_port()
    network = {"consensus": "share", "transport": "mqtt", "broker": f"mqtts://127.0.0.1:{port}"}
    site = make(tmp_path, network=network, live={"sources": [{"topic": "in/{sensor}"}]})
    async with mosquitto(site, port), nodes(site) as running, client(site, port, "_devices") as device:
        await listening_to_devices(*running)
        running[1].add_sensor("new", (3, 3))
        await alike(running, lambda summary: summary.silent == ["new"] and not summary.partial)
        await device.publish("in/new", "2.5", qos=1)
        found = await result(running[0], lambda summary: summary.sensors_used == 7)
        close(found, dense({"new": (3, 3)}, plus(new=[2.5])))


async def test_windows_end_on_the_clock_and_their_traces_replay(tmp_path):
    site = make(tmp_path, None, live={"trace_size": 1000, "window": 100, "every": 50}, **SHARE)
    now = [1.7e9 + 10]
    a, b, c = (Node(site / name, trace=tmp_path / f"{name}.jsonl", clock=lambda: now[0]) for name in "abc")
    async with a, b, c:
        b.add_sensor("new", (3, 3))
        for step in range(4):
            for node in (a, b, c):
                node.observe(node.sensors[-1], step + len(node.sensors))
            if not step:
                with pytest.raises(RunError, match=r"next multiple of live\.every"):
                    await a.estimate()
            now[0] += 50
            found = await alike(
                [a, b, c], lambda summary: summary.as_of == now[0] - 10 and not summary.partial
            )
        close(found, dense({"new": (3, 3)}, {"a2": [4, 5], "new": [5, 6], "c2": [4, 5]}))
        assert found.summary.silent == ["a1", "b1", "b2", "c1"]
        with pytest.raises(InputError, match="by the clock"):
            await a.renew(now[0] - 90)
    replayed = replay(*tmp_path.glob("*.jsonl"), tolerance=0.0)
    assert (replayed.divergence, replayed.notices) == (None, [])
    assert replayed.result.sensors.ids == ("a2", "c2", "new")
    assert np.array_equal(replayed.result.field.mean[:4], found.mean)
    pieces = sorted(tmp_path.glob("b.*.jsonl"))
    assert len(pieces) > 2 and not any(replay(piece, tolerance=0.0).divergence for piece in pieces)
