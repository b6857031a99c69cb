"""`fieldmesh agent` and `fieldmesh query`, as real processes."""

import asyncio
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import aiomqtt
import numpy as np
import pytest
from deployed import (
    FIELDMESH,
    PATIENCE,
    POINTS,
    expected,
    free_port,
    make,
    nodes,
    plus,
    process,
    settled,
    until,
    write_config,
)
from oracle import assert_matches

from fieldmesh.agents import Node
from fieldmesh.agents.node import service
from fieldmesh.model.errors import InputError, RunError
from fieldmesh.runner.cli.agent import _setup
from fieldmesh.runner.deploy import node_setup
from fieldmesh.runner.deploy.querying import ask_node, describe_field, describe_health, find_node
from fieldmesh.runner.fleet.broker import own_broker

AT = [f"{x},{y}" for x, y in POINTS]


def ask(target, agent=None, points=None, timeout=PATIENCE):
    return ask_node(find_node(str(target), agent, None, ()), points, False, timeout)


async def health(target, agent):
    try:
        return await ask(target, agent, timeout=0.1)
    except RunError:
        return SimpleNamespace(readings=None)


def field_of(answer):
    return SimpleNamespace(
        **{key: np.array([row[key] for row in answer["points"]]) for key in answer["points"][0]}
    )


@pytest.mark.parametrize("transport", ["tcp", "mqtt"])
async def test_no_accepted_reading_is_lost_to_kill_9_or_a_restart_of_the_broker(tmp_path, transport):
    port, log = free_port(), tmp_path / "log"
    network = {"transport": transport, "broker": f"mqtt://127.0.0.1:{port}"}
    site = make(tmp_path, network=network, live={"timeout": 2, "sources": [{"topic": "in/{sensor}"}]})

    def start():
        return stack.enter_context(process(*FIELDMESH, "agent", site, "--id", "b", stderr=lines))

    async def feed(value, connections, total):
        async def taken():
            return (await health(site, "b")).readings == total

        await until(lambda: log.read_text().count("live topics ready") >= connections)
        async with aiomqtt.Client("127.0.0.1", port, timeout=PATIENCE) as device:
            await device.publish("in/b1", str(value), qos=1)
            await until(taken)

    with ExitStack() as stack, log.open("a") as lines:
        b = start()  # the root of the tree, and the only way between the other two
        async with nodes(site, "ac") as (a, c):
            async with own_broker(port):
                await feed(7, connections=1, total=4)
                b.kill()
                assert_matches(await settled(a, lost="bc"), expected(without="bc"))
                b = start()
                assert_matches(await settled(a), expected(plus(b1=[7])))
                await until(lambda: log.read_text().count("live topics ready") >= 2)
            if transport == "mqtt":
                assert_matches(await settled(c, lost="ab"), expected(without="ab"))
            async with own_broker(port):
                await feed(8, connections=3, total=5)
                await settled(c)
                await c.renew()
                assert_matches(await settled(c), expected(plus(b1=[7, 8])))
                b.send_signal(signal.SIGTERM)
                assert await asyncio.to_thread(b.wait, PATIENCE) == 0
    assert "node stopped" in log.read_text() and "Traceback" not in log.read_text()


@pytest.fixture
def namespaces():
    """Two hosts joined by a cable, each with the command that runs a program on it."""
    names = [f"fieldmesh-{os.getpid()}-{side}" for side in (1, 2)]

    def ip(*words):
        return subprocess.run(["ip", *words], capture_output=True, text=True)

    with ExitStack() as stack:
        for name in names:
            if not shutil.which("ip") or ip("netns", "add", name).returncode:
                pytest.skip("network namespaces cannot be made here: that takes iproute2, as root")
            stack.callback(ip, "netns", "delete", name)
        cable = ip(
            "link", "add", "cable", "netns", names[0], "type", "veth", "peer", "cable", "netns", names[1]
        )
        if cable.returncode:
            pytest.skip(f"the namespaces cannot be joined: {cable.stderr}")
        for side, name in enumerate(names, 1):
            ip("-n", name, "address", "add", f"10.77.0.{side}/24", "dev", "cable").check_returncode()
            for device in ("cable", "lo"):
                ip("-n", name, "link", "set", device, "up").check_returncode()
        yield [["ip", "netns", "exec", name, *FIELDMESH] for name in names]


