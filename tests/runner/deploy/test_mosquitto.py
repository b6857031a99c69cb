"""Mosquitto, started with the files that `deploy` writes."""

import asyncio

import pytest
from deployed import (
    PATIENCE,
    POINTS,
    client,
    expected,
    free_port,
    make,
    mosquitto,
    nodes,
    plus,
    settled,
    until,
)
from oracle import assert_matches

from fieldmesh.agents import Node
from fieldmesh.model.errors import RunError
from fieldmesh.runner.deploy import deploy
from fieldmesh.runner.deploy.querying import ask_node, find_node
from fieldmesh.runner.fleet.broker import find_mosquitto

pytestmark = pytest.mark.skipif(not find_mosquitto(), reason="needs Mosquitto")


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
async def site(tmp_path, port):
    live = {"sources": [{"topic": "in/{sensor}"}], "results": "out/{agent}"}
    site = make(tmp_path, network={"transport": "mqtt", "broker": f"mqtts://127.0.0.1:{port}"}, live=live)

    async with mosquitto(site, port):
        yield site


async def first_message(connection):
    async with asyncio.timeout(PATIENCE):
        return await anext(connection.messages)


async def test_nodes_devices_and_the_operator_each_have_the_rights_they_need(site, port):
    async with nodes(site) as (a, _, c), client(site, port, "_operator") as operator:
        assert_matches(await settled(a), expected())
        await operator.subscribe("#")
        assert (await first_message(operator)).topic.matches("out/+")
        await until(lambda: c._lifecycle.feeds.session.online)
        async with client(site, port, "_devices") as device:
            await device.publish("in/c1", "5", qos=1)
        await until(lambda: c.health().readings == 3)
        for target in (find_node(str(site), "c", None, ()), find_node(str(site / "a"), None, None, ())):
            field = await ask_node(target, [f"{x},{y}" for x, y in POINTS], False, PATIENCE)
            assert_matches(field, expected(plus(c1=[5])))


async def test_the_acl_lets_nobody_speak_as_another_or_listen_in(site, port):
    async with client(site, port, "b") as b, client(site, port, "c") as c, client(site, port, "a") as a:
        await b.subscribe("#")
        await c.subscribe("#")
        async with client(site, port, "_devices") as device:
            await device.publish("fieldmesh/link/a/b", "from a device", qos=1)
        await c.publish("fieldmesh/link/a/b", "forged", qos=1)
        await c.publish("in/b1", "a reading of another's sensor", qos=1)
        await a.publish("fieldmesh/link/a/c", "over no link", qos=1)
        await a.publish("fieldmesh/link/a/b", "a to b", qos=1)
        await b.publish("fieldmesh/link/b/c", "b to c", qos=1)
        assert [(await first_message(end)).payload for end in (b, c)] == [b"a to b", b"b to c"]


async def test_a_password_comes_from_the_environment_first_and_a_wrong_one_is_fatal(
    site, monkeypatch, caplog
):
    right = (site / "a" / "password").read_text().strip()
    (site / "a" / "password").write_text("hunter2")
    with pytest.raises(RunError, match='refuses the user "a"'):
        async with Node(site / "a") as a, asyncio.timeout(PATIENCE):
            await a.serve_forever()
    monkeypatch.setenv("FIELDMESH_MQTT_PASSWORD", right)
    async with Node(site / "a"):
        assert (
            await ask_node(find_node(str(site / "a"), None, None, ()), None, False, PATIENCE)
        ).agent == "a"
    assert "hunter2" not in caplog.text


@pytest.mark.filterwarnings("error::ResourceWarning", "error::pytest.PytestUnraisableExceptionWarning")
async def test_a_broker_with_a_certificate_of_another_authority_is_not_trusted(site, tmp_path, caplog):
    deploy(tmp_path / "run.toml", tmp_path / "other")
    async with Node(tmp_path / "other" / "a"):
        await until(lambda: "certificate verify failed" in caplog.text)
