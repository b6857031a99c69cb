"""A second `deploy` into the same folder."""

import json
import shutil
import ssl
import subprocess
import time

import aiomqtt
import numpy as np
import pytest
from deployed import (
    MODES,
    PATIENCE,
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
    write_config,
)
from oracle import assert_matches

from fieldmesh.agents import Node
from fieldmesh.model.errors import InputError, RunError
from fieldmesh.runner.deploy import deploy
from fieldmesh.runner.deploy.querying import ask_node, find_node
from fieldmesh.transport.connection import Connection


def owners(site):
    network = json.loads((site / "_authority" / "network.json").read_text())
    return {
        sensor: network["agents"][owner]
        for sensor, owner in zip(network["sensors"], network["owner"], strict=True)
    }


def place(folder, positions):
    rows = "".join(f"{sensor},{x},{y}\n" for sensor, (x, y) in positions.items())
    (folder / "sensors.csv").write_text("sensor,x,y\n" + rows)


def ask(folder, agent=None):
    return ask_node(find_node(str(folder), agent, None, ()), None, False, PATIENCE)


@pytest.mark.parametrize("mode", MODES)
def test_owners_stay_as_sensors_and_gateways_come_and_go(tmp_path, mode):
    config = write_config(tmp_path, {}, network={"agents": 4, "consensus": mode}, deploy={"addresses": {}})
    positions = dict(enumerate(np.random.default_rng(1).uniform(0, 10, (54, 2)).tolist()))
    place(tmp_path, positions)
    site = tmp_path / "site"
    assert not deploy(config, site).changes
    before = owners(site)
    same = deploy(config, site)
    assert (same.changes, same.steps) == ([], [])

    place(tmp_path, positions := {"new": (positions[7][0] + 0.01, positions[7][1])} | positions)
    done = deploy(config, site)
    assert owners(site) == (before := before | {"new": before["7"]})
    assert done.changes == [f"New sensor(s): new (on {before['7']})."]
    assert "gateway-1 (127.0.0.1)" in done.steps[0] and "restart" in done.steps[0]

    done = deploy(config, site, ["network.agents=5"])
    assert owners(site) == before and "gateway-5 has none" in done.warnings[-1]
    assert done.changes == ["New gateway(s): gateway-5."]
    place(tmp_path, positions | {"newer": (3, 3)})
    deploy(config, site, ["network.agents=5"])
    assert owners(site) == (before := before | {"newer": "gateway-5"})

    done = deploy(config, site, retire=["gateway-2"])
    assert all(
        (owner == before[sensor]) != (before[sensor] == "gateway-2") for sensor, owner in owners(site).items()
    )
    assert (
        done.changes[0] == "Removed gateway(s): gateway-2."
        and "stored readings stay behind" in done.changes[2]
    )


@pytest.mark.parametrize("mode", MODES)
async def test_a_gateway_with_no_sensor_yet_takes_part(tmp_path, mode):
    ports = [f'deploy.addresses.gateway-{number}="127.0.0.1:{free_port()}"' for number in (1, 2, 3)]
    config = write_config(tmp_path, network={"agents": 2, "consensus": mode}, deploy={"addresses": {}})
    deploy(config, tmp_path / "site", ports[:2])
    folders = deploy(config, tmp_path / "site", [*ports, "network.agents=3"]).folders
    async with nodes(tmp_path / "site", folders) as network:
        assert network[2].sensors == ()
        assert_matches(await settled(network[2]), expected(), tolerance=1e-6)


