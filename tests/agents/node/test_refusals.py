"""Agents a and b are sound. What comes in the name of c is refused and logged, and they carry on."""

import asyncio
import shutil
import tomllib
from contextlib import asynccontextmanager, closing, suppress

import numpy as np
import pytest
from deployed import PATIENCE, POINTS, expected, make, nodes, settled, until
from oracle import assert_matches

from fieldmesh.agents import Node
from fieldmesh.agents.agent import Agent
from fieldmesh.agents.node.setup import load_setup
from fieldmesh.model.errors import InputError
from fieldmesh.protocols.messages import Partial
from fieldmesh.protocols.network.mailbox import Send
from fieldmesh.runner.deploy import deploy
from fieldmesh.transport import endpoint, tcp, tls, wire
from fieldmesh.transport.carrier import Address
from fieldmesh.transport.tcp import BROKEN, Hello, Stream


@pytest.fixture
def site(tmp_path):
    return make(tmp_path, live={"timeout": 2, "watchdog": 1})


def keys(folder, trusting=None):
    return tls.mutual((trusting or folder) / "ca.pem", folder / "certificate.pem", folder / "key.pem").client


def address_of_b(site):
    return Address.parse(tomllib.loads((site / "b" / "node.toml").read_text())["tcp"]["addresses"]["b"])


@asynccontextmanager
async def dialled(site, context, hello=None):
    with closing(await Stream.dial(address_of_b(site), context, PATIENCE)) as stream:
        if hello is not None:
            stream.greet(hello)
            with suppress(*BROKEN):
                await stream.greeting(None)
        yield stream


def logged(caplog, cause, agent="b"):
    return until(lambda: any(cause in line and f"agent={agent}" in line for line in caplog.messages))


async def test_bad_connections_and_frames_cost_only_themselves(site, tmp_path, caplog):
    deploy(tmp_path / "run.toml", tmp_path / "other")
    sound = wire.Frame(load_setup(site / "c").blueprint.fingerprint, 2, 1, 0, 0, True, 0, [])
    c, hello = keys(site / "c"), Hello(name="c")

    def framed(data):
        return len(data).to_bytes(4, "big") + data

    faults = {
        "TLS failed": (None, None, b"GET / HTTP/1.1\r\n\r\n"),
        "wrong certificate: unable to get local issuer": (
            keys(tmp_path / "other" / "c", site / "c"),
            hello,
            b"",
        ),
        'wrong certificate: it names \\"a\\"': (keys(site / "a"), hello, b""),
        "the roster has no link from": (keys(site / "_operator"), Hello(name="_operator"), b""),
        "wire version 2": (c, Hello(name="c", version=2), b""),
        "past the limit of 1,024": (c, None, b"garbage bytes"),
        "not valid msgpack": (c, hello, framed(b"\xc1garbage")),
        "4,294,967,295 bytes is past the limit": (c, hello, b"\xff\xff\xff\xff"),
        "forged sender": (c, hello, framed(wire.encode_frame(sound._replace(sender=0)))),
        "the peer stalls": (c, hello, framed(bytes(100))[:50]),
    }
    async with nodes(site, "ab") as (a, _):
        for cause, (context, greeting, data) in faults.items():
            async with dialled(site, context, greeting) as stream:
                stream._writer.write(data)
                await logged(caplog, cause)
        assert_matches(await settled(a, lost="c"), expected(without="c"))
        async with Node(site / "c"):
            assert_matches(await settled(a), expected())


@pytest.mark.parametrize("change", ["kernel.variance=9", "live.window=60", 'data.sensors="moved.csv"'])
async def test_a_peer_with_another_model_or_roster_is_left_out(site, tmp_path, caplog, change):
    (tmp_path / "moved.csv").write_text((tmp_path / "sensors.csv").read_text().replace("4.5,", "4.6,"))
    (tmp_path / "readings.csv").write_text("sensor,value,time\nc1,1,2020-01-01T00:00:00\n")
    shutil.copytree(site / "_authority", tmp_path / "other" / "_authority")
    deploy(tmp_path / "run.toml", tmp_path / "other", [change])
    async with nodes(site, "ab") as (a, _), Node(tmp_path / "other" / "c"):
        await logged(caplog, "different model or roster")
        assert_matches(await settled(a, lost="c"), expected(without="c"))


@pytest.mark.parametrize(
    ("values", "cause"), [(np.full(3, np.nan), "holds NaN"), (np.ones((7, 2)), "wrong type or shape")]
)
async def test_a_bad_array_is_refused_and_the_estimate_starts_again(site, caplog, monkeypatch, values, cause):
    handle, spoiled = Agent.handle, []

    def spoil_once(agent, event):
        outputs = handle(agent, event)
        for place, output in enumerate(outputs):
            if (
                agent.index == 2
                and isinstance(output, Send)
                and isinstance(output.message, Partial)
                and not spoiled
            ):
                spoiled.append(output)
                outputs[place] = Send(output.peers, output.message.model_copy(update={"values": values}))
        return outputs

    monkeypatch.setattr(Agent, "handle", spoil_once)
    async with nodes(site) as (a, _, _):
        await logged(caplog, cause)
        assert_matches(await settled(a), expected())


async def test_idle_connections_cannot_lock_the_peers_out(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(tcp, "STRANGERS", 2)
    site = make(tmp_path, live={"timeout": 10 * PATIENCE})
    async with Node(site / "b") as b:
        idle = [await asyncio.open_connection(*address_of_b(site)) for _ in range(8)]
        await logged(caplog, "too many have not greeted")
        async with nodes(site, "ac"):
            assert_matches(await b.estimate(POINTS), expected())
    for _, writer in idle:
        writer.close()


@pytest.mark.parametrize("address", ["0.0.0.0:7400", "[::]:7400"])
def test_any_address_but_loopback_needs_tls(address):
    with pytest.raises(InputError, match="needs mutual TLS"):
        tcp.require_tls(Address.parse(address), secure=False)


async def test_a_key_that_all_can_read_is_refused(site):
    (site / "a" / "key.pem").chmod(0o644)
    with pytest.raises(InputError, match="chmod 600"):
        await Node(site / "a").__aenter__()


def test_a_flood_of_faults_makes_few_lines_of_log(caplog, monkeypatch):
    complain = endpoint.Complaints(endpoint.Log(agent="b"))
    for number in range(5000):
        complain("frame refused", "c", "the same")
        complain("frame refused", "c", f"fault {number}\nforged line")
    assert len(caplog.messages) == 257
    assert not any("\n" in line for line in caplog.messages)
    monkeypatch.setattr(endpoint, "_QUIET", -1)
    complain("frame refused", "c", "later")
    assert any("repeats=4999" in line for line in caplog.messages)
