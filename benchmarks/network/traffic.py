"""What one live node sends and receives, in each mode and on each carrier: 54 sensors on four gateways.

The kernel and the noise are fitted, each sensor reads once a minute, and the window is an hour. The nodes are real and
run in real time, with TLS, and over MQTT through Mosquitto. All their connections pass through relays that count.

Run it with `python -m benchmarks.network.traffic`, which takes 25 minutes. `share --every 10` gives a quick look.
It exits with 1 if a sharing node is past the target, or differs from its peers or from the batch answer.
"""

import argparse
import asyncio
import itertools
import logging
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path

import numpy as np
import tomli_w

from fieldmesh.agents import Node
from fieldmesh.agents.node.setup import load_setup
from fieldmesh.runner import estimate_async
from fieldmesh.runner.deploy import deploy
from fieldmesh.runner.deploy.traffic import forecast
from fieldmesh.runner.fleet.broker import find_mosquitto

from ..measure import show

sys.path.append(str(Path(__file__).parents[2] / "tests/helpers"))
from metering import Meter

TARGET_KB, TARGET_MB = 4.0, 50.0
SENSORS, WINDOW, MONTH = 54, 3600, 30 * 86_400
GATEWAYS = [f"gateway-{number}" for number in range(1, 5)]
_HEADERS = 2 * 52  # of IPv4 and TCP with timestamps, for a packet and for its acknowledgement
_PORTS = itertools.count(31_000)  # below the range from which the system picks
_POINTS = np.random.default_rng(1).uniform(0, 40, (20, 2))


class Survey:
    """A smooth field with a slow swing, read from an hour ago until `seconds` from now."""

    def __init__(self, seconds: float) -> None:
        random = np.random.default_rng(0)
        self.positions = random.uniform(0, 40, (SENSORS, 2))
        x, y = self.positions.T[:, :, None]
        start = time.time() - WINDOW
        self.times = start + np.arange(0, WINDOW + seconds, 60) + random.uniform(0, 60, (SENSORS, 1))
        level = 20 + 2 * np.sin(x / 7) + np.cos(y / 5) + 0.2 * random.standard_normal((SENSORS, 1))
        self.values = level + 0.3 * np.sin(self.times / 5000) + 0.2 * random.standard_normal(self.times.shape)

    async def batch(self, end: float) -> np.ndarray:
        inside = (self.times >= end - WINDOW) & (self.times < end)
        readings, times = (
            [row[kept] for row, kept in zip(table, inside, strict=True)]
            for table in (self.values, self.times)
        )
        found = await estimate_async(self.positions, readings, _POINTS, times=times, network={"agents": 1})
        return found.field.mean


def _free_port() -> int:
    while True:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port := next(_PORTS))):
                return port


def _deploy(work: Path, survey: Survey, consensus: str, transport: str, every: float) -> dict[str, Path]:
    places = "".join(f"{sensor},{x!r},{y!r}\n" for sensor, (x, y) in enumerate(survey.positions.tolist()))
    (work / "sensors.csv").write_text("sensor,x,y\n" + places)
    network = {"agents": len(GATEWAYS), "consensus": consensus, "transport": transport}
    config = {
        "data": {"sensors": "sensors.csv"},
        "network": network | ({"broker": f"mqtts://127.0.0.1:{_free_port()}"} if transport == "mqtt" else {}),
        "live": {"window": WINDOW, "every": every},
        "deploy": {"addresses": {name: f"127.0.0.1:{_free_port()}" for name in GATEWAYS}},
    }
    (work / "run.toml").write_text(tomli_w.dumps(config))
    return deploy(work / "run.toml", work / "site").folders


async def measure(consensus: str, transport: str, every: float, estimates: int) -> tuple[list[object], bool]:
    """A row of the table, for the busiest node, and whether it meets the targets."""
    survey = Survey((estimates + 3) * every)
    async with AsyncExitStack() as stack:
        work, meter = Path(stack.enter_context(tempfile.TemporaryDirectory())), Meter(stack)
        folders = _deploy(work, survey, consensus, transport, every)
        foretold = forecast(load_setup(folders[GATEWAYS[0]])).estimate
        if transport == "mqtt":
            command = [find_mosquitto() or "mosquitto", "-c", str(work / "site/_broker/mosquitto.conf")]
            stack.callback(
                stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL)).terminate
            )
        nodes: list[Node] = []
        for folder in folders.values():
            nodes.append(await stack.enter_async_context(Node(await meter.around(load_setup(folder)))))
            for sensor in nodes[-1].sensors:
                nodes[-1].observe(sensor, survey.values[int(sensor)], survey.times[int(sensor)])
        # From the middle of one pause between estimates to the middle of a later one.
        await asyncio.sleep(every * 1.5 - (time.time() % every if consensus == "share" else 0))
        meter.bytes.clear()
        meter.packets.clear()
        await asyncio.sleep(estimates * every)
        name, total = meter.bytes.most_common(1)[0]
        each, headers = total / estimates, meter.packets[name] * _HEADERS / estimates
        fields = [await node.estimate(_POINTS, fresh=False) for node in nodes]
    if lacking := [field.summary for field in fields if field.summary.sensors_used < SENSORS]:
        raise RuntimeError(f"{consensus} over {transport}: an estimate lacks sensors: {lacking[0]}")
    monthly = MONTH / every / 1e6
    row: list[object] = [consensus, transport, each / 1000, each * monthly, (each + headers) * monthly]
    if consensus != "share":
        return [*row, "", "", ""], True
    same = len({field.mean.tobytes() + field.std.tobytes() for field in fields}) == 1
    gap = float(np.abs(fields[0].mean - await survey.batch(fields[0].summary.as_of or 0)).max())
    light = each <= TARGET_KB * 1000 and (every < 300 or each * monthly < TARGET_MB)
    return [*row, foretold / 1000, "yes" if same else "no", gap], light and same and gap < 1e-6


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modes", nargs="*", default=["share", "tree", "gossip"])
    parser.add_argument("--every", type=float, default=300.0)
    parser.add_argument("--estimates", type=int, default=3)
    given = parser.parse_args()
    logging.getLogger("fieldmesh").setLevel(logging.ERROR)
    found = await asyncio.gather(
        *(
            measure(mode, each, given.every, given.estimates)
            for mode in given.modes
            for each in ("tcp", "mqtt")
        )
    )
    header = [
        "consensus",
        "carrier",
        "kB an estimate",
        "MB a month",
        "with TCP/IP",
        "kB by `deploy`",
        "same bits",
        "from the batch",
    ]
    show(f"The busiest node, with an estimate every {given.every:g} s", header, [row for row, _ in found])
    if not all(met for _, met in found):
        sys.exit("past a target")


if __name__ == "__main__":
    asyncio.run(main())