@pytest.mark.parametrize("mode", MODES)
async def test_the_readings_of_a_moved_sensor_count_only_where_they_were_taken(tmp_path, monkeypatch, mode):
    site, home = make(tmp_path, network={"consensus": mode}, live={"every": 0.5}), POSITIONS["c1"]
    async with Node(site / "c") as c:
        c.observe("c1", 30.0)
    monkeypatch.setitem(POSITIONS, "c1", (3.5, 0.5))
    place(tmp_path, POSITIONS)
    assert deploy(tmp_path / "run.toml", site).changes[0].startswith("Moved sensor(s): c1.")
    for start in range(2):
        async with nodes(site) as (a, _, c):
            if not start:
                await result(a, lambda summary: summary.silent == ["c1"] and not summary.partial)
                c.observe("c1", 1.0)
            field = await result(a, lambda summary: summary.sensors_used == 6)
            assert_matches(field, expected(READINGS | {"c1": [1.0]}), tolerance=1e-6)
        deploy(tmp_path / "run.toml", site)
    place(tmp_path, POSITIONS | {"c1": home})
    deploy(tmp_path / "run.toml", site)
    async with Node(site / "c"):
        assert [row[::2] for row in stored(site / "c")] == [("c1", 30.0)]


@pytest.mark.parametrize("mode", MODES)
async def test_retired_keys_stop_working_over_tcp_and_their_successors_work(tmp_path, caplog, mode):
    site = make(tmp_path, network={"consensus": mode}, live={"every": 0.5})
    stolen = shutil.copytree(site, tmp_path / "stolen")
    async with nodes(site, "ab") as (a, _):
        assert (await ask(stolen / "c", "b")).agent == "b"
        assert deploy(tmp_path / "run.toml", site, retire=["c", "_operator"]).changes == [
            "Retired keys: _operator, c."
        ]
        for folder in ("c", "_operator"):
            with pytest.raises(RunError, match="have been retired"):
                await ask(stolen / folder, "b")
        async with Node(stolen / "c") as thief:
            await until(
                lambda: any("cannot connect" in line and "retired" in line for line in caplog.messages)
            )
            assert not thief.health().live_peers
        assert (await ask(site, "b")).agent == "b"
    async with nodes(site) as (a, _, _):
        assert_matches(await settled(a), expected(), tolerance=1e-6)
    with pytest.raises(InputError, match=r'no agent "cc"\. Did you mean "c"'):
        deploy(tmp_path / "run.toml", site, retire=["cc"])


@pytest.mark.parametrize("mode", ["tree", "share"])
async def test_the_broker_is_reloaded_and_keeps_its_own_users_and_a_removed_gateway_is_out(
    tmp_path, monkeypatch, mode
):
    port, plain = free_port(), free_port()
    network = {"transport": "mqtt", "broker": f"mqtts://127.0.0.1:{port}", "consensus": mode}
    sources = {"sources": [{"topic": "in/#", "sensor": "a1"}], "every": 0.5 if mode == "share" else 60}
    site = make(tmp_path, network=network, live=sources, deploy={"plain_listener": f"127.0.0.1:{plain}"})
    files, dropped, unsubscribe = site / "_broker", [], Connection.unsubscribe
    monkeypatch.setattr(
        Connection, "unsubscribe", lambda *given: dropped.extend(given[1]) or unsubscribe(*given)
    )
    entry = (files / "passwords").read_text().splitlines()[0].partition(":")[2]
    with (files / "passwords").open("a") as passwords, (files / "acl").open("a") as acl:
        passwords.write(f"tasmota:{entry}\n")
        acl.write("user tasmota\ntopic write in/#\n")
    mine = {
        "username": "tasmota",
        "password": (site / "a" / "password").read_text().strip(),
        "timeout": PATIENCE,
    }
    async with mosquitto(site, port, plain):
        async with nodes(site, "ac") as (a, _):
            await listening_to_devices(a)
            assert (await ask(site / "c")).agent == "c"
        fewer = ['network.agents={a=["a1","a2"],b=["b1","b2","c1","c2"]}', "deploy.addresses={}"]
        done = deploy(tmp_path / "run.toml", site, [*fewer, 'live.sources=[{topic="in/{sensor}"}]'])
        assert "was told to reload" in done.steps[0] and any("On c: stop" in step for step in done.steps)

        async def refused():
            try:
                async with client(site, port, "c"):
                    return False
            except aiomqtt.MqttError:
                return True

        await until(refused)
        with pytest.raises(RunError, match='refuses the user "c"'):
            await ask(site / "c")
        async with nodes(site, "ab") as (a, b), aiomqtt.Client("127.0.0.1", plain, **mine) as device:
            await listening_to_devices(a, b)
            for topic in ("in/a1", "in/c2"):
                await device.publish(topic, "5", qos=1)
            await until(lambda: (a.health().readings, b.health().readings) == (4, 6))
            assert_matches(
                await result(a, lambda summary: not summary.partial), expected(plus(a1=[5], c2=[5]))
            )
    assert dropped == ["in/#"]
    assert "systemctl reload" in deploy(tmp_path / "run.toml", site).steps[0]


