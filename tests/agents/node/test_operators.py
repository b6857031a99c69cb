"""What an operator meets: a past window, a lost store, a gateway that comes back, and other people's brokers."""

import asyncio
import json
import shutil
import subprocess
import sys
import time

import pytest
from deployed import (
    POINTS,
    POSITIONS,
    client,
    free_port,
    listening_to_devices,
    make,
    mosquitto,
    nodes,
    process,
    result,
    stored,
    until,
    write_config,
)

from fieldmesh.agents import Node
from fieldmesh.agents.node.peer_messages import MARK, Bulletin, Fault, pack, unpack
from fieldmesh.model.errors import PeerError
from fieldmesh.model.notices import node as say
from fieldmesh.runner.deploy import deploy
from fieldmesh.transport import wire
from fieldmesh.transport.connection import Connection


def codes(notices):
    return [notice.code for notice in notices]


def observe_all(node, value, when=None):
    for sensor in node.sensors:
        node.observe(sensor, value, when)


def test_a_fault_travels_as_its_code_and_data_and_is_worded_where_it_arrives():
    notice = say.wrong_clock("a", ahead=7200)
    sent = pack(Bulletin(agent=0, version=1, faults=(Fault.of(notice),)))
    assert b"Set that clock" not in sent and unpack(sent).faults[0].notice == notice
    for code, data in (("wrong_clock", {"agent": "a", "ahead": "soon"}), ("listed", {})):
        with pytest.raises(PeerError):
            unpack(
                MARK
                + wire.encode_record({"bulletin": {"agent": 0, "faults": [{"code": code, "data": data}]}})
            )


async def test_peers_do_not_serve_a_past_window_as_the_present_one(tmp_path):
    async with nodes(make(tmp_path, {}, live={"window": 600})) as (a, b, c):
        for node in (a, b, c):
            observe_all(node, 10.0, time.time() - 900)
            observe_all(node, 22.0, time.time() - 5)
        await result(a, lambda summary: summary.sensors_used == 6)
        updates = b.updates(POINTS)
        assert (await anext(updates)).mean == pytest.approx(22)
        following = asyncio.ensure_future(anext(updates))
        assert "past_window" in codes((await a.renew(time.time() - 500)).notices)
        assert (await a.estimate(POINTS, fresh=False)).mean == pytest.approx(10)  # which it has asked for
        assert (await c.estimate(POINTS, fresh=False)).mean == pytest.approx(22)
        assert (await following).mean == pytest.approx(22)
        await updates.aclose()


async def test_a_store_cut_to_zero_bytes_shows_in_the_health_also_after_a_restart(tmp_path):
    site = make(tmp_path)
    async with Node(site / "a") as a:
        a.observe("a1", 5.0)
        assert "store_was_empty" not in codes(a.health().problem_notices)
    (site / "a" / "readings.sqlite").write_bytes(b"")
    for _ in range(2):
        async with nodes(site, "ab") as network:
            for node in network:
                await until(lambda node=node: "store_was_empty" in codes(node.health().problem_notices))


@pytest.mark.parametrize("mode", ["tree", "share"])
async def test_a_gateway_that_comes_back_is_not_blamed_for_the_silence_of_its_sensors(tmp_path, mode, caplog):
    site, now = make(tmp_path, {}, network={"consensus": mode}, live={"window": 600}), [1.7e9 + 39]

    async def window_after(seconds, *reporting):
        now[0] += seconds - 60
        for node in reporting:
            observe_all(node, 22.0)
        now[0] += 60

    async with nodes(site, "ab", clock=lambda: now[0]) as (a, b):
        async with Node(site / "c", clock=lambda: now[0]) as c:
            await until(lambda: c.health().live_peers)
            await window_after(60, a, b)
            c.observe("c1", 22.0, now[0] - 60)  # and c2 has never reported
        await window_after(900, a, b)
        assert not (await result(a, lambda summary: summary.partial)).summary.silent
        caplog.clear()
        async with Node(site / "c", clock=lambda: now[0]) as c:
            summary = (await result(a, lambda summary: not summary.partial)).summary
            assert summary.silent == ["c2"] and summary.notices[-1].sensors == ["c1"]
            assert "c1, c2 are silent" not in caplog.text
            await window_after(660, a, b)
            await result(a, lambda summary: summary.silent == ["c1", "c2"])


async def test_a_sharing_peer_that_was_held_off_shows_as_up_once_it_is_in_the_map(tmp_path):
    site = make(tmp_path, network={"consensus": "share"}, live={"every": 0.5})
    async with nodes(site, "ab") as (a, _):
        damping = a._lifecycle.host.watch.damping
        for second in (-100, -70, -40, -10):  # so that it must stay up for 45 seconds to be released
            damping.turn(2, False, time.monotonic() + second)
            damping.turn(2, True, time.monotonic() + second)
        assert a.health().held_peers == ["c"]
        async with Node(site / "c"):
            health = await until(lambda: (found := a.health()).healthy and found)
            assert damping.held == {2} and (health.live_peers, health.held_peers) == (["b", "c"], [])


