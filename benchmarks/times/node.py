"""Two live nodes in this process, over TCP on loopback, with nothing set. Argument: the number of sensors.

It writes the CPU seconds of each call, in both nodes together, to seconds.json in the current folder.
"""

import asyncio
import json
import sys
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path

import numpy as np

from fieldmesh.agents import Node
from fieldmesh.runner.deploy import deploy

from .jobs import NOISE, field, survey

_READINGS = 10  # of each sensor
_CONFIG = """
data.sensors = "sensors.csv"
network = { agents = 2, transport = "tcp" }
deploy.port = 28890
live.every = 3600
"""


async def main(sensors: int) -> dict[str, float]:
    seconds: dict[str, float] = {}

    @contextmanager
    def timed(name: str) -> Iterator[None]:
        start = time.process_time()
        yield
        seconds[name] = time.process_time() - start

    readings, points = survey(sensors, points=sensors)
    readings[["x", "y"]].to_csv("sensors.csv", index_label="sensor")
    Path("run.toml").write_text(_CONFIG)
    values = np.random.default_rng(0).normal(
        field(readings[["x", "y"]].to_numpy()), NOISE**0.5, (_READINGS, sensors)
    )
    async with AsyncExitStack() as stack:
        folders = deploy("run.toml", "site").folders.values()
        nodes = [await stack.enter_async_context(Node(folder)) for folder in folders]
        owners = {sensor: node for node in nodes for sensor in node.sensors}
        with timed("`observe`"):
            for row in values:
                for sensor, node in owners.items():
                    node.observe(sensor, row[int(sensor)])
        with timed("first estimate"):
            summary = await nodes[0].renew()
        assert summary.sensors_used > 0.99 * sensors, summary
        for sensor, node in owners.items():
            node.observe(sensor, readings.value[int(sensor)])
        with timed("next estimate"):
            await nodes[0].renew()
        with timed("query of one point"):
            await nodes[0].estimate(points[:1].to_numpy(), fresh=False)
        with timed("query of as many points as sensors"):
            await nodes[0].estimate(points.to_numpy(), fresh=False)
    return seconds


if __name__ == "__main__":
    Path("seconds.json").write_text(json.dumps(asyncio.run(main(int(sys.argv[1])))))
