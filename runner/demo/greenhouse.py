"""Four real nodes on loopback, fed by simulated thermometers, with the faults of a real month in each minute."""

import asyncio
import math
import random
import socket
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace
from pathlib import Path

from ...agents.node.node import Node
from ...agents.node.setup import NodeSetup
from ..deploy.plan import node_setup

_CONFIG = Path(__file__).with_name("greenhouse.toml")
_SERVING, *_OTHERS = "office", "seedlings", "tomatoes", "boiler"
_FLAKY, _UP, _DOWN = "tomatoes", 40.0, 15.0  # seconds
_TOO_WARM, _SILENT = "A7", "B7"


def temperature(x: float, y: float, seconds: float) -> float:
    """Sunshine wanders over the roof, the boiler warms its corner, and the door lets in a draught."""

    def patch(east: float, north: float, width: float) -> float:
        return math.exp(-((x - east) ** 2 + (y - north) ** 2) / (2 * width**2))

    sun = patch(33 + 13 * math.sin(seconds / 11), 23 + 4 * math.cos(seconds / 7), 9)
    draught = (1 + 0.4 * math.sin(seconds / 5)) * patch(0, 17, 9)
    return 21 + 4.5 * sun + 4 * patch(56, 4, 8) - 3 * draught


async def run_greenhouse(listen: str, ready: Callable[[], None]) -> None:
    """Until cancelled. The first gateway serves the map at `listen`."""
    setups = _setups(listen)
    async with _gateway(setups[_SERVING]) as node, asyncio.TaskGroup() as tasks:
        for agent in _OTHERS:
            tasks.create_task(_keep(setups[agent]))
        while not node.health().can_answer:
            await asyncio.sleep(0.1)
        ready()
        await node.serve_forever()


def _setups(listen: str) -> dict[str, NodeSetup]:
    agents = (_SERVING, *_OTHERS)
    with ExitStack() as probes:
        ports = [
            probes.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in agents
        ]
    overrides = [
        f'deploy.addresses.{agent}="127.0.0.1:{port}"' for agent, port in zip(agents, ports, strict=True)
    ]
    setups = {agent: node_setup(_CONFIG, agent, overrides=overrides) for agent in agents}
    in_memory = {
        agent: replace(setup, settings=setup.settings.model_copy(update={"store": None}))
        for agent, setup in setups.items()
    }
    return in_memory | {_SERVING: in_memory[_SERVING].serving(listen)}


async def _keep(setup: NodeSetup) -> None:
    while True:
        async with _gateway(setup):
            await asyncio.sleep(_UP if setup.agent == _FLAKY else math.inf)
        await asyncio.sleep(_DOWN)


@asynccontextmanager
async def _gateway(setup: NodeSetup) -> AsyncGenerator[Node]:
    async with Node(setup) as node:
        measuring = asyncio.create_task(_measure(node, setup))
        try:
            yield node
        finally:
            measuring.cancel()


async def _measure(node: Node, setup: NodeSetup) -> None:
    places = setup.blueprint.roster.sites.coordinates.tolist()
    while True:
        for sensor, row in setup.sensors().items():
            if sensor != _SILENT:
                x, y = places[row]
                offset = 7 if sensor == _TOO_WARM else 0
                node.observe(sensor, temperature(x, y, time.time()) + random.gauss(offset, 0.3))
        await asyncio.sleep(1)