@pytest.mark.parametrize(("transport", "mode"), [("tcp", "tree"), ("mqtt", "tree"), ("tcp", "share")])
async def test_certificates_warn_before_they_expire_and_are_renewed_one_at_a_time(
    tmp_path, caplog, transport, mode
):
    port = free_port()
    network = {"transport": transport, "broker": f"mqtts://127.0.0.1:{port}", "consensus": mode}
    site = make(tmp_path, network=network, deploy={"days": 30})
    hosts = shutil.copytree(site, tmp_path / "hosts")

    def shown():
        return ssl.get_server_certificate(("127.0.0.1", port))

    async with mosquitto(site, port), nodes(hosts, "ab") as (a, _):
        health = await until(lambda: (found := a.health()).warnings and found)
        assert "expires on" in health.warnings[0] and "fieldmesh deploy" in health.warnings[0]
        assert health.certificate_expires == pytest.approx(time.time() + 30 * 86_400, abs=600)
        old = shown()
        steps = deploy(tmp_path / "run.toml", site, ["deploy.days=10000"]).steps
        assert "One at a time will do" in steps[-2]
        if transport == "mqtt":
            await until(lambda: shown() != old)  # Mosquitto gives no other sign that it has reloaded
        async with Node(site / "c") as c:
            assert_matches(await settled(c), expected())
            assert c.health().certificate_expires == pytest.approx(time.time() + 10_000 * 86_400, abs=600)
            assert not c.health().warnings
        await until(lambda: "expires on" in caplog.text)


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs OpenSSL")
async def test_a_device_with_only_rsa_gets_in_and_a_certificate_with_only_a_common_name_gets_a_hint(
    tmp_path, caplog
):
    port, rsa = free_port(), free_port()
    site = make(
        tmp_path,
        network={"broker": f"mqtts://127.0.0.1:{port}"},
        live={"sources": [{"topic": "in/{sensor}"}]},
    )
    files = site / "_broker"
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout rsa-key.pem -out rsa.pem"
    subprocess.run(request.split(), cwd=files, check=True, capture_output=True)
    with (files / "mosquitto.conf").open("a") as config:
        config.write(f"listener {rsa} 127.0.0.1\ncertfile {files}/rsa.pem\nkeyfile {files}/rsa-key.pem\n")
    deploy(tmp_path / "run.toml", site)
    context = ssl.create_default_context(cafile=files / "rsa.pem")
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers("ECDHE-RSA-AES128-GCM-SHA256")
    user = {"username": "_devices", "password": (site / "_devices" / "password").read_text().strip()}
    async with mosquitto(site, port, rsa):
        async with (
            Node(site / "a") as a,
            aiomqtt.Client("localhost", rsa, tls_context=context, **user) as device,
        ):
            await listening_to_devices(a)
            await device.publish("in/a1", "5")
            await until(lambda: a.health().readings == 4)
        deploy(
            tmp_path / "run.toml", site, [f"live.broker=mqtts://localhost:{rsa}", f"live.ca={files}/rsa.pem"]
        )
        async with Node(site / "a") as a:
            await until(lambda: "subjectAltName" in " ".join(a.health().problems))
    assert "a common name does not count" in caplog.text


def test_the_command_says_what_changed_and_what_to_do(tmp_path, cli):
    make(tmp_path)
    done = cli("deploy", "run.toml", "--out", "site", "--retire", "c", "--set", "kernel.variance=2")
    assert (
        "What changed:\n  Retired keys: c.\n  Changed: model.\nWhat to do:\n  On a (127.0.0.1), b"
        in done.stdout
    )