def test_zones_need_no_database_on_the_host():
    code = "from fieldmesh.model.clock import zone_of; print(zone_of('Europe/Rome'))"
    code = f"import zoneinfo; zoneinfo.reset_tzpath([]); {code}"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "Europe/Rome\n"
    )


def one_gateway(folder, port, **live):
    config = write_config(
        folder,
        {},
        network={"agents": {"a": list(POSITIONS)}, "broker": f"mqtts://127.0.0.1:{port}"},
        deploy={"addresses": {"a": f"127.0.0.1:{free_port()}"}},
        live={"timeout": 2, "sources": [{"topic": "in/{sensor}"}]} | live,
    )
    return deploy(config, folder / "site").folders["a"].parent


async def test_tasmotas_fahrenheit_is_converted_and_its_nan_costs_no_other_reading(tmp_path):
    site = one_gateway(
        tmp_path, port := free_port(), sources=[{"topic": "tele/{sensor}", "path": "AM.Temperature"}]
    )
    async with mosquitto(site, port), client(site, port, "_devices") as device, Node(site / "a") as node:
        await listening_to_devices(node)
        for message in (
            '{"AM":{"Temperature":nan},"TempUnit":"C"}',
            '{"AM":{"Temperature":71.6,"Humidity":nan,"Note":"nan"},"TempUnit":"F"}',
            json.dumps({"AM": {"Temperature": 21.5}, "TempUnit": "C"}),
        ):
            await device.publish("tele/a1", message, qos=1)
        await until(lambda: node.health().readings == 2)
        assert node.health().readings_refused == 1
    assert [row[2] for row in stored(site / "a")] == pytest.approx([22.0, 21.5])


async def test_a_session_that_the_broker_has_dropped_shows_in_the_health(tmp_path):
    site, said = one_gateway(tmp_path, port := free_port()), []
    for starts in (2, 1):
        async with mosquitto(site, port):  # which is killed, and so forgets its sessions
            for _ in range(starts):
                async with Node(site / "a") as node:
                    await listening_to_devices(node)
                    said.append(codes(node.health().notices))
    assert said == [[], [], ["session_expired"]]


async def test_a_broker_may_want_a_client_certificate_and_few_topics_at_once(tmp_path, monkeypatch):
    """As AWS IoT does."""
    port, sources = free_port(), [{"topic": f"{kind}/{{sensor}}"} for kind in ("in", "also")]
    site, sizes = one_gateway(tmp_path, port, sources=sources), []
    with (site / "_broker" / "mosquitto.conf").open("a") as config:
        config.write(f"cafile {site / 'a' / 'ca.pem'}\nrequire_certificate true\n")
    shutil.copytree(site / "a", tmp_path / "a")
    files = {"ca": "a/ca.pem", "password_file": "a/password", "certificate": "{agent}/certificate.pem"}
    own = {"broker": f"mqtts://127.0.0.1:{port}", "username": "a", "key": "{agent}/key.pem"}
    one_gateway(tmp_path, port, sources=sources, **files, **own)
    subscribe = Connection._call

    async def counting(connection, call):
        granted = await subscribe(connection, call)
        sizes.append(len(granted or ()))
        return granted

    monkeypatch.setattr(Connection, "_call", counting)
    async with mosquitto(site, port):
        async with Node(tmp_path / "a") as without:
            await until(lambda: "give live.certificate" in " ".join(without.health().problems))
        async with Node(site / "a") as node:
            await listening_to_devices(node)
    assert [size for size in sizes if size] == [8, 4]


def test_deploy_says_how_to_let_mosquitto_past_apparmor(tmp_path, cli):
    config = write_config(tmp_path, network={"transport": "mqtt"}, deploy={"root": "/srv/site [1]"})
    assert "sudo tee -a /etc/apparmor.d/local/mosquitto" in cli("deploy", config, "--out", "site").stdout
    assert r'"/srv/site \[1\]/_broker/**" rwk,' in (tmp_path / "site" / "_broker" / "apparmor").read_text()


async def test_a_burst_with_a_kill_9_in_its_midst_loses_no_reading_and_doubles_none(tmp_path):
    site = one_gateway(tmp_path, port := free_port())
    values = [20 + (number % 3) / 4 for number in range(4000)]
    async with mosquitto(site, port), client(site, port, "_devices") as device:
        async with Node(site / "a") as node:
            await listening_to_devices(node)
        for value in values:
            await device.publish("in/a1", str(value))
        # It dies at the worst moment: its second batch is stored, and the broker has no receipt for it.
        with process(sys.executable, "-c", DYING, site / "a") as dying:
            await until(lambda: dying.poll() is not None)
        assert dying.returncode == -9 and 0 < len(stored(site / "a")) < len(values)
        async with Node(site / "a") as node:
            await listening_to_devices(node)
    assert [row[2] for row in stored(site / "a")] == values


DYING = """
import itertools, os, sys
from fieldmesh.agents.node.store import Store
from fieldmesh.runner.cli import main

add, batches = Store.add, itertools.count(1)

def add_and_die(*arguments):
    add(*arguments)
    if next(batches) == 2:
        os.kill(os.getpid(), 9)

Store.add = add_and_die
sys.argv.insert(1, "agent")
main()
"""