async def test_agents_on_two_hosts_talk_over_mutual_tls(tmp_path, namespaces):
    agents = {"west": ["a1", "a2", "b1"], "east": ["b2", "c1", "c2"]}
    places = {"addresses": {"west": "10.77.0.1", "east": "10.77.0.2"}}
    site = make(tmp_path, network={"agents": agents}, deploy=places, live={"timeout": PATIENCE})
    log = tmp_path / "log"
    west, east = namespaces
    with (
        log.open("a") as lines,
        process(*west, "agent", site / "west", stderr=lines),
        process(*east, "agent", site / "east" / "node.toml", "--id", "east", stderr=lines),
    ):
        await until(lambda: log.read_text().count("estimate done") >= 2)
        command = [*west, "query", site, "--id", "east", "--json", *(f"--at={point}" for point in AT)]
        answer = json.loads(subprocess.run(command, capture_output=True, timeout=PATIENCE, check=True).stdout)
    assert not answer["partial"]
    assert_matches(field_of(answer), expected())


async def test_an_agent_runs_on_the_config_of_a_run_and_its_trace_replays(tmp_path, cli):
    config, log = write_config(tmp_path, live={"timeout": PATIENCE}), tmp_path / "log"
    command = [*FIELDMESH, "agent", config, "--id", "c", "--trace", tmp_path / "c.jsonl"]
    with log.open("a") as lines, process(*command, stderr=lines) as c:
        async with (
            Node(node_setup(config, "a", store=tmp_path / "a")),
            Node(node_setup(config, "b", store=tmp_path / "b")),
        ):
            await until(lambda: "estimate done" in log.read_text())
            assert_matches(await ask(config, "c", AT), expected())
            address = node_setup(config, "c").settings.tcp.addresses["c"]
            shown = await asyncio.to_thread(cli, "query", address)
            c.send_signal(signal.SIGINT)
            assert await asyncio.to_thread(c.wait, PATIENCE) == 0
    assert shown.stdout.split()[:9] == ["agent", "c", "state", "ready", "epoch", "0", "live", "peers", "b"]
    assert not (tmp_path / "run.state").exists()
    replayed = cli("replay", "c.jsonl", "--no-plot")
    assert replayed.returncode == 0, replayed.stderr


async def test_a_query_takes_many_points_in_parts_and_reads_well_as_text(tmp_path, monkeypatch):
    monkeypatch.setattr(service, "POINTS", 3)
    site = make(tmp_path)
    (tmp_path / "points.csv").write_text("x,y\n" + "\n".join(AT))
    async with nodes(site, "ab") as (a, _):
        async with Node(site / "c"):
            await settled(a)
        await settled(a, lost="c")
        field, state = await ask(site, "b", tmp_path / "points.csv"), await ask(site / "b")
        with pytest.raises(InputError, match="is the numbers x,y"):
            await ask(site, "b", ["1,2,3"])
        with pytest.raises(RunError, match=r"connection refused\. Is it running"):
            await ask(site, "c")
        with pytest.raises(RunError, match="may want other keys"):
            await ask(find_node(str(site), "a", None, ()).settings.tcp.addresses["a"])
    assert_matches(field, expected(without="c"))
    header, first, *_ = (line.split() for line in describe_field(field).splitlines())
    assert float(first[header.index("mean")]) == pytest.approx(field.mean[0], rel=1e-6)
    assert "missing peers  c\n" in describe_health(state) and "lacks agent(s) c" in describe_health(state)


async def test_with_no_id_a_query_goes_to_the_first_node_that_answers(tmp_path):
    site = make(tmp_path)
    with pytest.raises(RunError, match="Nor did 2 more answer"):
        await ask(site)
    async with nodes(site, "bc"):
        assert (await ask(site)).agent == "b"


@pytest.mark.parametrize(
    ("path", "agent", "cause"),
    [
        ("run.toml", None, "Say which agent to run"),
        ("run.toml", "d", 'there is no agent "d"'),
        ("site", None, "holds 3 agents"),
        ("site", "aa", 'Did you mean "a"'),
        ("site/a", "b", 'is the config of agent "a", not of "b"'),
        ("site/_operator", None, "names no agent"),
        ("none.toml", "a", "No such file"),
        (".", "a", "holds no node.toml"),
    ],
)
def test_an_agent_that_cannot_be_found_is_an_error_that_helps(tmp_path, path, agent, cause):
    make(tmp_path)
    with pytest.raises(InputError, match=cause):
        _setup(tmp_path / path, agent, None, [])


def test_the_example_gateway_runs(tmp_path):
    examples = shutil.copytree(Path(__file__).parents[3] / "examples", tmp_path / "examples")
    with (examples / "gateway.toml").open("a") as config:
        places = ", ".join(f'{agent} = "127.0.0.1:{free_port()}"' for agent in ("west", "middle", "east"))
        config.write(f"\n[deploy]\naddresses = {{ {places} }}\n")
    done = subprocess.run([sys.executable, examples / "gateway.py"], capture_output=True, timeout=PATIENCE)
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"from 6 sensors" in done.stdout and b"At (35, 6)" in done.stdout
