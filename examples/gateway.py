"""A gateway program that embeds fieldmesh: it feeds a node with readings and prints each new estimate.

    python examples/gateway.py                   three gateways in this process, for a few estimates
    python examples/gateway.py site/north        one gateway, from a folder of `fieldmesh deploy`, until Ctrl-C

Replace `read_thermometer` with the code for your own hardware.
"""

import asyncio
import random
import sys
import tempfile
from contextlib import AsyncExitStack, suppress
from pathlib import Path

from fieldmesh.agents import Node
from fieldmesh.runner.deploy import deploy


def read_thermometer(sensor: str) -> float:
    return 18 + random.Random(sensor).uniform(0, 4) + random.gauss(0, 0.3)


async def sample(node: Node) -> None:
    while True:
        for sensor in node.sensors:
            node.observe(sensor, read_thermometer(sensor))
        await asyncio.sleep(0.25)


async def show(node: Node, estimates: int | None = None) -> None:
    shown = 0
    async for field in node.updates():  # at the node's own sensors; give points to have it elsewhere
        values = zip(node.sensors, field.mean, field.std, strict=True)
        line = "   ".join(f"{sensor} {mean:.2f} ± {std:.2f}" for sensor, mean, std in values)
        print(f"epoch {field.summary.epoch}, from {field.summary.sensors_used} sensors:   {line}", flush=True)
        if (shown := shown + 1) == estimates:
            return


async def one_gateway(folder: str) -> None:
    async with Node(folder) as node, asyncio.TaskGroup() as tasks:
        tasks.create_task(sample(node))
        tasks.create_task(show(node))


async def three_gateways(site: str) -> None:
    folders = deploy(Path(__file__).with_name("gateway.toml"), site).folders
    async with AsyncExitStack() as stack:
        nodes = [await stack.enter_async_context(Node(folder)) for folder in folders.values()]
        tasks = await stack.enter_async_context(asyncio.TaskGroup())
        samplers = [tasks.create_task(sample(node)) for node in nodes]
        await show(nodes[0], estimates=3)
        field = await nodes[0].estimate([[35.0, 6.0]])
        print(f"At (35, 6), between the other two gateways: {field.mean[0]:.2f} ± {field.std[0]:.2f}")
        for sampler in samplers:
            sampler.cancel()


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        if len(sys.argv) > 1:
            asyncio.run(one_gateway(sys.argv[1]))
        else:
            with tempfile.TemporaryDirectory() as scratch:
                asyncio.run(three_gateways(scratch))
