"""A node's schedule and memory, with no requests and then under as many as some clients on loopback can send.

Three `fieldmesh agent` processes map the example `meadow` every two seconds. Run it with
`python -m benchmarks.web.load [SECONDS]`. It exits with 1 if the node falls behind or keeps growing.
"""

import asyncio
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import AsyncExitStack, suppress
from pathlib import Path

import aiohttp
import numpy as np
import psutil

from fieldmesh import configs
from fieldmesh.runner.deploy import deploy

from ..measure import FIELDMESH, show

EVERY = 2
LATE = 1.1  # the most that the mean interval may stretch
GROWTH_MB = 5  # from the first half of the load to the second
_ROUTES = ["/", "/api/health", "/api/scene", "/api/status", "/field.png", "/metrics", "/api/field?at=1"]
_ROUTES += ["/api/field?at=50,50", "/api/field?" + "&".join(f"at={x / 10},50" for x in range(1000))]
_CLIENTS_A_ROUTE, _STALLED = 4, 16
# Otherwise glibc keeps the freed buffers of pictures, in a pool that varies by 20 MB and would hide a leak.
_ENVIRONMENT = os.environ | {"MALLOC_MMAP_THRESHOLD_": str(128 * 1024)}
_CONFIG = Path(configs.__file__).with_name("meadow.toml")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


async def ask(session: aiohttp.ClientSession, address: str, statuses: Counter[int]) -> None:
    while True:
        with suppress(aiohttp.ClientError):
            async with session.get(address) as answer:
                await answer.read()
                statuses[answer.status] += 1


async def stall(port: int) -> None:
    """Asks for the page again and again, and reads nothing."""
    while True:
        _, writer = await asyncio.open_connection("127.0.0.1", port, limit=1)
        try:
            writer.write(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n" * 100)
            await asyncio.sleep(10)
        finally:
            writer.transport.abort()


async def note_estimates(log: asyncio.StreamReader, times: list[float]) -> None:
    async for line in log:
        if b"estimate done" in line:
            times.append(time.monotonic())


async def watch(node: psutil.Process, done: list[float], statuses: Counter[int], seconds: float) -> list:
    first, before, began = len(done), statuses.copy(), sum(node.cpu_times()[:2])
    sizes, end = [], time.monotonic() + seconds
    while time.monotonic() < end:  # at any one moment, a picture that is being drawn may add 20 MB
        sizes.append(node.memory_info().rss / 1e6)
        await asyncio.sleep(0.1)
    gaps, answered = np.diff(done[first - 1 :]).tolist() or [seconds], statuses - before
    cpu, size = (sum(node.cpu_times()[:2]) - began) / seconds, float(np.mean(sizes))
    rates = [(answered.total() - answered[429]) / seconds, answered[429] / seconds]
    return [*rates, float(np.mean(gaps)), max(gaps), f"{cpu:.0%}", size]


async def main(seconds: float) -> None:
    port, done, statuses = free_port(), list[float](), Counter[int]()
    async with AsyncExitStack() as stack:
        settings = ["network.agents=3", f"live.every={EVERY}", f"deploy.port={20_000 + port % 10_000}"]
        site = stack.enter_context(tempfile.TemporaryDirectory())
        first, *others = deploy(_CONFIG, site, settings).folders.values()
        for folder, *options in [*([each] for each in others), [first, "--web", f"127.0.0.1:{port}"]]:
            log = subprocess.PIPE if options else subprocess.DEVNULL
            node = await asyncio.create_subprocess_exec(
                *FIELDMESH, "agent", folder, *options, stderr=log, env=_ENVIRONMENT
            )
            stack.push_async_callback(node.wait)
            stack.callback(node.terminate)
        tasks, watched = [asyncio.create_task(note_estimates(node.stderr, done))], psutil.Process(node.pid)
        while len(done) < 4:
            if tasks[0].done():
                sys.exit("The node stopped before its first estimates.")
            await asyncio.sleep(0.5)
        rows = [["no requests", *await watch(watched, done, statuses, seconds / 2)]]
        session = await stack.enter_async_context(aiohttp.ClientSession())
        clients = [
            ask(session, f"http://127.0.0.1:{port}{route}", statuses) for route in _ROUTES * _CLIENTS_A_ROUTE
        ]
        tasks += map(asyncio.create_task, [*clients, *(stall(port) for _ in range(_STALLED))])
        for half in ("first", "second"):
            rows.append([f"load, {half} half", *await watch(watched, done, statuses, seconds / 2)])
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    header = ["", "answers a second", "429 a second", "mean interval, s", "longest, s", "of a core", "MB"]
    show(f"A node under load (statuses {dict(sorted(statuses.items()))})", header, rows)
    if max(row[3] for row in rows[1:]) > LATE * rows[0][3] or rows[2][-1] > rows[1][-1] + GROWTH_MB:
        sys.exit("The node fell behind, or kept growing.")


if __name__ == "__main__":
    asyncio.run(main(float(sys.argv[1]) if sys.argv[1:] else 240))
