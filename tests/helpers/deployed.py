"""Small real networks on loopback, for the tests of nodes, carriers and deployments."""

import asyncio
import atexit
import inspect
import socket
import sqlite3
import subprocess
import sys
from contextlib import AsyncExitStack, asynccontextmanager, closing, contextmanager, suppress

import aiomqtt
import numpy as np
import oracle
import pytest
import tomli_w

from fieldmesh.agents import Node
from fieldmesh.model.errors import InputError, RunError
from fieldmesh.runner.deploy import deploy
from fieldmesh.runner.fleet.broker import find_mosquitto
from fieldmesh.transport.tls import toward_broker

PATIENCE = 90  # seconds. Only a test that fails waits so long.
KERNEL = {"family": "wendland", "variance": 1.5, "support": 3.0}
NOISE = {"variance": 0.2}
POSITIONS = {"a1": (0, 0), "a2": (0.5, 1), "b1": (2, 0), "b2": (2.5, 1), "c1": (4, 0), "c2": (4.5, 1.5)}
READINGS = {
    "a1": [1.125, 1.375],
    "a2": [2.0625],
    "b1": [3.1875],
    "b2": [2.5625, 2.8125],
    "c1": [0.4375],
    "c2": [1.6875],
}
AGENTS = {"a": ["a1", "a2"], "b": ["b1", "b2"], "c": ["c1", "c2"]}  # linked in a line
POINTS = [[0.3, 0.4], [2.2, 0.7], [4.1, 1.0], [9.0, 9.0]]
MODES = ["tree", "gossip", "share"]
FIELDMESH = [sys.executable, "-m", "fieldmesh.runner.cli"]


def _listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _own_ports(block=100):
    """Below the range from which the system picks. A block is the process's that holds its first port."""
    for start in range(12_000, 30_000, block):
        claim = socket.socket()
        atexit.register(claim.close)
        try:
            claim.bind(("127.0.0.1", start))
        except OSError:
            claim.close()
        else:
            yield from range(start + 1, start + block)


_ports = _own_ports()


def free_port(count=1):
    """The first of so many in a row, which no other test gets."""
    while True:
        ports = [next(_ports) for _ in range(count)]
        if ports[-1] - ports[0] < count and not any(map(_listening, ports)):
            return ports[0]


def write_config(folder, readings=READINGS, **sections):
    """Three agents with two sensors each. Sections are merged into the defaults."""
    places = "".join(f"{sensor},{x},{y}\n" for sensor, (x, y) in POSITIONS.items())
    (folder / "sensors.csv").write_text("sensor,x,y\n" + places)
    config = {
        "data": {"sensors": "sensors.csv"},
        "kernel": KERNEL,
        "noise": NOISE,
        "network": {"agents": AGENTS},
        "deploy": {"addresses": {agent: f"127.0.0.1:{free_port()}" for agent in AGENTS}},
    }
    if readings:
        rows = "".join(f"{sensor},{value}\n" for sensor, values in readings.items() for value in values)
        (folder / "readings.csv").write_text("sensor,value\n" + rows)
        config["data"]["readings"] = "readings.csv"
    for name, section in sections.items():
        config[name] = None if section is None else config.get(name, {}) | section
    (folder / "run.toml").write_text(
        tomli_w.dumps({key: part for key, part in config.items() if part is not None})
    )
    return folder / "run.toml"


def make(folder, readings=READINGS, **sections):
    """Deploys the three agents, and gives the folder that holds theirs."""
    deploy(write_config(folder, readings, **sections), folder / "site")
    return folder / "site"


def expected(readings=READINGS, without=()):
    used = [sensor for sensor in readings if sensor[0] not in without]
    positions = np.array([POSITIONS[sensor] for sensor in used])
    return oracle.krige(KERNEL, NOISE, positions, [readings[sensor] for sensor in used], np.array(POINTS))


def plus(readings=READINGS, **more):
    return readings | {sensor: [*readings.get(sensor, []), *values] for sensor, values in more.items()}


@asynccontextmanager
async def nodes(site, agents=AGENTS, **options):
    async with AsyncExitStack() as stack:
        yield [await stack.enter_async_context(Node(site / agent, **options)) for agent in agents]


async def until(condition, pause=0.02):
    """The first true value of the condition, which may be async."""
    async with asyncio.timeout(PATIENCE):
        while True:
            found = condition()
            if found := await found if inspect.isawaitable(found) else found:
                return found
            await asyncio.sleep(pause)


async def first(ask, holds, pause=0.02):
    """The first field that `ask` gives whose summary passes the test. If none does, it says what the last one was."""
    field = None

    async def passing():
        nonlocal field
        field = await ask()
        return field if field is not None and holds(field.summary) else None

    try:
        return await until(passing, pause)
    except TimeoutError as error:
        error.add_note(f"The last summary: {field and field.summary!r}")
        raise


async def settled(node, lost=()):
    """The field, once the node's network lacks just these agents."""

    return await first(
        lambda: node.estimate(POINTS, timeout=PATIENCE), lambda seen: seen.lost_agents == list(lost)
    )


async def result(node, holds, points=POINTS):
    """The field of the first fresh estimate whose summary passes the test."""

    async def fresh():
        with suppress(RunError):  # as when no sensor has a reading
            return await node.estimate(points, fresh=True, timeout=PATIENCE)
        node.health()  # raises if the node has stopped
        return None

    return await first(fresh, holds, pause=0.1)


def set_on_fire(node):
    """Its sensors read past a `valid_range` that ends below 250."""
    for sensor in node.sensors:
        with pytest.raises(InputError, match="valid_range"):
            node.observe(sensor, 250.0)


def said(summary, *words):
    """Whether one warning holds all of these."""
    return any(all(word in warning for word in words) for warning in summary.warnings)


def stored(folder):
    with closing(sqlite3.connect(folder / "readings.sqlite")) as database:
        return database.execute("SELECT sensor, time, value FROM readings ORDER BY rowid").fetchall()


@asynccontextmanager
async def mosquitto(site, *ports):
    """Started with the files that `deploy` wrote."""
    if not find_mosquitto():
        pytest.skip("needs Mosquitto")
    with process(
        find_mosquitto(), "-c", site / "_broker" / "mosquitto.conf", stderr=subprocess.DEVNULL
    ) as broker:
        await until(lambda: all(map(_listening, ports)))
        yield broker


def client(site, port, user):
    password, context = (site / user / "password").read_text().strip(), toward_broker(site / user / "ca.pem")
    return aiomqtt.Client(
        "127.0.0.1", port, username=user, password=password, tls_context=context, timeout=PATIENCE
    )


def listening_to_devices(*network):
    sessions = [node._lifecycle.feeds.session for node in network]
    return until(lambda: all(session.online and not session.catching_up for session in sessions))


@contextmanager
def process(*command, **options):
    with subprocess.Popen(list(map(str, command)), **options) as running:
        try:
            yield running
        finally:
            running.kill()
